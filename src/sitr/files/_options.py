"""What a reader is asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

# The names of columns that may say who a row is of
IDENTIFIER = re.compile(
    r"id$|^id\b|^id_|subj|patient|^pa?t_?n[or]|partic|person|custom|user|member|record", re.I
)


@dataclass(frozen=True)
class ReadOptions:
    wanted: Sequence[str]  # column names, which show which row, and which sheet, is the header
    needed: Sequence[str] | None = None  # Other columns may be left out. None needs them all.
    encoding: str | None = None
    sheet: str | None = None  # of a workbook, or a transport file's member
    whole: bool = True  # Otherwise a reader may yield the rows in several batches.
    identifiers: bool = False  # whether columns that are named as those are needed too

    def needs(self, names: Sequence[str]) -> Sequence[str] | None:
        """Return `needed`, among a file's own names."""
        if self.needed is None or not self.identifiers:
            return self.needed
        return [*self.needed, *filter(IDENTIFIER.search, names)]
