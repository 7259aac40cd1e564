"""The errors that learnreg raises on purpose. Their messages are written for the user."""


class LearnregError(Exception):
    """Base of them all."""


class UsageError(LearnregError):
    """The call itself is wrong, and no work was done. Commands exit with status 2."""


class ScanError(LearnregError):
    """One scan cannot be used. In a cohort that subject fails, and the rest go on."""
