"""What a reader is asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

# Column names that suggest a patient identifier
IDENTIFIER = re.compile(
    r"id$|^id\b|^id_|subj|patient|^pa?t_?n[or]|partic|person|custom|user|member|record", re.I
)


@dataclass(frozen=True)
class ReadOptions:
    wanted: Sequence[str]  # column names, by which the header row and the sheet are found
    needed: Sequence[str] | None = None  # Other columns may be left out. None needs them all.
    encoding: str | None = None
    sheet: str | None = None  # of a workbook, or a transport file's member
    whole: bool = True  # Otherwise a reader may yield the rows in several batches.
    identifiers: bool = False  # whether columns that match IDENTIFIER are needed too

    def needs(self, names: Sequence[str]) -> Sequence[str] | None:
        """Return `needed`, with any identifiers among the file's `names` if those are asked for."""
        if self.needed is None or not self.identifiers:
            return self.needed
        return [*self.needed, *filter(IDENTIFIER.search, names)]
