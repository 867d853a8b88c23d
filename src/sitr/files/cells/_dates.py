"""Dates that are written as text, as days since 1970."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = rf"\d+|{'|'.join(_MONTHS)}"
_CLOCK = r"[ t:](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(z| ?[ap]m)?"
_WRITTEN = re.compile(rf"({_PART})[-/. ]?({_PART})[-/. ]?(\d+)(?:{_CLOCK})?")
DATE = re.compile(
    r"((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d|"
    rf"\d\d?[-/ ]?(?i:{'|'.join(_MONTHS)})[-/ ]?\d\d(\d\d)?)([ T:]\d.*)?"
)
_PIVOT = 69  # A year of two digits is this or later in the 1900s, as POSIX has it.
_EPOCH = datetime.date(1970, 1, 1)


def _days(text: str, month_first: bool) -> float:
    if not (DATE.fullmatch(text) and (found := _WRITTEN.fullmatch(text.lower()))):
        raise ValueError(text)
    day, month, year, hour, minute, second, half = found.groups("0")
    if len(day) == 4:
        day, year = year, day
    elif month_first and month.isdigit():
        day, month = month, day
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
    number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
    date = datetime.date(century + int(year), number, int(day))
    hours = int(hour) % 12 + 12 * ("p" in half) if "m" in half else int(hour)
    return (date - _EPOCH).days + (hours + (int(minute) + float(second) / 60) / 60) / 24


def readings(texts: Sequence[str]) -> set[tuple[float, ...]]:
    """Return each way to read them all: with the day before the month, or after it."""
    found = set()
    for month_first in (False, True):
        with suppress(ValueError):
            found.add(tuple(_days(text, month_first) for text in texts))
    return found


def is_date(text: str) -> bool:
    return bool(readings([text]))
