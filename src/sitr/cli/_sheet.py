"""A file's table as it was saved: named columns of raw cells."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sitr._typing import Array


def tidy(text: object) -> str:
    """Drop padding and invisible marks, and spell accents one way."""
    return " ".join(
        unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").replace("\u200b", "").split()
    )


def fold(text: object) -> str:
    return tidy(text).casefold()


@dataclass
class Sheet:
    source: str  # the file's name
    names: list[str]
    columns: list[Array]
    rows: Array  # each row's number, as an editor or a spreadsheet shows it
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # by column: code, label
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> int:
        """Return a column's position: by its exact name, else whatever its letter case."""
        for same in (tidy, fold):
            found = [j for j, own in enumerate(self.names) if same(own) == same(name)]
            if len(found) > 1:
                raise ValueError(
                    f"{self.source} has {len(found)} columns named {name!r}; rename all but one"
                )
            if found:
                return found[0]
        raise ValueError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")


def suggest(name: str, known: Sequence[Any]) -> str:
    by_fold = {fold(own): str(own) for own in known if fold(own)}
    if close := difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=0.6):
        return f"Did you mean {by_fold[close[0]]!r}?"
    listed = list(by_fold.values())
    return f"It has: {', '.join(listed[:15])}{', ...' * (len(listed) > 15)}"


def find_header(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """Return the merit and place of the first row with most wanted names, then most cells."""
    names = set(map(fold, wanted))
    cells = [[fold(cell) for cell in row if cell is not None and fold(cell)] for row in rows]
    merits = [(len(names.intersection(row)), len(row)) for row in cells]
    best = max(merits, default=(0, 0))
    return best, merits.index(best) if merits else 0
