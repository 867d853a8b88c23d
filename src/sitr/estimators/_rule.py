"""A fitted rule, free of the trial that it came from."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._checks import as_finite
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ExtrapolationWarning
from sitr.fitting._curve import Curve
from sitr.trial._basis import Arms, Basis
from sitr.trial._columns import check_same_rows
from sitr.trial._encoding import Encoding


class Rule:
    """A treatment rule, as `sitr.load` returns it. Its methods match `SingleIndexEffect`'s.

    Attributes
    ----------
    coef_ : (p,) array
    arms_ : array or None
        The labels, control first. None for a dose.
    """

    def __init__(
        self, encoding: Encoding, coef: Array, curve: Curve, basis: Basis, higher_is_better: bool
    ):
        self.coef_ = coef
        self.arms_ = basis.label(np.arange(basis.k + 1)) if isinstance(basis, Arms) else None
        self._encoding, self._curve, self._basis = encoding, curve, basis
        self._sign = 1 if higher_is_better else -1

    def __repr__(self) -> str:
        treatment = "a dose" if self.arms_ is None else f"arms {self.arms_.tolist()}"
        return f"<sitr.Rule for {treatment}, on {len(self.coef_)} encoded columns>"

    def get_feature_names_out(self) -> Array:
        """Return the names of the encoded columns, (p,)."""
        return np.array(self._encoding.names, dtype=object)

    def index(self, X: Any) -> Array:
        """Return each patient's index, (m,)."""
        return self._encoding.transform(X) @ self.coef_

    def link(self, t: ArrayLike) -> Array:
        """Return g_1..g_K at index values, (m, K)."""
        return self._curve(read_index(t)) @ self._basis.to_link()

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the effect against control, (m,) or (m, arms - 1); of a dose, against 0, (m,)."""
        check_same_rows(X=X, dose=dose)
        curves = self._curves(self.index(X))
        return self._shape([(curves * c).sum(axis=1) for c in self._contrasts(len(curves), dose)])

    def recommend(self, X: Any, cost: Any = None) -> Array:
        """Return each patient's best arm, or best dose in range, (m,)."""
        check_same_rows(X=X, cost=cost)
        return self._basis.label(self._basis.best(self._sign * self._curves(self.index(X)), cost))

    def predict(self, X: Any) -> Array:
        """Return `recommend(X)`."""
        return self.recommend(X)

    def _curves(self, index: Array) -> Array:
        low, high = self._curve.knots[[0, -1]]
        beyond = np.count_nonzero((index < low) | (index > high))
        if beyond and np.ptp(self._curve.values, axis=0).any():
            warn(
                f"{beyond} of {len(index)} patients have an index well beyond the trial's (outside "
                f"{low:.4g} to {high:.4g}); they are given the effect at that limit",
                ExtrapolationWarning,
            )
        return self._curve(index)

    def _contrasts(self, m: int, dose: ArrayLike | None) -> list[Array]:
        """Return the (m, K) weights on the curves for each column of the effect."""
        k = self._basis.k
        if isinstance(self._basis, Arms):
            if dose is not None:
                raise ValueError("dose applies only to a model fitted with dose_degree")
            return [np.broadcast_to(row, (m, k)) for row in np.eye(k)]
        if dose is None:
            raise ValueError("the treatment is a dose: pass dose=, a number or one for each row")
        doses = as_finite(dose, "dose")
        if doses.shape not in ((), (m,)):
            raise ValueError(
                f"dose must be a number, or one for each of {m} rows; got {doses.shape}"
            )
        return [np.broadcast_to(self._basis.expand(doses), (m, k))]

    @staticmethod
    def _shape(columns: list[Array]) -> Array:
        return columns[0] if len(columns) == 1 else np.column_stack(columns)


def read_index(t: ArrayLike) -> Array:
    values = as_finite(t, "t")
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"t must be index values, of shape (m,); got {values.shape}")
    return values.ravel()
