"""Fisher scoring for a ratio: fit the working trial, and again from that fit if it lies far off."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ConvergenceWarning
from sitr.nuisance._ratio import Ratios
from sitr.rules._effect import EffectModel
from sitr.selection._fit import Selection
from sitr.selection._sum import SumOfTerms
from sitr.trial._plan import VARIANCE_ROWS, Plan
from sitr.trial._trial import Trial

_STEPS = 6  # Each is a whole fit. A ratio that needs more is running away.
_STRAIGHT = 0.03  # in the log ratio: a step that is this near to linear needs no other


@dataclass(frozen=True)
class Choice:
    single: Selection
    terms: SumOfTerms | None = None

    @property
    def effect(self) -> EffectModel:
        return (self.terms or self.single).effect

    @property
    def varies(self) -> bool:
        return self.terms is not None or self.single.form != "constant"


class _Gap(NamedTuple):
    """From a step's fit to the log ratios that it stands for, as a root mean square."""

    plain: float
    scaled: float  # weighted by precision, and over one row's noise

    @classmethod
    def of(cls, working: Trial, gaps: Array) -> "_Gap":
        scaled = np.mean(row_dot(working.centred, gaps) ** 2) / working.y.var()
        return cls(np.sqrt(np.mean(gaps**2)), np.sqrt(scaled))

    def matters(self, rows: int) -> bool:
        """Say if it is large, or over the error that so many rows leave in an average."""
        return self.plain >= _STRAIGHT or self.scaled * np.sqrt(rows) > 1


def _steps(
    ratios: Ratios, choose: Callable[[Trial], Choice], start: Array, used: Ratios
) -> tuple[Choice, list[_Gap]]:
    """Step from (n or 1, K) log ratios and `used`'s m. Return the last fit, and each step's gap."""
    fit, gaps = choose(working := used.working(start)), []
    while fit.varies:
        linear = working.each(partial(fit.effect, working.x))
        better = ratios.along(fit.single.direction, linear)
        end = working.each(partial(better.after_step, start, linear, used.mean))
        gaps.append(_Gap.of(working, end - linear))
        if not gaps[-1].matters(working.size) or len(gaps) == _STEPS:
            break
        fit, used = choose(working := better.working(start := end)), better
    if not fit.varies and len(start) > 1:
        # A step from a rough curve has long tails, which hide variation. So it has no last word.
        fit = choose(used.working(ratios.constant[None]))
    return fit, gaps


def by_scoring(plan: Plan, ratios: Ratios, choose: Callable[[Trial], Choice]) -> Choice:
    """A ratio that varies enough to need more steps mostly shows in a sample, which takes them."""
    trial, start, used = plan.trial, ratios.constant[None], ratios
    some = ratios.take(plan.rows(VARIANCE_ROWS), plan.sample(VARIANCE_ROWS).trial)
    if some is not ratios:
        fit, gaps = _steps(some, choose, start, some)
        if gaps and gaps[0].matters(trial.size):
            start = trial.each(partial(fit.effect, trial.x))
            used = ratios.along(fit.single.direction, start)
    fit, gaps = _steps(ratios, choose, start, used)
    if len(gaps) == _STEPS and gaps[-1].plain >= _STRAIGHT:
        warn(
            f"the ratio did not settle in {_STEPS} steps. For some patients it is extreme, as "
            "where one arm has no events among them. scale='difference' has no such trouble",
            ConvergenceWarning,
        )
    return fit
