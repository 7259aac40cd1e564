"""What learnreg keeps on disk. `storage/README.md` specifies the formats."""
