"""Where new patients lie outside the trial that a rule came from."""

from collections.abc import Iterator, Sequence

import numpy as np

from sitr._document import listed, percent
from sitr.rules._rule import Policy
from sitr.trial._columns import Column
from sitr.trial._covariates import Range
from sitr.trial._encoding import Source
from sitr.trial._groups import plain

# Any new sample has a few patients just past the old one's extremes. These are more, or further.
_MANY, _FAR = 0.01, 0.1  # a share of the patients, and of the range


def _outside(source: Source, column: Column, seen: Range | None) -> tuple[float, str] | None:
    """Return the share of patients who are unlike the rule's in one column, and how."""
    if source.levels is not None:
        codes, levels = column.coded()
        new = [code for code, level in enumerate(levels) if level not in source.levels]
        how = f"has levels that the rule never saw ({listed([levels[code] for code in new], 5)})"
        return (float(np.isin(codes, new).mean()), how) if new else None
    if seen is None:
        return None
    values, (low, high) = column.numbers(source.name), seen
    beyond = np.maximum(low - values, values - high)
    if np.mean(beyond > _FAR * (high - low)) <= _MANY:
        return None
    return float(np.mean(beyond > 0)), f"is outside the rule's {plain(low)} to {plain(high)}"


def unlike(policy: Policy, columns: Sequence[Column]) -> Iterator[tuple[str, float, str]]:
    """Give each such column's name, the share of patients, and a clause that says so."""
    sources = policy.encoding.sources
    for source, column, seen in zip(
        sources, columns, policy.seen or [None] * len(sources), strict=True
    ):
        if found := _outside(source, column, seen):
            yield (
                source.name,
                found[0],
                f"{source.name} {found[1]} for {percent(found[0])} of patients",
            )
