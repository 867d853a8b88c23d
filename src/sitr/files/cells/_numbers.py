"""Numbers as they are typed: with either decimal mark, and with or without thousands marks."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

from sitr.trial.tables._columns import EXACT_FLOATS


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '\u2019][0-9]{{3}})+"
    body = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[+\-\u2212]?(?:(?:{body})(?:e[+-]?[0-9]+)?|inf(?:inity)?)", re.IGNORECASE)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("\u2212", "-", ", '\u2019"),
    "comma": str.maketrans("\u2212,", "-.", ". '\u2019"),
}


def parse_number(text: str, mark: str) -> float | None:
    """Read tidy text under a decimal mark, "point" or "comma"."""
    return float(text.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(text) else None


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text.strip()) for pattern in _PATTERNS.values())


def parse_exactly(text: str, mark: str) -> int | float | None:
    """As `parse_number`, but a whole number that a float would round stays whole."""
    number = parse_number(text, mark)
    if number is None or not EXACT_FLOATS <= abs(number) < math.inf:
        return number
    return int(Decimal(text.translate(_TO_PYTHON[mark]))) if "e" not in text.lower() else number


def evident_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that more of the texts need, or None if they do not tell."""
    lead = sum(
        bool(_PATTERNS["point"].fullmatch(text)) - bool(_PATTERNS["comma"].fullmatch(text))
        for text in texts
        if "." in text or "," in text
    )
    return None if lead == 0 else "point" if lead > 0 else "comma"
