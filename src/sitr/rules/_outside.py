"""Where new patients lie outside the trial that a rule came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sitr._document import listed, percent
from sitr._typing import Array
from sitr.rules._feed import are_too_many_pooled, widened
from sitr.rules._policy import Policy
from sitr.trial.tables._columns import Column
from sitr.trial.tables._encoding import Encoding
from sitr.trial.tables._outliers import Range, is_beyond

_MANY = 0.01  # of the patients


@dataclass(frozen=True)
class Unlike:
    name: str
    share: float
    how: str

    def __str__(self) -> str:
        return f"{self.name} {self.how} for {percent(self.share)} of patients"


def outside(name: str, values: Array, seen: Range, whose: str = "the rule's") -> list[Unlike]:
    low, high = seen
    if is_beyond(values, widened(seen)).mean() <= _MANY:
        return []
    share = float(np.mean((values < low) | (values > high)))
    return [Unlike(name, share, f"is outside {whose} {low:g} to {high:g}")]


def unlike_covariates(policy: Policy, columns: Sequence[Column]) -> Iterator[Unlike]:
    features = policy.encoding.features
    never_missing = {f.source for f in features} - {
        f.source for f in features if f.kind == "missing"
    }
    for j, (source, column) in enumerate(zip(policy.encoding.sources, columns, strict=True)):
        if j in never_missing and (gaps := float(column.missing.mean())) > _MANY:
            yield Unlike(source.name, gaps, "is missing, and taken to be average,")
        if source.is_pooled:
            count, m = policy.encoding.count_pooled(j, column), len(column.values)
            if are_too_many_pooled(count, m, policy.encoding.pooled_share(j)):
                yield Unlike(source.name, count / m, "has none of the rule's own levels")
        elif source.levels is not None:
            codes, levels = column.coded()
            if new := [code for code, level in enumerate(levels) if level not in source.levels]:
                how = f"has levels that the rule never saw ({listed([levels[c] for c in new], 5)})"
                yield Unlike(source.name, float(np.isin(codes, new).mean()), how)
        elif policy.seen is not None and (seen := policy.seen[j]) is not None:
            yield from outside(source.name, column.numbers(source.name), seen)


def same_means(first: Encoding, second: Encoding) -> bool:
    """Whether two trials' columns have the very same means, as the same patients' would."""
    # A mean without the outliers cannot be compared with one that has them.
    old, new = (
        {(f.name, each.sources[f.source].limits): f.fill for f in each.features}
        for each in (first, second)
    )
    alike = old.keys() & new.keys()
    return bool(alike) and all(np.isclose(old[k], new[k], 1e-12, 0) for k in alike)
