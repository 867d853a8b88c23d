from commands import clean, run  # noqa: F401
