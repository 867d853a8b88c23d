"""The `sitr` command."""

from sitr.cli._main import main

__all__ = ["main"]
