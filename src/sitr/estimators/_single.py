"""SingleIndexEffect."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._checks import check_choice, check_level
from sitr._typing import Array
from sitr.estimators._access import index_state
from sitr.estimators._estimator import EffectEstimator
from sitr.estimators._fit_checks import find_anchor, require_support
from sitr.estimators._options import shared_settings
from sitr.fitting._result import FitResult
from sitr.learners._settings import Settings
from sitr.learners.index._equations import EQUATIONS
from sitr.trial._assemble import Study


class SingleIndexEffect(EffectEstimator):
    """Estimate who benefits from which treatment, in the model Y = f(X) + T'g(X @ coef) + noise.

    Parameters
    ----------
    method : {"efficient", "u_only", "g_only", "least_squares"}
        The paper's Methods I to IV. With II to IV, or a given `bandwidth`, the paper's index is
        averaged only with a constant effect, and no sum of terms is fitted.
    baseline : "auto", scikit-learn regressor or classifier, function of X, or None
        The outcome model, or working baseline f*. "auto" and learners are cross-fitted; None is
        f* = 0. A `FrozenEstimator` is a prognostic model that was fitted elsewhere, and is given X
        as it is.
    regularize : bool
        Average a constant effect, sums of terms and the paper's index by their evidence, and report
        the closest function of one index. False gives the plain root of the estimating equation.
    bandwidth : "cv" or float
        The window's half-width, in standard deviations of the index.
    kernel : {"biweight", "epanechnikov", "triweight"}
    anchor : int or str, optional
        A column, by position in X or by name, whose coefficient is fixed at 1. By default the
        coefficients of the standardised covariates have unit length.
    control : label, optional
        The reference arm. By default the first in sorted or categorical order.
    dose_degree : int, optional
        Makes the treatment a dose, with a polynomial effect of this degree.
    dose_range : (float, float), optional
        The doses that may be recommended. By default the observed range.
    higher_is_better : bool
    backend : {"cpp", "cython", "numpy"}, optional
    n_jobs : int, optional
        Threads. By default one for each core. The count never changes a result.
    random_state : int, numpy.random.Generator or None
        Seeds the folds and the search.
    verbose : bool
        Report the start and the end on standard error. A slow fit's stages show on any terminal.
    g_star, h_star : function of the index, optional
        For "u_only": working values of g and its slope, (m,) or (m, K). By default 0 and 1.
    u_star : function of the index, optional
        For "g_only": the working centring of the encoded columns, (m, p), or (m, p - 1) without
        the anchor's. By default 0.
    scale : {"difference", "ratio", "rank"}
        "ratio" gives risk ratios, rate ratios or ratios of means, for arms. `link` is then the log.
        "rank" gives differences in the outcome's rank, from 0 to 1, for ordered grades or a heavy
        tail. With two arms, their average is the Mann-Whitney probability minus a half.
    horizon : float or duration, optional
        For a time to an event: the time up to which arms are compared.
    target : {"mean_time", "survival", "risk"}
        What is compared at `horizon`: the restricted mean survival time (RMST), the survival
        probability, or the cumulative incidence. For the risk of a harm, set
        higher_is_better=False.
    missing_outcomes : {"raise", "drop", "weight"}
        "weight" allows NaN in y, and estimates the effects for all patients by AIPW. It assumes
        that outcomes are missing at random, given the covariates, the treatment and the design.
        "drop" leaves those patients out: a complete-case analysis.

    Attributes
    ----------
    coef_, coef_se_ : (p,) arrays
        The index's coefficients on the encoded columns, and their standard errors.
    arms_ : array or None
        The labels, control first. None for a dose.
    form_ : {"constant", "linear", "flexible"}
        The kind of effect that is reported. Only `heterogeneity_test` says that patients differ.
    shrinkage_ : float
        The share of the fitted variation that is reported, from 0 to 1.
    bandwidth_ : float
        In standard deviations of the index. It is that of the paper's index. Where the evidence
        favours other terms, the curve is a spline, and this and `kernel` serve only `coef_se_`
        and the resampling.
    converged_ : bool
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : array
        Where X was a dataframe.

    Examples
    --------
    >>> from sitr.datasets import simulate
    >>> trial = simulate("sim2", 1000, random_state=0)
    >>> model = SingleIndexEffect(anchor=0)
    >>> model = model.fit(trial.X, trial.y, trial.treatment, propensity=0.5)
    >>> model.coef_.round(), model.form_
    (array([ 1., -1.,  2.]), 'flexible')
    >>> model.recommend([[0.5, 0.5, 0.25], [0.5, 0.5, 0.75]])
    array([1, 0])
    """

    def __init__(
        self,
        method: str = "efficient",
        baseline: Any = "auto",
        regularize: bool = True,
        bandwidth: float | str = "cv",
        kernel: str = "biweight",
        anchor: int | str | None = None,
        control: Any = None,
        dose_degree: int | None = None,
        dose_range: tuple[float, float] | None = None,
        higher_is_better: bool = True,
        backend: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        *,
        g_star: Any = None,
        h_star: Any = None,
        u_star: Any = None,
        scale: str = "difference",
        horizon: float | None = None,
        target: str = "mean_time",
        missing_outcomes: str = "raise",
    ):
        self.method = method
        self.baseline = baseline
        self.regularize = regularize
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.anchor = anchor
        self.control = control
        self.dose_degree = dose_degree
        self.dose_range = dose_range
        self.higher_is_better = higher_is_better
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.g_star = g_star
        self.h_star = h_star
        self.u_star = u_star
        self._set_options(
            scale=scale, horizon=horizon, target=target, missing_outcomes=missing_outcomes
        )

    def _suited(self, settings: Settings, study: Study) -> Settings:
        require_support(study, settings)
        return replace(settings, anchor=find_anchor(self.anchor, study))

    def _describe(self, fitted: FitResult) -> None:
        fit = fitted.fit.index
        self.coef_, self.coef_se_ = fitted.policy.coef.copy(), fitted.index.coef_se.copy()
        self.shrinkage_, self.bandwidth_ = fitted.shrinkage, fit.solver.bandwidth
        self.converged_, self.n_iter_ = bool(fit.solution.converged[0]), fit.solution.n_iter

    def _settings(self) -> Settings:
        check_choice(self.method, "method", EQUATIONS)
        for name, method in (("g_star", "u_only"), ("h_star", "u_only"), ("u_star", "g_only")):
            value = getattr(self, name)
            if value is not None and not (callable(value) and self.method == method):
                raise ValueError(f"{name} must be a function of the index, with method={method!r}")
        return replace(
            shared_settings(self.regularize, self.bandwidth, self.kernel, self.random_state),
            method=self.method,
            g_star=self.g_star,
            h_star=self.h_star,
            u_star=self.u_star,
        )

    def conf_int(self, level: float = 0.95) -> Array:
        """Return Wald intervals for `coef_`, (p, 2)."""
        margin = index_state(self, "conf_int").index.coef_margin(check_level(level))
        return np.column_stack([self.coef_ - margin, self.coef_ + margin])

    def index(self, X: Any) -> Array:
        """Return each patient's index, the encoded columns times `coef_`, (m,)."""
        return self._rule().index(X)

    def link(self, t: ArrayLike) -> Array:
        """Return g_1..g_K at index values, (m, K). For a dose, g_k multiplies dose**k."""
        with self._on_backend():
            return self._rule().link(t)
