"""A rule's value on data that it is handed."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._fitted import Fitted
from sitr.exceptions import DataWarning
from sitr.nuisance._scores import Scores, inverse_weights
from sitr.trial._assemble import RawTrial, read_codes, read_outcome, read_treatment, read_weights
from sitr.trial._columns import check_same_rows
from sitr.trial._design import Design, share_weights
from sitr.trial._randomization import observe_randomization, state_randomization
from sitr.trial._trial import row_dot


@dataclass(frozen=True)
class Rollout:
    """A rule applied to a trial's patients. The last three are (n, K)."""

    y: Array
    design: Design
    effect: Array
    chosen: Array  # the recommended treatment's basis columns, less their mean
    centred: Array  # the given treatment's

    @classmethod
    def of(cls, fitted: Fitted, raw: RawTrial) -> "Rollout":
        check_same_rows(**vars(raw))
        policy, basis, own = fitted.policy, fitted.policy.basis, fitted.trial.design
        effect = policy.curve(policy.encoding.transform(raw.X) @ policy.coef)
        if (n := len(effect)) == 0:
            raise ValueError("X has no rows")
        y, weights = read_outcome(raw.y, n), read_weights(raw.sample_weight, n)
        given = basis.expand(basis.read(read_treatment(raw.treatment, n)))
        strata, names = read_codes(raw.strata, "strata", n)
        if raw.propensity is not None:
            chances = state_randomization(raw.propensity, basis, raw.X, n)
        else:
            counted = share_weights(weights, strata, None, given)
            chances = observe_randomization(given, strata, counted)
            if strata is None and (own.strata is not None or own.chances.varies):
                lacking = "a propensity that differs by patient" if own.strata is None else "strata"
                warn(
                    f"the model was fitted with {lacking}, but is scored with neither strata nor "
                    "propensity. If these patients' chances differ too, the value is biased",
                    DataWarning,
                )
        weights = None if weights is None else weights / weights.mean()
        design = Design(n, chances, weights, strata=strata if len(names) > 1 else None)
        chosen = basis.expand(policy.best(effect))
        return cls(y, design, effect, chosen - chances.mean, given - chances.mean)

    def doubly_robust(self) -> float:
        at_mean = self.y - row_dot(self.centred, self.effect)
        level = np.average(at_mean, weights=self.design.w)
        scores = Scores.of(self.design, self.centred, self.y - level, self.effect)
        mean = scores.mean(lambda rows: self.chosen[rows, None], outcome=lambda rows: at_mean[rows])
        return float(mean.value[0])

    def inverse_probability(self) -> float:
        weights = 1 + row_dot(self.chosen, inverse_weights(self.design, self.centred))
        return float(np.mean(self.y * weights))
