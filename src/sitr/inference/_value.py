"""The policy value: the mean outcome of a trial's patients under a rule."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sitr._checks import check_level
from sitr._document import Printable, Section, Table, interval, number
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._costed import own_choices
from sitr.fitting._result import FitResult
from sitr.fitting._value import Value, value_of_rule
from sitr.inference._any_rule import (
    OtherOutcome,
    cost_and_budget,
    plain_treatments,
    policy_behind,
    read_treatments,
)
from sitr.inference._simple_rule import SimpleRule, held_out_choices
from sitr.inference._unlike import warn_if_same
from sitr.rows._by_row import ByRow
from sitr.rules._policy import Policy
from sitr.rules._pricing import Pricing, read_pricing
from sitr.trial._basis import Arms, Basis
from sitr.trial._origin import Origin
from sitr.trial.design._estimate import Estimate

_MEASURES = "mean outcome under the rule", "gain over best single"
_COMPARED_ROWS = 100  # on which two rules that agree to rounding are the same rule


class _Plain(NamedTuple):
    """What an estimate's limits need, without arrays, so that a result can be hashed or dumped."""

    value: tuple[float, ...]
    variance: tuple[float, ...]
    freedom: tuple[float, ...]
    possible: tuple[float, float]

    @classmethod
    def of(cls, estimate: Estimate) -> "_Plain":
        each = estimate.value, np.diag(estimate.covariance), estimate.freedom
        value, variance, freedom = (tuple(np.ravel(array).tolist()) for array in each)
        return cls(
            value, variance, freedom, (float(estimate.possible[0]), float(estimate.possible[1]))
        )

    def as_estimate(self) -> Estimate:
        return Estimate(
            np.array(self.value), np.diag(self.variance), np.array(self.freedom), self.possible
        )


@dataclass(frozen=True, repr=False)
class PolicyValue(Printable):
    """The outcome of `policy_value`, in the outcome's own units.

    Attributes
    ----------
    estimate, se : float
        The mean outcome under the rule. It is net of any costs, unless there is a budget.
    best_single : float
        The same if everyone has the best single treatment that any budget allows.
    gain, gain_se : float
        The rule's improvement on that. Positive is better, whichever way the outcome runs.
        For another `outcome`, it is the plain difference from that treatment.
    gains : dict
        The gain over each single treatment, were it given to everyone.
    mean_cost : float
        The rule's cost per patient.
    """

    estimate: float
    se: float
    best_single: float
    gain: float
    gain_se: float
    _parts: tuple[_Plain, _Plain]
    mean_cost: float = field(default=0.0, kw_only=True)
    _rivals: tuple[tuple[Any, str], ...] = field(default=(), kw_only=True)  # labels and names
    _measures: tuple[str, str] = field(default=_MEASURES, kw_only=True)
    _costs: str = field(default="", kw_only=True)  # in a sentence

    @property
    def _value(self) -> Value:
        rule, gains = (part.as_estimate() for part in self._parts)
        return Value(rule, gains, np.empty(0))

    @property
    def gains(self) -> dict[Any, float]:
        pairs = zip(self._rivals, self._parts[1].value, strict=True)
        return {label: gain for (label, _), gain in pairs}

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `estimate`."""
        low, high = self._value.rule.limits(check_level(level))
        return float(low[0]), float(high[0])

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`.

        They allow for uncertainty in which single treatment is the best.
        """
        return self._value.gain_limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for the value and one for the gain.

        If that gain cannot be estimated, a row follows for each of `gains` that can.
        """
        rows: list[tuple[Any, ...]] = [
            (self._measures[0], self.estimate, self.se, *self.conf_int()),
            (self._measures[1], self.gain, self.gain_se, *self.gain_conf_int()),
        ]
        if np.isnan(self.gain):
            gains = self._value.gains
            figures = np.column_stack([gains.value, gains.se, *gains.limits(0.95)]).tolist()
            each = zip(self._rivals, figures, strict=True)
            rows += [
                (f"gain over {name} for all", *row)
                for (_, name), row in each
                if not np.isnan(row[0])
            ]
        names = "measure", "estimate", "se", "lower", "upper"
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def _blocks(self) -> list[Table | str]:
        rows = [
            [name, number(v, se), "-" if np.isnan(v) else interval(a, b, se)]
            for name, v, se, a, b in zip(*self.to_dict().values(), strict=True)
        ]
        return [Table(["", "estimate", "95% CI"], rows), *[self._costs] * bool(self._costs)]

    def _sections(self) -> Sequence[Section]:
        return [Section("Policy value", self._blocks())]


def value_fields(
    value: Value,
    basis: Basis,
    sign: int,
    pricing: Pricing | None,
    other: OtherOutcome | None = None,
) -> dict[str, Any]:
    """Return the fields of a `PolicyValue`. The value may be of an `other` outcome."""
    names, measures, costs = list(map(basis.name, value.rivals)), _MEASURES, ""
    if pricing is not None:
        costs = f"The rule's mean cost is {value.spent:.3g} per patient"
        if (budget := pricing.budget) is not None:
            is_over = float(f"{value.spent:.3g}") > float(f"{budget:.3g}")
            costs += f", {'which is over the' if is_over else 'of a'} budget of {budget:g}"
        is_unit = isinstance(basis, Arms) and (pricing.cost == (basis.singles() > 0)).all()
        costs += ": that is the share who are treated." if is_unit else "."
    if other is not None:
        measures, sign = (
            (f"mean of {other.name} under the rule", f"change from {names[0]} for all"),
            1,
        )
    elif pricing is not None and pricing.budget is None:
        measures = "mean outcome under the rule, net of costs", "net gain over best single"
    elif pricing is not None:
        costs += " It is compared with the single treatments that are within that, and no cost is"
        costs += " taken off the outcome."
    estimate = float(value.rule.value[0])
    return {
        "estimate": estimate,
        "se": float(value.rule.se[0]),
        "best_single": estimate - sign * value.gain,
        "gain": value.gain,
        "gain_se": value.gain_se,
        "_parts": (_Plain.of(value.rule), _Plain.of(value.gains)),
        "mean_cost": value.spent,
        "_rivals": tuple(zip(basis.label(value.rivals).tolist(), names, strict=True)),
        "_measures": measures,
        "_costs": costs,
    }


def _is_own(policy: Policy, fitted: FitResult) -> bool:
    model, some = fitted.policy, fitted.encoded(slice(_COMPARED_ROWS))
    if policy.card is not None or policy.encoding.features != model.encoding.features:
        return False
    ours, theirs = model.values(some), policy.values(some)
    return (
        ours.shape == theirs.shape
        and policy.sign == model.sign
        and np.allclose(ours, theirs, 1e-9, 0)
    )


def _given_choices(
    rule: Any, policy: Policy | None, fitted: FitResult, terms: tuple[Any, Any]
) -> tuple[ByRow[Array], ByRow[Array]]:
    """Return the rule's treatments, and those to evaluate: for this trial's card, out of fold.

    `terms` are a cost and a budget, if they are to take the place of the rule's own.
    """
    study, basis = fitted.study, fitted.study.basis
    patients, by_folds = Origin(fitted.held.n), None
    study.require_rows("a rule other than the model's own")
    if policy is None:
        rows = (
            (study.users_table(), patients) if callable(rule) else (study.row_index, study.origin)
        )
        return (given := ByRow(plain_treatments(rule, rows[0], basis, rows[1]))), given
    if isinstance(rule, SimpleRule):
        by_folds = held_out_choices(rule, fitted)
    if by_folds is None:
        old = fitted_state(rule).study if isinstance(rule, EffectEstimator) else None
        warn_if_same(policy, old, study)
    pricing = read_pricing(*terms, study, policy.basis)
    policy = policy.narrowed(decides=True, costed=pricing is not None)
    table = policy.read(study.users_table())
    final = policy.basis.label(policy.treatments(table, pricing, study.trial.design.w))
    each = final, final if by_folds is None else by_folds
    given, evaluated = (ByRow(read_treatments(labels, basis, patients)) for labels in each)
    return given, evaluated


def policy_value(
    model: EffectEstimator,
    rule: Any = None,
    *,
    cost: Any = None,
    budget: float | None = None,
    outcome: Any = None,
) -> PolicyValue:
    """Estimate the mean outcome under a rule, by AIPW, and its gain over one treatment for all.

    The model's own rule, and its cards, are cross-fitted: each fold is treated by the rule that the
    other folds choose. Any other rule must not depend on these patients' outcomes.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    rule : optional
        A `Rule`, another model, a card, a function that is given X, or a treatment for each row or
        for all. By default the model's own.
    cost, budget : optional
        As for `model.rule`, but costs may differ by patient. By default any that the rule holds.
        A rule that predicts effects chooses its treatments in light of them. Any other rule keeps
        its treatments, and is charged their cost.
    outcome : (n,) array, optional
        Another measurement of the same patients, such as a side effect. The result is then of that.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.policy_value(model).gain_conf_int()[0] > 0
    True
    >>> sitr.policy_value(model, rule=0).gain <= 0
    True
    """
    fitted, policy, other = fitted_state(model), policy_behind(rule), None
    study, terms = fitted.study, cost_and_budget(policy, cost, budget)
    pricing = read_pricing(*terms, study, study.basis)
    if rule is None and pricing is None and outcome is None:
        return PolicyValue(**value_fields(fitted.value, study.basis, fitted.sign, None))
    with fitted.running():
        if rule is None or (policy is not None and _is_own(policy, fitted)):
            choices = own_choices(fitted, pricing)
        else:
            anew = cost is not None or budget is not None
            choices = _given_choices(rule, policy, fitted, terms if anew else (None, None))
        value = value_of_rule(fitted.evaluation, *choices, fitted.differences(), pricing).result()
        if outcome is not None:
            may_lack = fitted.score.missing != "raise"
            other = OtherOutcome.of(outcome, study, may_lack, fitted.settings.seed)
            value = other.value(value, *choices)
    return PolicyValue(**value_fields(value, study.basis, fitted.sign, pricing, other))
