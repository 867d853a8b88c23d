"""The outcome at the edge: a number, a time to an event, or a count with its exposure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr.trial._basis import Arms, Basis
from sitr.trial._columns import read_column
from sitr.trial._follow_up import FollowUp, check_horizon, read_follow_up, structured_fields
from sitr.trial._measure import Measure

_WIDEST = 1e60  # Covariances hold fourth powers of the outcome.


def arm_names(basis: Basis, count: int, spell: Callable[[Any], str] = repr) -> list[str]:
    if isinstance(basis, Arms):
        return [f"arm {spell(label)}" for label in basis.labels]
    return [f"range {j + 1} of {count} in dose" for j in range(count)]


@dataclass(frozen=True)
class Outcome:
    measure: Measure
    values: Array  # (n,): a count is over its exposure, and a time is as `FollowUp.cut` gives it
    follow_up: FollowUp | None = None
    exposure: Array | None = None
    others: tuple[float, ...] = ()  # if those are a sample: the extremes, and any value between

    @classmethod
    def read(
        cls,
        y: Any,
        event: Any,
        exposure: Any,
        measure: Measure,
        n: int,
        like: "Outcome | None" = None,
    ) -> "Outcome":
        """New patients' outcomes must be `like` those that a model was fitted to."""
        if fields := structured_fields(y):
            if event is not None:
                raise ValueError(f"y already holds the events, as {fields[1]!r}; leave out event")
            y, event = y[fields[0]], y[fields[1]]
        values = read_column(y, "y", n).numbers("y")
        require(np.isfinite(values), values, "y", "hold an outcome that is not missing or infinite")
        if exposure is not None and (event is not None or not measure.is_ratio):
            raise ValueError("exposure is for counts: it needs scale='ratio', and no event")
        if like is not None and like.exposure is not None and exposure is None:
            raise ValueError("the model was fitted with exposure, so these counts need theirs")
        if like is not None and like.follow_up is None and event is not None:
            raise ValueError("event was given, but the model was not fitted to a time to an event")
        if event is not None:
            known = None if like is None or like.follow_up is None else like.follow_up.label
            follow_up = read_follow_up(values.copy(), event, known)
            return cls(
                measure, values if measure.horizon is None else follow_up.cut(measure), follow_up
            )
        if measure.horizon is not None or measure.target != "mean_time":
            raise ValueError(
                "horizon and target are for a time to an event, and need event: whether each "
                "patient's time is of an event. Pass event, or a structured array as y"
            )
        if measure.is_ratio:
            require(values >= 0, values, "y", "be 0 or more for scale='ratio'")
        if exposure is None:
            return cls(measure, values.copy())
        exposure = as_finite(read_column(exposure, "exposure", n).numbers("exposure"), "exposure")
        require(exposure > 0, exposure, "exposure", "be more than 0")
        return cls(measure, values / exposure, exposure=exposure.copy())

    def take(self, rows: Array) -> "Outcome":
        exposure = None if self.exposure is None else self.exposure[rows]
        return Outcome(
            self.measure, self.values[rows], self.follow_up and self.follow_up.take(rows), exposure
        )

    def require_support(self, basis: Basis, arm: Array, weights: Array) -> None:
        """Refuse an outcome that cannot tell the arms apart on its scale."""
        y, names = self.values, arm_names(basis, int(arm.max()) + 1)
        if self.measure.is_ratio and not isinstance(basis, Arms):
            raise ValueError(
                "scale='ratio' is for arms, and not for a dose. Use scale='difference'"
            )
        if self.follow_up is not None:
            check_horizon(self.follow_up, self.measure.horizon, arm, names, weights)
            if np.ptp(y) == 0:
                raise ValueError(
                    f"{self.measure.name_of('the outcome')} is {y[0]:g} for every patient, so "
                    "there is no effect to estimate. Choose another horizon"
                )
        if np.ptp(y) == 0:
            raise ValueError(f"y is {y[0]} in every row, so there is no effect to estimate")
        if not 1 / _WIDEST < np.ptp(y) < _WIDEST:
            raise ValueError(
                f"y spans {np.ptp(y):.3g}, too extreme a scale to compute with; rescale it"
            )
        if self.measure.is_ratio and not (totals := np.bincount(arm, y)).all():
            what = "has no event: y" if self.follow_up is None else "does not last: its target"
            raise ValueError(
                f"{names[totals.argmin()]} {what} is 0 in every row, so it has no ratio. "
                "Use scale='difference'"
            )

    @property
    def is_bounded(self) -> bool:
        """Whether it has a greatest possible value, and not only a greatest that was seen."""
        y = np.array(self.others) if self.others else self.values
        two = self.exposure is None and ((y == y.min()) | (y == y.max())).all()
        return self.follow_up is not None or bool(two)

    @property
    def possible(self) -> tuple[float, float]:
        """The range that a mean outcome must lie in."""
        return self.range if self.is_bounded else (-np.inf, np.inf)

    @property
    def range(self) -> tuple[float, float]:
        """The limits of an expected outcome."""
        if self.follow_up is not None:
            return 0.0, self.measure.longest
        y = np.array(self.others) if self.others else self.values
        low, high = float(y.min()), float(y.max())
        if self.is_bounded:
            return low, high
        # A saved rule holds these, so they are rounded in from the two patients' own values.
        unit = 10.0 ** (np.floor(np.log10(high - low)) - 2)
        rounded = np.ceil(low / unit) * unit, np.floor(high / unit) * unit
        return max(low, float(rounded[0])), min(high, float(rounded[1]))
