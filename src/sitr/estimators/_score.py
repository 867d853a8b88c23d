"""A rule's value on data that it is handed."""

from dataclasses import dataclass, replace
from functools import partial
from traceback import walk_stack

import numpy as np
from sklearn import get_config

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._fitted import Fitted
from sitr.estimators._options import working
from sitr.exceptions import DataWarning, SitrWarning
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._outcomes import uncensored
from sitr.nuisance._scores import Scores, inverse_weights
from sitr.trial._assemble import RawTrial, read_codes, read_treatment, read_weights
from sitr.trial._columns import check_same_rows
from sitr.trial._design import Design, share_weights
from sitr.trial._outcome import Outcome
from sitr.trial._plan import Plan
from sitr.trial._randomization import observe_randomization, state_randomization
from sitr.trial._trial import Trial

_LEAST_ROWS = 10  # as for a fit of two arms
_ROUTING = "turn on metadata routing, with sklearn.set_config(enable_metadata_routing=True)"


def value_without_routing(fitted: Fitted) -> float:
    """Score for a search that keeps the treatment from `score`.

    It would turn an error into a score of NaN, and then call its first candidate the best.
    """
    callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(None))
    if get_config()["enable_metadata_routing"]:
        raise TypeError("score needs treatment")
    if "sklearn.model_selection._validation" not in callers:  # where folds are scored
        raise TypeError(f"score needs treatment. For scikit-learn to pass it on, {_ROUTING}")
    warn(
        "scikit-learn did not pass treatment to score, so each fit is scored by its own "
        "policy_value, and not on the test rows. To score those, and to pass on groups, "
        + _ROUTING,
        SitrWarning,
    )
    return float(fitted.value.rule.value[0])


@dataclass(frozen=True)
class Rollout:
    """A rule applied to a trial's patients. `effect` and `chosen` are (n, K)."""

    trial: Trial  # of these patients
    effect: Array  # on the outcome's own scale
    chosen: Array  # the recommended treatment's basis columns, less their mean

    @classmethod
    def of(cls, fitted: Fitted, raw: RawTrial) -> "Rollout":
        check_same_rows(**vars(raw))
        policy, basis, own = fitted.policy, fitted.policy.basis, fitted.trial.design
        effect = policy.values(encoded := policy.encoding.transform(raw.X))
        if (n := len(effect)) == 0:
            raise ValueError("X has no rows")
        outcome = Outcome.read(
            raw.y, raw.event, raw.exposure, policy.measure, n, fitted.study.outcome
        )
        weights = read_weights(raw.sample_weight, n)
        treatment = basis.read(read_treatment(raw.treatment, n))
        rows = None if weights is None or weights.all() else np.flatnonzero(weights)
        if weights is not None and rows is not None:
            encoded, effect, treatment = encoded[rows], effect[rows], treatment[rows]
            outcome, weights = outcome.take(rows), weights[rows]
        if outcome.exposure is not None:
            weights = outcome.exposure * (1 if weights is None else weights)
        if policy.measure.is_ratio:
            effect = fitted.whole_policy.differences(encoded, effect)
        given = basis.expand(treatment)
        strata, names = read_codes(raw.strata, "strata", n, rows)
        if raw.propensity is not None:
            chances = state_randomization(raw.propensity, basis, raw.X, n)
            chances = chances if rows is None else chances.take(rows)
        else:
            counted = share_weights(weights, strata, None, given)
            chances = observe_randomization(given, strata, counted)
            if strata is None and (fitted.study.n_strata or own.chances.varies):
                lacking = (
                    "strata" if fitted.study.n_strata else "a propensity that differs by patient"
                )
                warn(
                    f"the model was fitted with {lacking}, but is scored with neither strata nor "
                    "propensity. If these patients' chances differ too, the value is biased",
                    DataWarning,
                )
        weights = None if weights is None else weights / weights.mean()
        design = Design(len(given), chances, weights, strata=strata if len(names) > 1 else None)
        trial = replace(
            fitted.trial,
            x=fitted.standardise(encoded),
            y=outcome.values,
            centred=given - chances.mean,
            arm=basis.bins(treatment),
            design=design,
            known_baseline=None,
        )
        with working(fitted.n_jobs):
            trial = uncensored(trial, outcome, fitted.settings.seed)
        return cls(trial, effect, basis.expand(policy.best(effect)) - chances.mean)

    def doubly_robust(self) -> float:
        trial = self.trial
        level = np.average(trial.y - row_dot(trial.centred, self.effect), weights=trial.design.w)
        scores = Scores.of(trial.design, trial.centred, trial.y - level, self.effect)
        mean = scores.mean(
            lambda rows: self.chosen[rows, None], None, partial(scores.at_mean, trial)
        )
        return float(mean.value[0])

    def squared_error(self, fitted: Fitted) -> float:
        """Return the mean square of what the effect leaves, given these rows' own baseline."""
        if (trial := self.trial).n < _LEAST_ROWS:
            raise ValueError(f"a baseline needs {_LEAST_ROWS} rows to be fitted; got {trial.n}")
        with working(fitted.n_jobs):
            residual = Baseline(Plan(trial, 0), None, False, fitted.engine()).residual()
        misfit = trial.design.centre(residual - row_dot(trial.centred, self.effect))
        return float(np.average(misfit**2, weights=trial.design.w))

    def inverse_probability(self) -> float:
        trial = self.trial
        weights = 1 + row_dot(self.chosen, inverse_weights(trial.design, trial.centred))
        return float(np.average(trial.y * weights, weights=trial.design.w))
