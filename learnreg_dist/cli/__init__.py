"""The `learnreg` command. Workflows are imported only when one is run, so that `--help` is quick."""
