"""Fisher scoring for a ratio: fit the working trial, and again from that fit if it lies far off."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ConvergenceWarning
from sitr.nuisance._ratio import Ratios
from sitr.rules._effect import EffectModel
from sitr.selection._fit import Selection
from sitr.selection._sum import SumOfTerms
from sitr.trial._plan import VARIANCE_ROWS, Plan
from sitr.trial._trial import Trial

_STEPS = 6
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


def _steps(ratios: Ratios, choose: Callable[[Trial], Choice], start: Array) -> tuple[Choice, int]:
    """Return the last fit, and the count of steps from (n or 1, K) log ratios."""
    trial, fit = ratios.trial, choose(ratios.working(start))
    for count in range(1, _STEPS + 1):
        if not fit.varies:
            break
        linear = trial.each(partial(fit.effect, trial.x))
        end = trial.each(partial(ratios.after_step, start, linear))
        if np.sqrt(np.mean((end - linear) ** 2)) < _STRAIGHT:
            break
        if count == _STEPS:
            warn(
                f"the ratio did not settle in {_STEPS} steps. For some patients it is extreme, as "
                "where one arm has no events among them. scale='difference' has no such trouble",
                ConvergenceWarning,
            )
        elif (further := choose(ratios.working(start := end))).varies:
            fit = further
        else:
            break
    return fit, count


def by_scoring(plan: Plan, ratios: Ratios, choose: Callable[[Trial], Choice]) -> Choice:
    """A ratio that varies enough to need more steps mostly shows in a sample, which takes them."""
    some = ratios.take(plan.rows(VARIANCE_ROWS), plan.sample(VARIANCE_ROWS).trial)
    fit, count = _steps(some, choose, constant := ratios.constant[None])
    if some is ratios:
        return fit
    start = plan.trial.each(partial(fit.effect, plan.trial.x)) if count > 1 else constant
    return _steps(ratios, choose, start)[0]
