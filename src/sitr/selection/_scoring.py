"""Fisher scoring for a ratio: fit the working trial, and again from that fit if it lies far off."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._warn import warn
from sitr.exceptions import ConvergenceWarning
from sitr.nuisance._ratio import Ratios
from sitr.rules._effect import EffectModel
from sitr.selection._fit import Selection
from sitr.selection._sum import SumOfTerms
from sitr.trial._design import VARIANCE_ROWS
from sitr.trial._plan import Plan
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


def by_scoring(plan: Plan, ratios: Ratios, choose: Callable[[Trial], Choice]) -> Choice:
    """A ratio that varies enough to need more steps shows in a sample, which takes all but one."""
    some = ratios.take(plan.rows(VARIANCE_ROWS), plan.sample(VARIANCE_ROWS).trial)
    start, fits = some.constant[None], [choose(some.working(some.constant[None]))]
    while fits[-1].varies:
        linear = fits[-1].effect(some.trial.x)
        end = some.after_step(start, linear)
        if np.sqrt(np.mean((end - linear) ** 2)) < _STRAIGHT:
            break
        if len(fits) == _STEPS:
            warn(
                f"the ratio did not settle in {_STEPS} steps. For some patients it is extreme, as "
                "where one arm has no events among them. scale='difference' has no such trouble",
                ConvergenceWarning,
            )
            break
        if not (fit := choose(some.working(start := end))).varies:
            break
        fits.append(fit)
    if some is ratios:
        return fits[-1]
    far = len(fits) > 1
    return choose(ratios.working(fits[-1].effect(plan.trial.x) if far else ratios.constant[None]))
