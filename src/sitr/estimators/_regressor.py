"""SingleIndexRegressor: the same machinery with a treatment of 1 for everyone, and no baseline."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._base import BaseEstimator, RegressorMixin
from sitr.estimators._options import shared_settings
from sitr.exceptions import ConvergenceWarning
from sitr.fitting._cores import running
from sitr.fitting._fit import fit_working
from sitr.learners._settings import Settings
from sitr.nuisance._baseline import OutcomeModel
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._fitted import Working
from sitr.smoothing._engine import using
from sitr.trial._arguments import read_weights
from sitr.trial._origin import Origin
from sitr.trial._trial import Trial
from sitr.trial.design._design import Design
from sitr.trial.design._randomization import Randomization
from sitr.trial.tables._covariates import prepare_covariates
from sitr.trial.tables._outliers import EVERYWHERE, find_outliers, warn_of_table
from sitr.trial.tables._tables import read_table

_LEAST_ROWS = 10  # two in each fold
_FEW_POINTS = 20  # distinct ones, among which any direction fits
_EVERYONE = Randomization(np.zeros((1, 1)), np.ones((1, 1, 1)), stated=True)


class SingleIndexRegressor(RegressorMixin, BaseEstimator):
    """Regression of the form E(y | X) = g(X @ coef), with g unknown and smooth.

    Parameters
    ----------
    regularize, bandwidth, kernel, backend, n_jobs, random_state
        As for `SingleIndexEffect`.

    Attributes
    ----------
    coef_ : (p,) array
        Of unit length on standardised covariates. All 0 where the data allow only a mean.
        The weight of any indicator of a column's outliers is part of that length, but is not shown.
    converged_ : bool

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 3))
    >>> model = SingleIndexRegressor().fit(X, np.sin(X[:, 0] + X[:, 1]))
    >>> print(model.predict([[0.5, 0.5, 0]]).round(1))
    [0.8]
    """

    def __init__(
        self,
        regularize: bool = True,
        bandwidth: float | str = "cv",
        kernel: str = "biweight",
        backend: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ):
        self.regularize = regularize
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to numeric X (n, p) and y, (n,) or (n, 1). Only the weights' ratios matter."""
        settings = shared_settings(self.regularize, self.bandwidth, self.kernel, self.random_state)
        with running(self.backend, self.n_jobs):
            return self._fit_checked(X, y, sample_weight, settings)

    def _fit_checked(self, X: Any, y: Any, sample_weight: Any, settings: Settings) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        X = _dense(X)
        weights = read_weights(sample_weight, len(y))
        rows = np.ones(len(y), bool) if weights is None else weights > 0
        if weights is not None:
            X, y, weights = X[rows], y[rows], weights[rows]
            weights = weights / weights.mean()
        self._mean = float(np.average(y, weights=weights))
        centred = y.astype(float) - self._mean
        self._mean_se = np.linalg.norm(centred * (1 if weights is None else weights)) / len(y)
        self._effect: EffectModel | None = None
        self.coef_, self.converged_ = np.zeros(X.shape[1]), True
        if not _supports_an_index(X, centred):
            return self

        outliers = find_outliers(table := read_table(X))
        covariates = prepare_covariates(table, weights, outliers if settings.regularize else {})
        warn_of_table(
            table,
            outliers,
            EVERYWHERE if settings.regularize else None,
            Origin.of(rows, None, 0).row,
        )
        trial = Trial(
            x=covariates.x,
            centre=covariates.centre,
            scale=covariates.scale,
            correlation=covariates.correlation,
            y=centred,
            centred=np.ones((len(y), 1)),
            arm=np.zeros(len(y), np.uint8),
            design=Design(len(y), _EVERYONE, weights),
            has_baseline=False,
        )
        fit = fit_working(Working(Rows(trial, settings.seed), OutcomeModel), settings)
        self._effect, self._uncertainty = fit.effect, fit.combined.uncertainty()
        self._encoding = covariates.encoding
        self._centre, self._scale = trial.centre, trial.scale
        coefs = fit.direction / trial.scale / np.linalg.norm(fit.direction)
        for feature, coef in zip(covariates.encoding.features, coefs, strict=True):
            if feature.kind == "number":
                self.coef_[feature.source] = coef
        self.converged_ = bool(fit.index.solution.converged[0])
        if not fit.index.solution.converged[0]:
            warn(
                f"the index did not converge in {fit.index.solution.n_iter} steps",
                ConvergenceWarning,
            )
        return self

    def _predict(self, X: Any, stderr: bool) -> Array:
        check_is_fitted(self)
        X = _dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False))
        if self._effect is None:
            return np.full(len(X), self._mean_se if stderr else self._mean)
        x = (self._encoding.transform(X) - self._centre) / self._scale
        with using(self.backend, 1):
            estimate = self._effect(x)
            if not stderr:
                return self._mean + estimate[:, 0]
            return self._uncertainty.error(x, np.ones((len(x), 1, 1)), estimate)[:, 0]

    def predict(self, X: Any) -> Array:
        """Return the estimated mean of y, (m,)."""
        return self._predict(X, stderr=False)

    def prediction_stderr(self, X: Any) -> Array:
        """Return the standard error of `predict`, (m,), with an allowance for its bias."""
        return self._predict(X, stderr=True)


def _dense(X: Any) -> Array:
    return X if isinstance(X, np.ndarray) else np.asarray(read_table(X).matrix)


def _supports_an_index(X: Array, y: Array) -> bool:
    """Whether anything varies, on enough distinct points to tell a direction from chance."""
    n, p = X.shape
    if n < _LEAST_ROWS or np.ptp(y) == 0 or not np.ptp(X, axis=0).any():
        return False
    few = min(p, _FEW_POINTS)
    return len(np.unique(y)) > few or len(np.unique(np.column_stack([X, y]), axis=0)) > few
