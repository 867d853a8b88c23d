"""Numbers as they are typed: with either decimal mark, and with or without thousands marks."""

import re
from collections.abc import Iterable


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


def evident_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that more of the texts need, or None if they do not tell."""
    lead = sum(
        bool(_PATTERNS["point"].fullmatch(text)) - bool(_PATTERNS["comma"].fullmatch(text))
        for text in texts
        if "." in text or "," in text
    )
    return None if lead == 0 else "point" if lead > 0 else "comma"
