"""Each kind of outcome becomes a plain one, so that all that follows has one path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._censoring import uncensored_outcome
from sitr.nuisance._level import fit_level, fit_log_level, from_mean_treatment, mean_treatment
from sitr.nuisance._ratio import Ratios
from sitr.nuisance._terms import Terms
from sitr.rules._effect import EffectModel
from sitr.smoothing._engine import Engine
from sitr.trial._outcome import Outcome
from sitr.trial._plan import Plan
from sitr.trial._trial import Trial


def uncensored(trial: Trial, outcome: Outcome, seed: int) -> Trial:
    if outcome.follow_up is None:
        return trial
    return replace(
        trial, y=uncensored_outcome(Plan(trial, seed), outcome.follow_up, outcome.measure)
    )


@dataclass(frozen=True)
class Prepared:
    plan: Plan  # of the trial on the outcome's own scale, free of censoring
    ratios: Ratios | None

    @classmethod
    def of(
        cls, trial: Trial, outcome: Outcome, seed: int, learner: Any, fixed: bool, engine: Engine
    ) -> "Prepared":
        """`learner` and `fixed` are as for `Baseline`."""
        plan = Plan(uncensored(trial, outcome, seed), seed)
        if not outcome.measure.is_ratio:
            return cls(plan, None)
        low, high = outcome.range
        most = high if outcome.is_bounded and low == 0 else np.inf
        return cls(plan, Ratios.of(Baseline(plan, learner, fixed, engine), outcome.exposure, most))

    def level(self, effect: Array, engine: Engine) -> tuple[EffectModel, Array]:
        """Return a model of the level, given (n, K) effects, and the (K,) treatment it is at."""
        terms = Terms(self.plan, True, engine)
        offset = row_dot(from_mean_treatment(self.plan), effect)
        if self.ratios is None:
            fit = fit_level(terms, offset)
        else:
            fit = fit_log_level(terms, offset, self.ratios.exposure)
        return fit.as_model(), mean_treatment(self.plan)
