"""The estimand: what is compared between arms, and on which scale."""

from dataclasses import dataclass
from typing import Any

from sitr._checks import check_choice, check_positive

SCALES, TARGETS = ("difference", "ratio", "rank"), ("mean_time", "survival", "risk")
_NAMES = {
    "mean_time": "mean event-free time up to",
    "survival": "probability of no event by",
    "risk": "risk of an event by",
}


@dataclass(frozen=True)
class Estimand:
    scale: str = "difference"
    horizon: float | None = None  # where the outcome is a time to an event
    target: str = "mean_time"  # the restricted mean survival time (RMST), the survival, or the risk

    @classmethod
    def checked(cls, scale: Any, horizon: Any, target: Any) -> "Estimand":
        check_choice(scale, "scale", SCALES)
        check_choice(target, "target", TARGETS)
        return cls(scale, None if horizon is None else check_positive(horizon, "horizon"), target)

    @property
    def is_ratio(self) -> bool:
        return self.scale == "ratio"

    @property
    def longest(self) -> float:
        """The target's greatest possible value: the horizon for the RMST, and otherwise 1."""
        assert self.horizon is not None
        return self.horizon if self.target == "mean_time" else 1.0

    def name_of(self, outcome: str) -> str:
        """Name the target, given the name of the column."""
        if self.horizon is None:
            return f"the rank of {outcome}" if self.scale == "rank" else outcome
        what = _NAMES[self.target]
        return f"the {what} {self.horizon:g}" + f" ({outcome})" * (outcome != "the outcome")
