"""A rule's value on data that it is handed."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.estimators._rule import Rule
from sitr.fitting._average import inverse_weights
from sitr.fitting._policy import switched_outcome
from sitr.trial._assemble import RawTrial, read_codes, read_outcome, read_treatment, read_weights
from sitr.trial._columns import check_same_rows
from sitr.trial._randomization import observe_randomization, state_randomization


@dataclass(frozen=True)
class Rollout:
    """A rule applied to a trial's patients. The last four are (n, K)."""

    y: Array
    weights: Array | None
    effect: Array
    chosen: Array  # the recommended treatment's basis columns, less their mean
    centred: Array  # the given treatment's
    inverse: Array  # S^-1 times `centred`

    @classmethod
    def of(cls, rule: Rule, raw: RawTrial) -> "Rollout":
        check_same_rows(**vars(raw))
        basis, effect = rule._basis, rule._curve(rule.index(raw.X))
        n = len(effect)
        if n == 0:
            raise ValueError("X has no rows")
        y, weights = read_outcome(raw.y, n), read_weights(raw.sample_weight, n)
        given = basis.expand(basis.read(read_treatment(raw.treatment, n)))
        if raw.propensity is None:
            design = observe_randomization(given, read_codes(raw.strata, "strata", n)[0], weights)
        else:
            design = state_randomization(raw.propensity, basis, raw.X, n)
        chosen, centred = (
            basis.expand(basis.best(rule._sign * effect)) - design.mean,
            given - design.mean,
        )
        return cls(y, weights, effect, chosen, centred, inverse_weights(centred, design.variance))


def score_rule(rule: Rule, raw: RawTrial) -> float:
    rollout = Rollout.of(rule, raw)
    at_mean = rollout.y - (rollout.centred * rollout.effect).sum(axis=1)
    residual = at_mean - np.average(at_mean, weights=rollout.weights)
    scores = rollout.effect + rollout.inverse * residual[:, None]
    outcomes = switched_outcome(at_mean, rollout.chosen, scores)
    return rule._sign * float(np.average(outcomes, weights=rollout.weights))
