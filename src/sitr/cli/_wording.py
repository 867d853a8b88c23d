"""The library's messages, in the command line's terms."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sitr._typing import Array

Locator = Callable[[str], str]  # rewrites a message's row numbers, if no array of them is held

_WORDING = {
    r"\bfit_partitions\b": "--partitioned",
    r"\b(needs?) fit$": r"\1 a fit without --partitioned",
    r"(?<=, )y\b": "the outcome",
    r"\bdose_degree=?": "--dose-degree ",
    r"pass propensity=None": "leave out --propensity",
    r"\bsample_weight\b": "--weights",
    r"pass control$": "give --control",
    r"pass groups": "give --groups",
    r"^every covariate in X": "every covariate",
    r"\b(in|:) X\b": r"\1 --covariates",
    r"^X\b": "--covariates",
    r"^y\b": "the outcome",
    r": y\b": ": the outcome",
    r"Use scale='difference'": "Leave out --ratio",
    r"scale='difference' avoids": "Leaving out --ratio avoids",
    r"scale='ratio'": "--ratio",
    r"scale='rank'": "--rank",
    r"missing_outcomes='weight'": "--missing-outcomes weight",
    r"pass propensity='estimate'": "give --propensity estimate",
    r"average_effect can still speak for population='treated' or 'overlap'": (
        "The averages on the treated and in the overlap population still hold"
    ),
    r"average_effect can still speak for population='overlap'": (
        "The average in the overlap population still holds"
    ),
    r"pass them as frequency": "give them as --frequency",
    r"^(received|earlier|competing|frequency)\b": r"--\1",
    r"need (received|competing)$": r"need --\1",
    r"leave out received": "leave out --received",
    r"mark any competing event as competing": "name any competing event with --competing",
    r"and control must": "and --control must",
    r"\bhorizon=": "--horizon ",
    r"needs a horizon": "needs --horizon",
    r"^horizon and target .*": "--horizon and --target are for times, and need --observed",
    r"^exposure (is .*), and no event": r"--exposure \1, and no --observed",
    r"times need event$": "times need --observed",
    r"^(budget|cost)\b": r"--\1",
    r"^event\b": "--observed",
    r"Pass whichever": "Give whichever",
    r"\bevent == ": "--event ",
    r"pass event=\(CNSR == (\d)\)": r"give --event \1",
}


@contextmanager
def noting_warnings(notes: list[str], reword: Callable[[str], str] = str) -> Iterator[None]:
    """Add each distinct warning to the notes, which a report shows too."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    notes += dict.fromkeys(f"Warning: {reword(str(warning.message))}." for warning in caught)


@contextmanager
def speaking_of_file(rows: Array | Locator, notes: list[str]) -> Iterator[None]:
    """Reword the library's errors, and add its warnings, reworded, to the notes."""
    try:
        with noting_warnings(notes, lambda message: in_file_terms(message, rows)):
            yield
    except (ValueError, TypeError) as error:
        raise ValueError(in_file_terms(str(error), rows)) from None


def in_file_terms(message: str, rows: Array | Locator) -> str:
    """Reword the library's message with the command's flags and the file's row numbers."""
    for pattern, replacement in _WORDING.items():
        message = re.sub(pattern, replacement, message)
    if callable(rows):
        return rows(message)
    return re.sub(r"(?<=first: row )\d+", lambda row: str(rows[int(row[0])]), message)


def note_imputed(missing: Any, n_rows: int, by_card: bool) -> list[str]:
    """`missing` counts the missing values, by column."""
    counts = [f"{name} {count:,}" for name, count in missing.items() if count]
    fate = "were left missing for the card" if by_card else "were given the trial's average"
    note = f"Missing values, of {n_rows:,} rows, {fate}: {', '.join(counts)}."
    return [note] if counts else []
