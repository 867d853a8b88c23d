"""Either estimator in EconML's conventions."""

import warnings
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from sitr._arrays import row_dot
from sitr._checks import check_level
from sitr._extras import import_extra
from sitr._sizes import thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fit_checks import warn_if_misfit
from sitr.estimators._score import Rollout
from sitr.estimators._single import SingleIndexEffect
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.fitting._result import FitResult
from sitr.interop._econml_results import Intervals
from sitr.scores._columns import COLUMNS
from sitr.smoothing._engine import using
from sitr.trial._arguments import RawTrial, given_columns
from sitr.trial._basis import Arms
from sitr.trial.tables._columns import Column, check_same_rows, read_column
from sitr.trial.tables._tables import Table

__all__ = ["SingleIndexCate"]

_BaseCateEstimator: Any = import_extra("econml._cate_estimator", "econml").BaseCateEstimator
_shap: Any = import_extra("econml._shap", "econml")

_NUDGE = 1e-9  # of a constant effect's size: enough to rank by, and too little to see


class _Unavailable(NotImplementedError, AttributeError):
    """As an AttributeError, it does not stop tools that list an object's members."""


def _require_covariates(X: Any, W: Any = None) -> None:
    if X is None:
        raise ValueError("X is required: the effect is a function of X")
    if W is not None:
        raise ValueError("W is not supported: put it in X, and give the design as propensity")


def _of_mean(
    fitted: FitResult, encoded: Array, contrasts: Array, shape: tuple[int, ...], errors: Array
) -> Array | None:
    """Return the standard error of some patients' mean CATE, from each one's standard `errors`.

    A patient's variance is that of the average treatment effect, plus an excess that cancels in the
    mean over the trial's patients. The share of the excess that remains is taken as the squared
    Mahalanobis distance between these patients' means and the trial's, capped at 1. The means are
    of the covariates, their squares and the fitted terms.
    """
    if not len(encoded) or (contrasts != contrasts[:1]).any():
        return None
    with fitted.running():
        of_average = fitted.held_out.scores.mean(contrasts[0]).result().se.reshape(shape) ** 2
        given, trial = (
            np.hstack([x, x**2, *(term(x) for term in fitted.terms)])
            for x in (fitted.standardise(encoded[thinned(len(encoded))]), fitted.sample.x)
        )
    weights = fitted.sample.design.w
    gap = given.mean(axis=0) - np.average(trial, axis=0, weights=weights)
    distance = gap @ np.linalg.lstsq(np.cov(trial.T, aweights=weights), gap, None)[0]
    excess = np.maximum(np.mean(errors**2, axis=0) - of_average, 0)
    return np.sqrt(of_average + min(distance, 1) * excess)


def _warn_of_conventions(fitted: FitResult) -> None:
    basis = fitted.study.basis
    if isinstance(basis, Arms):
        ordered = sorted(basis.labels, key=lambda label: (isinstance(label, str), label))
        if list(basis.labels) != ordered:
            warn(
                f"the arms are {list(basis.labels)}, control first, but EconML's scorers and "
                f"validators sort them, and take {ordered[0]!r} as the control. For those, code "
                "the arms 0, 1, ... with the control first",
                DataWarning,
            )
    if fitted.sign < 0:
        warn(
            "higher_is_better is False, but effects keep the outcome's sign, and EconML's policy "
            "trees and uplift curves take higher as better: they would pick the worst treatment. "
            "For those, fit -Y with higher_is_better=True",
            DataWarning,
        )


class SingleIndexCate(_BaseCateEstimator, BaseEstimator):
    """An estimator that EconML's validators, scorers and interpreters accept.

    Outputs have EconML's shapes: a Y of shape (n, 1) adds an outcome axis, and arms add an axis of
    length arms - 1. As in EconML, the treatment's columns are the arms' indicators, or the dose's
    powers.

    Parameters
    ----------
    estimator : SingleIndexEffect or MultiIndexEffect, optional
        The settings, by default a SingleIndexEffect's. It is cloned.

    Attributes
    ----------
    model_ : estimator
        The fitted model, for sitr's own summaries and inference.

    Examples
    --------
    >>> from sitr.datasets import simulate
    >>> trial = simulate("sim3", 600, random_state=0)
    >>> cate = SingleIndexCate().fit(trial.y, trial.treatment, X=trial.X, propensity=0.5)
    >>> cate.effect([[1.0, 0.0]], T0=0, T1=1).round(), cate.const_marginal_effect(trial.X).shape
    (array([2.]), (600, 1))
    """

    def __init__(self, estimator: EffectEstimator | None = None):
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
        event: Any = None,
        received: Any = None,
        competing: Any = None,
        earlier: Any = None,
        frequency: Any = None,
        inference: Any = "auto",
    ) -> Self:
        """Fit to outcome Y and treatment T. The other arguments are `SingleIndexEffect.fit`'s."""
        arguments = dict(locals())
        _require_covariates(X, W)
        if inference not in ("auto", None):
            raise ValueError(f"inference must be 'auto' or None; got {inference!r}")
        model = SingleIndexEffect() if self.estimator is None else clone(self.estimator)
        # A subclass's `fit` may take only these four, so the rest are passed only if given.
        design = {
            name: arguments[name] for name in ("propensity", "strata", "sample_weight", "groups")
        }
        if isinstance(model.scale, str) and model.scale == "ratio":
            raise ValueError("EconML's effects are differences; scale='ratio' is not supported")
        self.model_ = model.fit(
            X, Y, T, **design, **given_columns(arguments, (*COLUMNS, "frequency"))
        )
        sources = self._fitted.policy.encoding.sources
        self._set_input_names(Y, T, None)
        named = self._fitted.policy.encoding.named
        self._input_names["feature_names"] = [s.name if named else s.name.upper() for s in sources]
        basis, self._d_y, self._d_t = self._fitted.study.basis, np.shape(Y)[1:], np.shape(T)[1:]
        name = self._input_names["treatment_names"][0]
        if isinstance(basis, Arms):
            names = [f"{name}_{label}" for label in basis.labels[1:]]
        else:
            names = [name, *(f"{name}^{k}" for k in range(2, basis.k + 1))]
        self._input_names["treatment_names"] = names
        if isinstance(basis, Arms) or basis.k > 1:
            self._d_t = (basis.k,)
        _warn_of_conventions(self._fitted)
        return self

    @property
    def _fitted(self) -> FitResult:
        check_is_fitted(self, "model_")
        return fitted_state(self.model_)

    def _encode(self, X: Any) -> Array:
        _require_covariates(X)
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
        check_same_rows(X=X, T0=T0, T1=T1)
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
        check_same_rows(X=X, T=T)
        encoded = self._encode(X)
        doses = np.broadcast_to(np.ravel(np.asarray(T, float)), len(encoded))
        powers = np.vander(doses, basis.k, increasing=True) * np.arange(1, basis.k + 1)
        return encoded, (powers @ basis.to_link().T)[:, None], self._d_y

    def _estimate(self, encoded: Array, contrasts: Array, shape: tuple[int, ...]) -> Array:
        with using(self._fitted.backend, 1):
            curves = self._fitted.policy.curves(encoded)
        return row_dot(contrasts, curves[:, None]).reshape(-1, *shape)

    def _interval(
        self,
        encoded: Array,
        contrasts: Array,
        shape: tuple[int, ...],
        alpha: float,
        of_effects: bool = False,
    ) -> tuple[Array, Array]:
        check_level(1 - alpha)
        return self._results(encoded, contrasts, shape, of_effects).conf_int(alpha)

    def _results(
        self, encoded: Array, contrasts: Array, shape: tuple[int, ...], of_effects: bool = False
    ) -> Intervals:
        """Effects are clipped to their possible range. A dose's coefficients and slopes are not."""
        fitted, by_column = self._fitted, len(shape) > len(self._d_y)
        warn_if_misfit(fitted)
        with using(fitted.backend, 1):
            spread = fitted.uncertainty.spread(fitted.standardise(encoded), contrasts)
        bounded = of_effects or isinstance(fitted.study.basis, Arms)
        return Intervals(
            self._estimate(encoded, contrasts, shape),
            [values.reshape(-1, *shape) for values in spread],
            fitted.policy.bound if bounded else np.inf,
            partial(_of_mean, fitted, encoded, contrasts, shape),
            d_t=contrasts.shape[1] if by_column else None,
            feature_names=self.cate_feature_names(),
            output_names=self.cate_output_names(),
            treatment_names=self.cate_treatment_names() if by_column else None,
        )

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the effect of T1 against T0: by default the second arm or dose 1, and control.

        EconML's `DRTester` passes both, and fails if the effect is constant. So where both are
        given, a constant effect is perturbed by up to a billionth of its size, along the index that
        was fitted but not selected.
        """
        fitted, (encoded, contrasts, shape) = self._fitted, self._between(X, T0, T1)
        effect = self._estimate(encoded, contrasts, shape)
        if T0 is not None and T1 is not None and fitted.form == "constant":
            index = np.tanh(fitted.standardise(encoded) @ fitted.index.direction)
            effect = effect + _NUDGE * np.abs(effect) * index.reshape(effect.shape)
        return fitted.policy.bounded(effect)

    def effect_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `effect`."""
        return self._interval(*self._between(X, T0, T1), alpha, of_effects=True)

    def effect_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return `effect` with standard errors, as EconML's InferenceResults."""
        return self._results(*self._between(X, T0, T1), of_effects=True)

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
        """Return `const_marginal_ate` with its standard error."""
        return self.const_marginal_effect_inference(X).population_summary()

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Any:
        """Return (lower, upper) limits for `const_marginal_ate`."""
        return self.const_marginal_ate_inference(X).conf_int_mean(alpha=alpha)

    def marginal_effect(self, T: Any, X: Any = None) -> Array:
        """Return the outcome's slope in a dose at T; for arms, `const_marginal_effect`."""
        return self._estimate(*self._slope(T, X))

    def marginal_effect_interval(
        self, T: Any, X: Any = None, *, alpha: float = 0.05
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for `marginal_effect`."""
        return self._interval(*self._slope(T, X), alpha)

    def marginal_effect_inference(self, T: Any, X: Any = None) -> Any:
        """Return `marginal_effect` with standard errors, as EconML's InferenceResults."""
        return self._results(*self._slope(T, X))

    def marginal_ate_inference(self, T: Any, X: Any = None) -> Any:
        """Return the mean of `marginal_effect` over X, with its standard error."""
        return self.marginal_effect_inference(T, X).population_summary()

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Any:
        """Return (lower, upper) limits for `marginal_ate`."""
        return self.marginal_ate_inference(T, X).conf_int_mean(alpha=alpha)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Array:
        """Return the mean of `effect` over X."""
        return self.effect(X, T0=T0, T1=T1).mean(axis=0)

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        """Return `ate` with its standard error."""
        return self.effect_inference(X, T0=T0, T1=T1).population_summary()

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Any:
        """Return (lower, upper) limits for `ate`."""
        return self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)

    def score(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        *,
        propensity: Any = None,
        strata: Any = None,
        event: Any = None,
        received: Any = None,
        competing: Any = None,
        earlier: Any = None,
        frequency: Any = None,
    ) -> float:
        """Return the mean squared residual on these data. As in EconML, lower is better.

        The outcome model is cross-fitted on them, and is the same for every model that is scored.
        """
        _require_covariates(X, W)
        raw = RawTrial.of({**locals(), "y": Y, "treatment": T}, COLUMNS)
        with self._fitted.running():
            return Rollout.of(self._fitted, raw).squared_error()

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: Any = None,
        treatment_names: Any = None,
        output_names: Any = None,
        background_samples: int | None = 100,
    ) -> dict[str, dict[str, Any]]:
        """Return SHAP's explanations of `const_marginal_effect`, by outcome and treatment."""
        encoding, table = self._fitted.policy.encoding, self._fitted.policy.encoding.read(X)
        # SHAP mixes rows as numbers, so it is given each level's position.
        levels = [column.levels for column in table.columns]
        numbers = np.column_stack([np.where(c.missing, np.nan, c.values) for c in table.columns])

        def effect(mixed: Array) -> Array:
            columns = (
                Column(v) if known is None else Column(np.nan_to_num(v, nan=-1).astype(int), known)
                for v, known in zip(np.transpose(mixed), levels, strict=True)
            )
            encoded = encoding.encode(Table(table.names, True, tuple(columns)))
            return self._fitted.policy.curves(encoded) @ self._fitted.study.basis.to_link()

        with warnings.catch_warnings(), using(self._fitted.backend, 1):
            # SHAP's mixed rows are not real patients, so extrapolation in them is no fault.
            warnings.simplefilter("ignore", ExtrapolationWarning)
            return _shap._shap_explain_cme(
                effect,
                numbers,
                self._d_t,
                self._d_y,
                feature_names=feature_names,
                treatment_names=treatment_names,
                output_names=output_names,
                input_names=self._input_names,
                background_samples=background_samples,
            )

    @property
    def dowhy(self) -> NoReturn:
        """Not available."""
        raise _Unavailable(
            "DoWhy's wrapper adjusts an observational study for confounders W, and sitr analyses a "
            "randomized trial by its known design. Use policy_value and permutation_test on model_"
        )
