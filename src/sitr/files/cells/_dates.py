"""Dates and durations that are written as text in a file.

`trial.tables._dates.from_iso` is deliberately separate. It reads the text in a dataframe, takes
only ISO 8601, keeps microseconds, and leaves anything else as levels. This module reads the many
ways in which people type dates, so it has to settle the order of day and month, and its caller can
refuse a column. One parser for both would change which columns each takes as dates.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_CLOCK = r"[ t:](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(z| ?[ap]m|[+-]\d\d:?\d\d)?"
_WRITTEN = re.compile(rf"(\d+|{_NAME})[-/. ]?(\d+|{_NAME}),?[-/. ]?(\d+)(?:{_CLOCK})?")
DATE = re.compile(
    r"((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d|\d\d?/\d\d?/\d\d|"
    rf"\d\d?[-/ ]?(?i:{_NAME})[-/ ]?\d\d(\d\d)?|(?i:{_NAME}) \d\d?,? \d{{4}})([ T:]\d.*)?"
)
_SPAN = re.compile(r"(-?)(?:(\d{1,6}) days?,? )?(\d{1,7}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_PIVOT = 69  # A year of two digits is this or later in the 1900s, as POSIX has it.
_EPOCH = datetime.date(1970, 1, 1)


def _parts(text: str) -> tuple[str, ...]:
    if not (DATE.fullmatch(text) and (found := _WRITTEN.fullmatch(text.lower()))):
        raise ValueError(text)
    day, month, year, *clock = found.groups("0")
    return (year, month, day, *clock) if len(day) == 4 and day.isdigit() else found.groups("0")


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= _PIVOT else 2000)


def _days(text: str, month_first: bool) -> float:
    day, month, year, hour, minute, second, ending = _parts(text)
    if not day.isdigit() or (month_first and month.isdigit() and not text[:4].isdigit()):
        day, month = month, day
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    date = datetime.date(_year(year), number, int(day))
    hours: float = int(hour) % 12 + 12 * ("p" in ending) if "m" in ending else int(hour)
    if ending[0] in "+-":
        hours -= int(ending[0] + "1") * (int(ending[1:3]) + int(ending[-2:]) / 60)
    return (date - _EPOCH).days + (hours + (int(minute) + float(second) / 60) / 60) / 24


def readings(texts: Sequence[str]) -> set[tuple[float, ...]]:
    """Return each way to read them all as days since 1970: with the day first, or the month."""
    found = set()
    for month_first in (False, True):
        with suppress(ValueError):
            found.add(tuple(_days(text, month_first) for text in texts))
    return found


def is_date(text: str) -> bool:
    return bool(readings([text]))


def lacks_century(date: str) -> bool:
    """Whether a two-digit year would be read as in the future, as 50 for 1950 would."""
    return len(year := _parts(date)[2]) == 2 and _year(year) > datetime.date.today().year


def duration(text: str) -> datetime.timedelta | None:
    """Read a duration such as 30:00:00, or a time of day."""
    if not (found := _SPAN.fullmatch(text)) or (found[1] and found[2]):
        return None
    days, hours, minutes, seconds = map(float, found.groups("0")[1:])
    span = datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
    return -span if found[1] else span
