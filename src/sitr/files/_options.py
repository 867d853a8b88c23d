"""What a reader is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    wanted: Sequence[str]  # column names, which show which row, and which sheet, is the header
    needed: Sequence[str] | None = None  # Other columns may be left out. None needs them all.
    encoding: str | None = None
    sheet: str | None = None  # of a workbook, or a transport file's member
    whole: bool = True  # Otherwise a reader may yield the rows in several batches.
