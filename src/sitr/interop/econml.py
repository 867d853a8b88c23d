"""SingleIndexEffect in EconML's conventions."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from sitr._checks import check_level
from sitr._extras import import_extra
from sitr._typing import Array
from sitr.estimators._effect import SingleIndexEffect, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.trial._basis import Arms
from sitr.trial._columns import read_column
from sitr.trial._trial import row_dot

__all__ = ["SingleIndexCate"]

_BaseCateEstimator: Any = import_extra("econml._cate_estimator", "econml").BaseCateEstimator
_NormalInferenceResults: Any = import_extra(
    "econml.inference._inference", "econml"
).NormalInferenceResults


class SingleIndexCate(_BaseCateEstimator, BaseEstimator):
    """A single-index estimator that EconML's validators, scorers and interpreters accept.

    Outputs have EconML's shapes: a Y of shape (n, 1) adds an outcome axis, and arms add an axis of
    length arms - 1. As in EconML, the treatment's columns are the arms' indicators, or the dose's
    powers.

    Parameters
    ----------
    estimator : SingleIndexEffect, optional
        The settings. It is cloned.

    Attributes
    ----------
    model_ : SingleIndexEffect
        The fitted model, for sitr's own summaries and inference.

    Examples
    --------
    >>> from sitr.datasets import simulate
    >>> trial = simulate("sim3", 600, random_state=0)
    >>> cate = SingleIndexCate().fit(trial.y, trial.treatment, X=trial.X, propensity=0.5)
    >>> cate.effect([[1.0, 0.0]], T0=0, T1=1).round(), cate.const_marginal_effect(trial.X).shape
    (array([2.]), (600, 1))
    """

    def __init__(self, estimator: SingleIndexEffect | None = None):
        self.estimator = estimator

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        propensity: Any = None,
        strata: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        inference: Any = "auto",
    ) -> Self:
        """Fit to outcome Y and treatment T. The other arguments are `SingleIndexEffect.fit`'s."""
        if X is None:
            raise ValueError("X is required: the effect is a function of an index of X")
        if W is not None:
            raise ValueError("W is not supported: put it in X, and give the design as propensity")
        if inference not in ("auto", None):
            raise ValueError(f"inference must be 'auto' or None; got {inference!r}")
        model = SingleIndexEffect() if self.estimator is None else clone(self.estimator)
        self.model_ = model.fit(
            X,
            Y,
            T,
            propensity=propensity,
            strata=strata,
            sample_weight=sample_weight,
            groups=groups,
        )
        self._set_input_names(Y, T, X)
        basis, self._d_y, self._d_t = self._fitted.study.basis, np.shape(Y)[1:], np.shape(T)[1:]
        name = self._input_names["treatment_names"][0]
        if isinstance(basis, Arms):
            names = [f"{name}_{label}" for label in basis.labels[1:]]
        else:
            names = [name, *(f"{name}^{k}" for k in range(2, basis.k + 1))]
        self._input_names["treatment_names"] = names
        if isinstance(basis, Arms) or basis.k > 1:
            self._d_t = (basis.k,)
        return self

    @property
    def _fitted(self) -> Fitted:
        check_is_fitted(self, "model_")
        return fitted_state(self.model_)

    def _encode(self, X: Any) -> Array:
        if X is None:
            raise ValueError("X is required: the effect is a function of an index of X")
        return self._fitted.policy.encoding.transform(X)

    def _columns(self, T: Any, m: int, default: int) -> Array:
        basis = self._fitted.study.basis
        if T is None:
            return basis.expand(np.full(m, default))
        values = basis.read(
            read_column([T] if np.ndim(T) == 0 else T, "T", None if np.ndim(T) == 0 else m)
        )
        return np.broadcast_to(basis.expand(values), (m, basis.k))

    def _between(self, X: Any, T0: Any, T1: Any) -> tuple[Array, Array, tuple[int, ...]]:
        encoded = self._encode(X)
        m = len(encoded)
        return encoded, (self._columns(T1, m, 1) - self._columns(T0, m, 0))[:, None], self._d_y

    def _each_column(self, X: Any) -> tuple[Array, Array, tuple[int, ...]]:
        encoded, to_link = self._encode(X), self._fitted.study.basis.to_link()
        contrasts = np.broadcast_to(to_link.T, (len(encoded), *to_link.shape))
        return encoded, contrasts, self._d_y + self._d_t

    def _slope(self, T: Any, X: Any) -> tuple[Array, Array, tuple[int, ...]]:
        basis = self._fitted.study.basis
        if isinstance(basis, Arms) or basis.k == 1:
            return self._each_column(X)
        encoded = self._encode(X)
        doses = np.broadcast_to(np.ravel(np.asarray(T, float)), len(encoded))
        powers = np.vander(doses, basis.k, increasing=True) * np.arange(1, basis.k + 1)
        return encoded, (powers @ basis.to_link().T)[:, None], self._d_y

    def _estimate(self, encoded: Array, contrasts: Array, shape: tuple[int, ...]) -> Array:
        return row_dot(contrasts, self._fitted.policy.curves(encoded)[:, None]).reshape(-1, *shape)

    def _interval(
        self, encoded: Array, contrasts: Array, shape: tuple[int, ...], alpha: float
    ) -> tuple[Array, Array]:
        lower, upper = self._fitted.limits(encoded, contrasts, check_level(1 - alpha))
        if isinstance(self._fitted.study.basis, Arms):  # A dose's coefficients are no effects.
            lower, upper = map(self._fitted.policy.bounded, (lower, upper))
        return lower.reshape(-1, *shape), upper.reshape(-1, *shape)

    def _results(self, encoded: Array, contrasts: Array, shape: tuple[int, ...]) -> Any:
        fitted, estimate = self._fitted, self._estimate(encoded, contrasts, contrasts.shape[1:2])
        errors = fitted.uncertainty.error(fitted.standardise(encoded), contrasts, estimate)
        by_column = len(shape) > len(self._d_y)
        return _NormalInferenceResults(
            d_t=contrasts.shape[1] if by_column else None,
            d_y=1,
            pred=estimate.reshape(-1, *shape),
            pred_stderr=errors.reshape(-1, *shape),
            mean_pred_stderr=None,
            inf_type="effect",
            feature_names=self.cate_feature_names(),
            output_names=self.cate_output_names(),
            treatment_names=self.cate_treatment_names() if by_column else None,
        )

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the effect of T1 against T0: by default the second arm or dose 1, and control."""
        return self._fitted.policy.bounded(self._estimate(*self._between(X, T0, T1)))

    def effect_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `effect`."""
        lower, upper = map(
            self._fitted.policy.bounded, self._interval(*self._between(X, T0, T1), alpha)
        )
        return lower, upper

    def effect_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return `effect` with standard errors, as EconML's InferenceResults."""
        return self._results(*self._between(X, T0, T1))

    def const_marginal_effect(self, X: Any = None) -> Array:
        """Return the coefficient of each of the treatment's columns."""
        return self._estimate(*self._each_column(X))

    def const_marginal_effect_interval(
        self, X: Any = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `const_marginal_effect`."""
        return self._interval(*self._each_column(X), alpha)

    def const_marginal_effect_inference(self, X: Any = None) -> Any:
        """Return `const_marginal_effect` with standard errors, as EconML's InferenceResults."""
        return self._results(*self._each_column(X))

    def const_marginal_ate(self, X: Any = None) -> Array:
        """Return the mean of `const_marginal_effect` over X."""
        return self.const_marginal_effect(X).mean(axis=0)

    def const_marginal_ate_inference(self, X: Any = None) -> Any:
        """Return `const_marginal_ate` with a conservative standard error."""
        return self.const_marginal_effect_inference(X).population_summary()

    def marginal_effect(self, T: Any, X: Any = None) -> Array:
        """Return the outcome's slope in a dose at T; for arms, `const_marginal_effect`."""
        return self._estimate(*self._slope(T, X))

    def marginal_effect_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `marginal_effect`."""
        return self._interval(*self._slope(T, X), alpha)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the mean of `effect` over X."""
        return self.effect(X, T0=T0, T1=T1).mean(axis=0)

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return `ate` with a conservative standard error."""
        return self.effect_inference(X, T0=T0, T1=T1).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Any:
        """Return conservative (lower, upper) limits for `ate`."""
        return self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
