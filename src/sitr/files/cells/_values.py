"""What one cell's text stands for: a number, an identifier, a date, or an error."""

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from sitr.files._sheet import fold, is_missing, tidy
from sitr.files.cells._numbers import parse_exactly
from sitr.trial.tables._columns import EXACT_FLOATS, plain

# What a spreadsheet shows in place of a value, in any language: #DIV/0!, #NAME?, #####, Err:502.
SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\Wa-z0-9][^\sa-z]*[!?]|#{3,}|Err:[0-9]{3}|#GETTING_DATA")
_ISO_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)(?:[ t]00:00(?::00)?|[ t]([\d:]+))?(?:\.0+)?")
# Parts of a number's spelling that do not make it a different identifier. Among a covariate's
# levels only leading zeros do, so that 0.50 is 0.5, but 042 is not 42.
TRIVIA = re.compile(r"^\+|[.,]0*$")
ALL_BUT_PADDING = re.compile(r"^[+-]|0?[.,].*|0$|[1-9].*")

Value = str | int | float


def clean(cell: Any, kept: Collection[object] = ()) -> Value | None:
    """Return a number, tidy text, or None for missing. Text that is `kept` is never missing."""
    if isinstance(cell, bool | np.bool_ | np.timedelta64):
        return str(cell)
    if isinstance(cell, Real | Decimal):
        exact = isinstance(cell, Integral | Decimal) and abs(float(cell)) >= EXACT_FLOATS
        return int(str(cell).partition(".")[0]) if exact and "E" not in str(cell) else float(cell)
    text = tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)
    return None if text not in kept and is_missing(text) else text


def simplest(value: float) -> int | float:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def label_key(label: object) -> str:
    """Return a key for matching labels, which ignores letter case and a date's midnight time."""
    text = fold(plain(label) if isinstance(label, float) and not label.is_integer() else label)
    return (
        " ".join(filter(None, match.groups())) if (match := _ISO_MOMENT.fullmatch(text)) else text
    )


def as_numbers(
    texts: Sequence[str], mark: str, trivia: re.Pattern[str] | None
) -> dict[str, int | float]:
    """Parse the texts that are numbers.

    Given `trivia`, spellings of one number that differ in more than that, such as 042 and 42, are
    left out, so that they stay distinct as text.
    """
    numbers = {text: parsed for text in texts if (parsed := parse_exactly(text, mark)) is not None}
    if trivia is None:
        return numbers
    spellings: dict[float, set[str]] = {}
    for text, number in numbers.items():
        spellings.setdefault(number, set()).add(trivia.sub("", text))
    return {text: number for text, number in numbers.items() if len(spellings[number]) == 1}
