"""The treatments that a rule of any kind assigns, and its effect on a secondary outcome."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._value import Value, value_of_rule
from sitr.inference._simple_rule import SimpleRule, rule_of
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._propensity import with_propensity
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._policy import Policy
from sitr.rules._rule import Rule, policy_of
from sitr.scores._registry import choose_score
from sitr.trial._arguments import name_of
from sitr.trial._assemble import Study, require_observed
from sitr.trial._basis import Arms, Basis, require_present
from sitr.trial._origin import Origin
from sitr.trial.tables._columns import check_same_rows, read_column

_KINDS = (
    "a fitted model, a rule from sitr.load or model.rule, a card, a function of X, or a treatment "
    "for each row"
)


def policy_behind(rule: Any) -> Policy | None:
    """Return the policy of a model, a `Rule` or a card. A function or labels have none."""
    if isinstance(rule, EffectEstimator):
        fitted = fitted_state(rule)
        return fitted.described(fitted.policy_for(absolute=True))
    rule = rule_of(rule) if isinstance(rule, SimpleRule) else rule
    return policy_of(rule) if isinstance(rule, Rule) else None


def cost_and_budget(policy: Policy | None, cost: Any, budget: Any) -> tuple[Any, Any]:
    """Return the cost and the budget. Either defaults to that which the rule was saved with."""
    if policy is None or (held := policy.pricing) is None:
        return cost, budget
    return (
        held.as_given(policy.basis) if cost is None else cost,
        held.budget if budget is None else budget,
    )


def read_treatments(labels: Any, basis: Basis, origin: Origin, whose: str = "rule") -> Array:
    """Return the patients' arm positions, or doses. A single label applies to everyone."""
    is_one = np.isscalar(labels)
    if is_one and (labels in basis.labels if isinstance(basis, Arms) else type(labels) is not str):
        labels = np.full(origin.n, labels)
    elif is_one or not hasattr(labels, "__len__"):
        raise TypeError(f"rule must be {_KINDS}; got {labels!r}")
    column = origin.of_patients(read_column(labels, whose, origin.n))
    with origin.naming_rows():
        require_present(column, whose)
    try:
        return basis.read(column)
    except (ValueError, TypeError) as error:
        raise type(error)(f"in {whose}, {error}") from None


def plain_treatments(rule: Any, X: Any, basis: Basis, origin: Origin) -> Array:
    """Return the patients' treatments, from a function of X or a label for each row."""
    labels, whose = (rule(X), "what the rule returns") if callable(rule) else (rule, "rule")
    check_same_rows(**{"X": X, whose: labels})
    return read_treatments(labels, basis, origin, whose)


@dataclass(frozen=True)
class OtherOutcome:
    """A secondary outcome of the same patients, such as a side effect."""

    name: str
    evaluation: Evaluation  # in which a gain is a plain difference

    @classmethod
    def of(
        cls, values: Any, study: Study, may_lack: bool, seed: int, impossible: Array | None = None
    ) -> "OtherOutcome":
        """Fit its nuisance models. With `may_lack`, missing values are handled by AIPW."""
        study.require_rows("outcome")
        study.row_index.check(values, "outcome")
        column = study.origin.of_patients(read_column(values, "outcome", study.origin.n))
        options = {"scale": "difference", "horizon": None, "target": "mean_time"}
        score = choose_score(options | {"missing_outcomes": "weight" if may_lack else "raise"})
        trial, basis = study.trial, study.basis
        with study.origin.naming_rows(), _of_outcome():
            observed = (outcome := score.read(column, {}, trial.n)).observed
            require_observed(basis, np.bincount(trial.arm[observed], minlength=basis.k + 1))
            score.check(
                outcome.take(observed), basis, trial.arm[observed], trial.design.w[observed]
            )
        trial = replace(trial, y=outcome.values, columns={}, known_baseline=None)
        rows = with_propensity(Rows(trial, seed), study.propensity_model)
        fitted, none = score.fit(rows, outcome, OutcomeModel), ByRow(np.zeros((trial.n, trial.k)))
        found = Evaluation.of_new(fitted, none, basis, 1, outcome.possible, impossible)
        return cls(name_of(values, "the other outcome"), found)

    def value(self, primary: Value, final: ByRow[Array], by_folds: ByRow[Array]) -> Value:
        """Compare the rule with the single treatment that is best for the `primary` outcome."""
        rival = primary.rivals[[np.nan_to_num(primary.gains.value, nan=np.inf).argmin()]]
        none = self.evaluation.scores.predictions
        found = value_of_rule(self.evaluation, final, by_folds, none, rival=rival).result()
        return replace(found, spent=primary.spent)


@contextmanager
def _of_outcome() -> Iterator[None]:
    """Make errors name the argument `outcome`, and not y."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(re.sub(r"^y\b", "outcome", str(error))) from None
