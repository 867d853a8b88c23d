"""A fitted rule, in the user's columns, units and labels."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._arrays import index_of, row_dot
from sitr._blocks import row_blocks
from sitr._checks import as_finite
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ExtrapolationWarning
from sitr.rules._compliance import Compliance
from sitr.rules._costs import read_cost
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._level import Level
from sitr.trial._basis import Arms, Basis
from sitr.trial._estimand import Estimand
from sitr.trial.tables._columns import check_same_rows
from sitr.trial.tables._encoding import Encoding
from sitr.trial.tables._outliers import Range


@dataclass(frozen=True)
class Policy:
    """What a `Rule` is made of, and what is saved."""

    encoding: Encoding
    effect: EffectModel  # of each basis column, on the encoded columns
    basis: Basis
    sign: int  # 1 where higher is better
    bound: float  # the largest possible effect: finite where the outcome is bounded
    estimand: Estimand  # On its ratio scale, the curves are of the log ratio.
    level: Level | None = None
    seen: tuple[Range | None, ...] | None = None  # the trial's range in each of the user's columns
    columns: tuple[str, ...] = ()  # that the trial's outcome had beside y, by `fit`'s keywords
    compliance: Compliance | None = None  # if the effect is the compliers'
    missing_outcomes: str = "raise"

    @property
    def has_index(self) -> bool:
        """Whether the effect is one curve in one index. The curve then holds the average too."""
        return len(self.effect.terms) == 1 and self.effect.terms[0].factor is None

    @property
    def _only(self) -> Term:
        if not self.has_index:
            raise ValueError("this rule is a sum of terms, and has no one index. Use effect(X)")
        return self.effect.terms[0]

    @property
    def coef(self) -> Array:
        return self._only.direction

    @property
    def curve(self) -> Curve:
        return self._only.curve

    def values(self, encoded: Array) -> Array:
        """Return the effect's (m, K) values."""
        return self._only(encoded) if self.has_index else self.possible(self.effect(encoded))

    def possible(self, values: Array) -> Array:
        """A dose's columns are no effects, so only arms' can be bounded."""
        return self.bounded(values) if isinstance(self.basis, Arms) else values

    def beyond(self, encoded: Array) -> Iterator[str]:
        """Say along which of its curves new patients lie well outside the trial's."""
        return self.describe_beyond(self.count_beyond(encoded), len(encoded))

    @property
    def _sides(self) -> list[Term]:
        return [side for term in self.effect.terms for side in term.sides]

    def count_beyond(self, encoded: Array) -> Array:
        """Count the patients outside each curve's knots. The counts of several tables add."""
        each = ((index_of(encoded, side.direction), side.curve.knots) for side in self._sides)
        return np.array([np.count_nonzero((t < knots[0]) | (t > knots[-1])) for t, knots in each])

    def describe_beyond(self, counts: Array, m: int) -> Iterator[str]:
        for side, count in zip(self._sides, counts, strict=True):
            low, high = side.curve.knots[[0, -1]]
            if count and np.ptp(side.curve.values, axis=0).any():
                names = ", ".join(self.encoding.sources_of(side.covariates))
                what = "an index" if len(side.covariates) > 1 or self.has_index else "a value"
                what += "" if self.has_index else f" of {names}"
                yield (
                    f"{count} of {m} patients have {what} well beyond the trial's "
                    f"(outside {low:.4g} to {high:.4g}); they are given the effect at that limit"
                )

    def curves(self, encoded: Array) -> Array:
        """Return `values` for new patients, with a warning if they are unlike the trial's."""
        for message in self.beyond(encoded):
            warn(message, ExtrapolationWarning)
        return self.values(encoded)

    def contrasts(self, m: int, dose: ArrayLike | None) -> Array:
        """Return the (m, columns, K) weights on the curves for each column of the effect."""
        k = self.basis.k
        if isinstance(self.basis, Arms):
            if dose is not None:
                raise ValueError("dose applies only to a model fitted with dose_degree")
            return np.broadcast_to(np.eye(k), (m, k, k))
        if dose is None:
            raise ValueError("the treatment is a dose: pass dose=, a number or one for each row")
        doses = as_finite(dose, "dose")
        if doses.shape not in ((), (m,)):
            raise ValueError(
                f"dose must be a number, or one for each of {m} rows; got {doses.shape}"
            )
        return np.broadcast_to(self.basis.expand(doses)[:, None], (m, 1, k))

    def bounded(self, effect: Array) -> Array:
        return np.clip(effect, -self.bound, self.bound)

    def shown(self, effect: Array) -> Array:
        """Return effects on the user's scale."""
        return np.exp(np.minimum(effect, 700)) if self.estimand.is_ratio else self.bounded(effect)

    def of_assignment(self, encoded: Array, curves: Array) -> Array:
        """Return the curves for being assigned an arm, which only compliers then take."""
        return curves if self.compliance is None else curves * self.compliance(encoded)

    def outcomes(self, encoded: Array, curves: Array, dose: ArrayLike | None = None) -> Array:
        """Return the expected outcome under each arm, (m, arms), or under a dose, (m, 1)."""
        if self.level is None:
            raise ValueError("this rule was saved without expected outcomes; fit and save it again")
        curves = self.of_assignment(encoded, curves)
        effects = row_dot(curves[:, None], self.contrasts(len(curves), dose))
        if isinstance(self.basis, Arms):
            effects = np.insert(effects, 0, 0, axis=1)
        return self.level.outcomes(encoded, effects, curves, self.estimand.is_ratio)

    def differences(self, encoded: Array, curves: Array) -> Array:
        """Return the curves on the outcome's own scale, on which costs act."""
        if not self.estimand.is_ratio:
            return self.of_assignment(encoded, curves)
        outcomes = self.outcomes(encoded, curves)
        return outcomes[:, 1:] - outcomes[:, :1]

    def present(self, effect: Array) -> Array:
        """Return (m, columns) effects or limits as the user gets them."""
        return self.shown(effect[:, 0] if effect.shape[1] == 1 else effect)

    def best(self, effect: Array, cost: Array | float = 0) -> Array:
        """Return arm positions, or doses, for (m, K) effects."""
        return self.basis.best(effect if self.sign > 0 else -effect, cost)

    def best_along(self, index: Array) -> Array:
        """Return them at values of the one index."""
        return np.concatenate([self.best(self.curve(index[at])) for at in row_blocks(len(index))])


class Rule:
    """A treatment rule, as `sitr.load` returns it. Its methods match the estimators'.

    Attributes
    ----------
    coef_ : (p,) array or None
        None for a sum of terms, which has no `index` or `link` either.
    arms_ : array or None
        The labels, control first. None for a dose.
    scale, horizon, target
        As the estimator had them.
    of_compliers : bool
        Whether it was fitted with `received`, so that `effect` is the compliers'.
    """

    def __init__(self, policy: Policy):
        self._policy, basis = policy, policy.basis
        self.coef_ = policy.coef if policy.has_index else None
        self.scale, self.horizon, self.target = astuple(policy.estimand)
        self.of_compliers = policy.compliance is not None
        self.arms_ = basis.label(np.arange(basis.k + 1)) if isinstance(basis, Arms) else None

    def __repr__(self) -> str:
        treatment = "a dose" if self.arms_ is None else f"arms {self.arms_.tolist()}"
        return (
            f"<sitr.Rule for {treatment}, on {len(self._policy.encoding.features)} encoded columns>"
        )

    def get_feature_names_out(self) -> Array:
        """Return the names of the encoded columns, (p,)."""
        return np.array(self._policy.encoding.names, dtype=object)

    def index(self, X: Any) -> Array:
        """Return each patient's index, (m,)."""
        return self._policy.encoding.transform(X) @ self._policy.coef

    def link(self, t: ArrayLike) -> Array:
        """Return g_1..g_K at index values, (m, K)."""
        return self._policy.curve(read_index(t)) @ self._policy.basis.to_link()

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the effect against control, (m,) or (m, arms - 1); of a dose, against 0, (m,)."""
        check_same_rows(X=X, dose=dose)
        policy = self._policy
        curves = policy.curves(policy.encoding.transform(X))
        return policy.present(row_dot(curves[:, None], policy.contrasts(len(curves), dose)))

    def recommend(self, X: Any, cost: Any = None) -> Array:
        """Return each patient's best arm, or best dose in range, (m,)."""
        policy = self._policy
        curves = policy.curves(encoded := policy.encoding.transform(X))
        if cost is None:
            return policy.basis.label(policy.best(curves))
        costs = read_cost(cost, policy.basis, X, len(curves))
        return policy.basis.label(policy.best(policy.differences(encoded, curves), costs))

    def expected_outcome(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return each patient's mean outcome under each arm, (m, arms); or under a dose, (m,)."""
        check_same_rows(X=X, dose=dose)
        encoded = self._policy.encoding.transform(X)
        outcomes = self._policy.outcomes(encoded, self._policy.curves(encoded), dose)
        return outcomes if self.arms_ is not None else outcomes[:, 0]

    def predict(self, X: Any) -> Array:
        """Return `recommend(X)`."""
        return self.recommend(X)


def policy_of(rule: Rule) -> Policy:
    return rule._policy


def read_index(t: ArrayLike) -> Array:
    values = as_finite(t, "t")
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"t must be index values, of shape (m,); got {values.shape}")
    return values.ravel()
