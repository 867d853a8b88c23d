"""Finding a label that is probably a misspelling of another."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning

# A label is suspect if it occurs at most twice, or at most this share as often as a similar one.
_RARE = 0.05


def skeleton(label: object) -> str:
    """Return what is left of a label without its case, width, spacing and punctuation.

    Digits that were apart stay apart.
    """
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", re.sub(r"[\W_]+", "-", text)) or text


def find_slips(labels: Sequence[object], counts: Array) -> list[str]:
    """Describe each rare text label that has the same `skeleton` as a commoner one.

    Labels that end in opposite signs, such as the blood groups O- and O+, are different.
    """
    texts = [j for j, label in enumerate(labels) if isinstance(label, str) and counts[j]]
    commonest: dict[str, int] = {}
    slips = []
    for j in sorted(texts, key=lambda at: -counts[at]):
        twin = commonest.setdefault(skeleton(labels[j]), j)
        signs = {sign for at in (j, twin) for sign in re.findall("[+-]$", str(labels[at]))}
        if (
            len(signs) < 2
            and counts[j] < counts[twin]
            and counts[j] <= max(2, _RARE * counts[twin])
        ):
            slips.append(
                f"{labels[j]!r} ({counts[j]} of the rows) beside {labels[twin]!r} ({counts[twin]})"
            )
    return slips


def warn_of_slips(codes: Array, labels: Sequence[object], name: str) -> None:
    """`codes` are positions among the labels, or -1 for missing."""
    if any(issubclass(kind, str) for kind in set(map(type, labels))):
        counts = np.bincount(codes[codes >= 0], minlength=len(labels))
        warn_of_rare_twins(dict(zip(labels, counts, strict=True)), name)


def warn_of_rare_twins(counts: Mapping[Any, int], name: str) -> None:
    if slips := find_slips(list(counts), np.array(list(counts.values()))):
        warn(
            f"{name} has {'; '.join(slips[:5])}. They are taken as different; if one is a slip, "
            "correct it",
            DataWarning,
        )
