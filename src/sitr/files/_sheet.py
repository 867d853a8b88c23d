"""A file's table as it was saved: named columns of raw cells."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array

MAX_COLUMNS = 2**16  # twice what SAS or Stata hold, and four times a workbook
HEADER_ROWS = 50  # within which the header must lie
HEAD_ROWS = 500  # of every column, searched for the file's decimal mark
_MISSING = re.compile(r"|\.[a-z_]?|na|n/a|#n/a|<na>|nan|null|#null!", re.IGNORECASE)


class Unreadable(ValueError):
    """A fault in a file, whose message is fit to show as it is, unlike a reading library's."""


class _Uncalculated:
    """A formula whose value a workbook does not hold. It is written as an empty cell."""

    def __str__(self) -> str:
        return ""


UNCALCULATED = _Uncalculated()


def damaged(source: str, kind: str, error: Exception) -> Unreadable:
    return Unreadable(f"{source} cannot be read as a .{kind} file: {error}")


def nested(column: str) -> TypeError:
    return TypeError(f"column {column!r} holds lists or the like, not values")


def require_rows(count: int, source: str) -> None:
    if count == 0:
        raise Unreadable(f"{source} has no rows of data")


def require_narrow(count: int, source: str) -> None:
    if count > MAX_COLUMNS:
        raise Unreadable(
            f"{source} has {count:,} columns or more, and the limit is {MAX_COLUMNS:,}"
        )


def tidy(text: object) -> str:
    """Collapse white space, drop invisible marks, and normalise accents to NFC."""
    return " ".join(
        unicodedata.normalize("NFC", str(text)).replace("\ufeff", "").replace("\u200b", "").split()
    )


def fold(text: object) -> str:
    return tidy(text).casefold()


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(tidy(text)))


def factorize(column: Any) -> tuple[Array, Array]:
    """Return each cell's code, -1 for a null, and the distinct cells in order of appearance."""
    if isinstance(column, np.ndarray):
        codes, distinct = import_extra("pandas", "cli").factorize(column)
        return codes, np.asarray(distinct)
    coded = column.dictionary_encode()
    coded = coded.combine_chunks() if hasattr(coded, "chunks") else coded
    codes = coded.indices.fill_null(-1).to_numpy().astype(np.intp)
    return codes, coded.dictionary.to_numpy(zero_copy_only=False)


class FactorLevels(dict[Any, str]):
    """Value labels whose codes are only positions, unlike those that a user chose in SPSS."""


@dataclass
class Sheet:
    source: str  # the file's name
    names: list[str]
    columns: list[Any]  # numpy arrays or Arrow strings; None for one that was not needed
    rows: Array  # each row's number, as an editor or a spreadsheet shows it
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # value labels by column
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    head: list[Array] = field(default_factory=list)  # the first HEAD_ROWS of every column
    stored: dict[str, Any] = field(default_factory=dict)  # Parquet's columns, in their own types
    is_workbook: bool = False

    def __post_init__(self) -> None:
        self.head = self.head or [
            np.asarray(column[:HEAD_ROWS]) for column in self.columns if column is not None
        ]

    def place(self, column: int, position: int) -> str:
        """Name a cell by its row, and in a workbook by its reference too, such as B7."""
        row, letters, rest = self.rows[position], "", column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"row {row}" + f" (cell {letters}{row})" * self.is_workbook

    @cached_property
    def _folded(self) -> list[str]:
        return list(map(fold, self.names))

    def has(self, name: str) -> bool:
        return fold(name) in self._folded

    def find(self, name: str) -> int:
        """Return a column's position: by its exact name, else whatever its letter case."""
        key = fold(name)
        alike = [j for j, folded in enumerate(self._folded) if folded == key]
        found = [j for j in alike if tidy(self.names[j]) == tidy(name)] or alike
        if len(found) > 1:
            raise ValueError(
                f"{self.source} has {len(found)} columns named {name!r}; rename all but one"
            )
        if found:
            return found[0]
        raise ValueError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")


def suggest(name: str, known: Sequence[Any]) -> str:
    by_fold = {fold(candidate): str(candidate) for candidate in known if fold(candidate)}
    if close := difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=0.6):
        return f"Did you mean {by_fold[close[0]]!r}?"
    listed = list(by_fold.values())
    return f"It has: {', '.join(listed[:15])}{', ...' * (len(listed) > 15)}"


def find_header(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """Find the first row with the most wanted names, and among those the most filled cells.

    Return those two counts, by which sheets and delimiters are compared, and the row's position.
    """
    names = set(map(fold, wanted))
    cells = [[fold(cell) for cell in row if cell is not None and fold(cell)] for row in rows]
    merits = [(len(names.intersection(row)), len(row)) for row in cells]
    best = max(merits, default=(0, 0))
    return best, merits.index(best) if merits else 0
