"""The outcome as plain arrays, whatever its kind. A score reads it: see `sitr.scores`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sitr._typing import Array
from sitr.trial._basis import Arms, Basis
from sitr.trial._estimand import Estimand


def arm_names(basis: Basis, count: int, spell: Callable[[Any], str] = repr) -> list[str]:
    if isinstance(basis, Arms):
        return [f"arm {spell(label)}" for label in basis.labels]
    return [f"range {j + 1} of {count} in dose" for j in range(count)]


@dataclass(frozen=True)
class Outcome:
    estimand: Estimand
    values: Array  # (n,), on the estimand's scale. NaN where missing, if the score allows that.
    columns: Mapping[str, Array] = field(default_factory=dict)  # such as time and event, each (n,)
    labels: Mapping[str, str] = field(default_factory=dict)  # by column: the value read as true
    bounds: tuple[float, float] | None = None  # that hold by definition, such as 0 and 1 for a rank
    is_rate: bool = False  # If so, two distinct values do not make it binary.
    # The last three fields are set only if `values` are a sample of a partitioned trial. `extremes`
    # are the least and greatest of all rows, and a value between them unless there are only those
    # two.
    extremes: tuple[float, ...] = ()
    missing_elsewhere: int = 0  # the missing outcomes outside the sample
    counts: Array | None = None  # the score's `counts`, over all rows

    def take(self, rows: Array | slice) -> "Outcome":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, values=self.values[rows], columns=columns)

    @property
    def is_as_given(self) -> bool:
        """Whether the user's own numbers are analysed."""
        return self.bounds is None and not self.is_rate

    @property
    def is_risk(self) -> bool:
        """Whether a mean outcome is a probability."""
        estimand = self.estimand
        is_time = estimand.horizon is not None and estimand.target == "mean_time"
        return self.possible == (0, 1) and not is_time and estimand.scale != "rank"

    @property
    def observed(self) -> Array | slice:
        """The rows whose value is known."""
        missing = np.isnan(self.values)
        return np.flatnonzero(~missing) if missing.any() else slice(None)

    @property
    def n_missing(self) -> int:
        return int(np.isnan(self.values).sum()) + self.missing_elsewhere

    @property
    def _known_values(self) -> Array:
        return np.array(self.extremes) if self.extremes else self.values[self.observed]

    @cached_property
    def is_bounded(self) -> bool:
        """Whether its range is known: it is not a rate, and has `bounds` or only two values."""
        if self.bounds is not None or self.is_rate:
            return not self.is_rate
        y = self._known_values
        return bool(((y == y.min()) | (y == y.max())).all())

    @property
    def possible(self) -> tuple[float, float]:
        """The range that a mean outcome must lie in."""
        return self.range if self.is_bounded else (-np.inf, np.inf)

    @cached_property
    def range(self) -> tuple[float, float]:
        """The limits of an expected outcome."""
        if self.bounds is not None:
            return self.bounds
        low, high = float((y := self._known_values).min()), float(y.max())
        if self.is_bounded:
            return low, high
        # A saved rule holds these limits. They are rounded inward, so as not to disclose two
        # patients' outcomes.
        unit = 10.0 ** (np.floor(np.log10(high - low)) - 2)
        rounded = np.ceil(low / unit) * unit, np.floor(high / unit) * unit
        return max(low, float(rounded[0])), min(high, float(rounded[1]))


class OutcomeReader(Protocol):
    """What reading a trial needs of a score. `sitr.scores._score.Score` describes each method."""

    @property
    def drops_missing(self) -> bool: ...

    def read(self, y: Any, columns: Mapping[str, Any], n: int, like: Outcome | None) -> Outcome: ...

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None: ...

    def counts(self, outcome: Outcome, arm: Array, arms: int) -> Array | None: ...

    def before_tally(self) -> "OutcomeReader": ...

    def tally(self, outcome: Outcome, columns: Mapping[str, Any], kept: Array) -> Any: ...

    def after_tally(self, tally: Any) -> tuple["OutcomeReader", int]: ...
