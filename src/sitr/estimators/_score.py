"""A rule's policy value on given data, for `score` and the scorers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from traceback import walk_stack

import numpy as np
from sklearn import get_config

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning, ExtrapolationWarning, SitrWarning
from sitr.fitting._result import FitResult
from sitr.nuisance._aipw import BlockScores
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._loadings import inverse_weights
from sitr.nuisance._propensity import with_propensity
from sitr.rows._rows import Rows
from sitr.trial._arguments import Given, RawTrial, read_codes
from sitr.trial._trial import Trial
from sitr.trial.design._design import Design

_LEAST_ROWS = 10  # as for a fit of two arms
_ROUTING = "turn on metadata routing, with sklearn.set_config(enable_metadata_routing=True)"
_PIPELINE = (
    "use scikit-learn 1.8 or later: before it, a search routes nothing to a Pipeline's score"
)


def value_without_routing(fitted: FitResult) -> float:
    """Return the held-out policy value, for a search that does not pass the treatment to `score`.

    The search would turn an error into a score of NaN, and then call its first candidate the best.
    """
    callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(None))
    is_routed = get_config()["enable_metadata_routing"]
    if "sklearn.model_selection._validation" not in callers:  # where folds are scored
        advice = "" if is_routed else f". For scikit-learn to pass it on, {_ROUTING}"
        raise TypeError(f"score needs treatment{advice}")
    warn(
        "scikit-learn did not pass treatment to score, so each fit is scored by its own "
        "policy_value, and not on the test rows. To score those, "
        + (_PIPELINE if is_routed else f"and to pass on groups, {_ROUTING}"),
        SitrWarning,
    )
    return float(fitted.value.rule.value[0])


def _warn_if_design_is_lost(fitted: FitResult) -> None:
    if fitted.study.n_strata or fitted.held.design.propensity.varies:
        lacking = "strata" if fitted.study.n_strata else "a propensity that differs by patient"
        warn(
            f"the model was fitted with {lacking}, but is scored with neither strata nor "
            "propensity. If these patients' propensity scores differ too, the value is biased",
            DataWarning,
        )


def _baseline(fitted: FitResult, encoded: Array, curves: Array, treatment: Array) -> Array:
    """Return the outcome that the model expects of each patient at the mean treatment."""
    level, curves = fitted.whole_policy.level, fitted.whole_policy.of_assignment(encoded, curves)
    effects = row_dot(curves, treatment)[:, None]
    assert level is not None
    return level.outcomes(encoded, effects, curves, fitted.estimand.is_ratio)[:, 0]


@dataclass(frozen=True)
class Rollout:
    """A rule applied to a trial's patients. `effect` and `chosen` are (n, K)."""

    trial: Trial  # of these patients
    effect: Array  # on the outcome's own scale
    chosen: Array  # the recommended treatment's basis columns, less their mean
    baseline: Callable[[], Array]  # the model's own, which has not seen these patients

    @classmethod
    def of(cls, fitted: FitResult, raw: RawTrial) -> "Rollout":
        raw.check_rows()
        policy, basis, study, score = fitted.policy, fitted.policy.basis, fitted.study, fitted.score
        score.require_columns(raw.columns, study.outcome.columns, "model")
        table = policy.encoding.read(raw.X)
        given, origin = Given.read(raw, table, None, score, like=study.outcome).as_patients()
        with origin.naming_rows():
            treatment, encoded = basis.read(given.treatment), policy.encoding.encode(given.table)
        outcome, weights, curves = given.outcome, given.weights, policy.values(encoded)
        effect = fitted.policy_for(absolute=True).differences(encoded, curves)
        if (counted := score.value_weights(outcome)) is not None:
            weights = counted * (1 if weights is None else weights)
        strata, names = read_codes(raw.strata, "strata", origin)
        expanded = basis.expand(treatment)
        propensity = raw.randomization(basis, expanded, origin, weights, strata)
        if strata is None and not propensity.stated and raw.propensity_model is None:
            _warn_if_design_is_lost(fitted)
        weights = None if weights is None else weights / weights.mean()
        trial = replace(
            fitted.held,
            x=fitted.standardise(encoded),
            y=outcome.values,
            centred=expanded - propensity.mean,
            arm=basis.bins(treatment),
            design=Design(
                len(effect), propensity, weights, strata=strata if len(names) > 1 else None
            ),
            known_baseline=None,
            imputed=None,
            least_variance=None,
            columns=outcome.columns,
        )
        rows = with_propensity(Rows(trial, fitted.settings.seed), raw.propensity_model)
        trial, propensity = score.complete(rows, outcome).rows.held, rows.held.design.propensity
        for note in score.unlike(fitted.mean_outcome, trial):
            warn(f"these patients are unlike the model's: {note}", ExtrapolationWarning)
        chosen = basis.expand(policy.best(effect)) - propensity.mean
        return cls(
            trial, effect, chosen, partial(_baseline, fitted, encoded, curves, propensity.mean)
        )

    def doubly_robust(self) -> float:
        trial, residual = self.trial, self.trial.y - self.baseline()
        residual -= np.average(
            residual - row_dot(trial.centred, self.effect), weights=trial.design.w
        )
        scores = BlockScores.of(trial.design, trial.centred, residual, self.effect)
        sums = scores.sums(
            lambda at: (self.chosen[at, None], scores.at_mean(trial, at)), np.array([trial.n])
        )
        return float(sums.value[0])

    def squared_error(self) -> float:
        """Return the R-loss, with an outcome model that is cross-fitted on these rows."""
        if (trial := self.trial).n < _LEAST_ROWS:
            raise ValueError(f"a baseline needs {_LEAST_ROWS} rows to be fitted; got {trial.n}")
        residual = OutcomeModel(Rows(trial)).residual().held
        misfit = trial.design.centre(residual - row_dot(trial.centred, self.effect))
        return float(np.average(misfit**2, weights=trial.design.w))

    def inverse_probability(self) -> float:
        trial = self.trial
        weights = 1 + row_dot(self.chosen, inverse_weights(trial.design, trial.centred))
        return float(np.average(trial.y * weights, weights=trial.design.w))
