"""The estimand: what is compared between arms, and on which scale."""

from dataclasses import dataclass
from typing import Any

from sitr._checks import check_choice, check_positive

SCALES, TARGETS = ("difference", "ratio"), ("mean_time", "survival")


@dataclass(frozen=True)
class Estimand:
    scale: str = "difference"
    horizon: float | None = None  # where the outcome is a time to an event
    target: str = "mean_time"  # the restricted mean survival time (RMST), or else the survival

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
        """The target's value for a patient who passes the horizon."""
        assert self.horizon is not None
        return self.horizon if self.target == "mean_time" else 1.0

    def name_of(self, outcome: str) -> str:
        """Name the target, given the name of the column."""
        if self.horizon is None:
            return outcome
        what = (
            "mean event-free time up to" if self.target == "mean_time" else "chance of no event by"
        )
        return f"the {what} {self.horizon:g}" + f" ({outcome})" * (outcome != "the outcome")
