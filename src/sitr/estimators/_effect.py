"""SingleIndexEffect."""

import os
import sys
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sitr._checks import check_choice, check_level
from sitr._progress import has_console, show_stages
from sitr._typing import Array
from sitr.estimators._fit_checks import find_anchor, require_support, warn_if_misfit, warn_if_unsure
from sitr.estimators._fitted import Fitted
from sitr.estimators._options import check_flag, make_engine, shared_settings, working
from sitr.estimators._score import Rollout, value_without_routing
from sitr.estimators._summary import Summary
from sitr.index._equations import EQUATIONS
from sitr.index._settings import Settings
from sitr.rules._file import save
from sitr.rules._rule import Rule
from sitr.selection._fit import STAGES, select_effect
from sitr.trial._assemble import RawTrial, assemble_study
from sitr.trial._columns import check_same_rows


class SingleIndexEffect(BaseEstimator):
    """Estimate who benefits from which treatment, in the model Y = f(X) + T'g(X @ coef) + noise.

    Parameters
    ----------
    method : {"efficient", "u_only", "g_only", "least_squares"}
        The paper's Methods I to IV.
    baseline : "auto", scikit-learn regressor or classifier, function of X, or None
        The working baseline f*. "auto" and learners are cross-fitted; None is f* = 0.
    regularize : bool
        Select covariates, choose among a constant, linear and flexible effect, and shrink. False
        gives the plain root of the estimating equation.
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

    Attributes
    ----------
    coef_, coef_se_ : (p,) arrays
        The index's coefficients on the encoded columns, and their standard errors.
    arms_ : array or None
        The labels, control first. None for a dose.
    form_ : {"constant", "linear", "flexible"}
        The kind of effect that is reported.
    shrinkage_ : float
        The share of the fitted variation that is reported, from 0 to 1.
    bandwidth_ : float
        In standard deviations of the index. A linear form uses it only for its intervals.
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

    # The design goes wherever scikit-learn routes metadata, without being asked for.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("treatment", "propensity", "strata", "groups"), True
    )
    __metadata_request__score: ClassVar = dict.fromkeys(("treatment", "propensity", "strata"), True)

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

    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any,
        *,
        propensity: Any = None,
        strata: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit the model to a randomized trial.

        Parameters
        ----------
        X : (n, q) array or dataframe
            Covariates measured before randomization. Text and missing values are allowed.
        y, treatment : (n,) arrays
            The outcome, and each patient's arm or dose.
        propensity : optional
            The known randomization. For two arms, a number or an (n,) array: the chance of the
            non-control arm. For any number of arms, a dict from label to chance, an (n, arms)
            array in the order of `arms_`, or a function of X that returns one. For a dose, a frozen
            scipy distribution, whose parameters may be (n,) arrays, or an (n, 2K) array of
            E(Z^k | x). By default the observed shares or moments, within any strata.
        strata : (n,) array, optional
            The strata within which treatment was randomized.
        sample_weight : (n,) array, optional
            Sampling weights. Only their ratios matter.
        groups : (n,) array, optional
            Clusters, which folds, standard errors and resampling then respect.
        """
        settings, engine = self._settings(), make_engine(self.backend, self.n_jobs)
        sign = 1 if check_flag(self.higher_is_better, "higher_is_better") else -1
        raw = RawTrial(X, y, treatment, propensity, strata, sample_weight, groups)
        known = self.baseline if settings.fixed_baseline else None
        with working(self.n_jobs), show_stages(STAGES) as stage:
            study = assemble_study(raw, self.control, self.dose_degree, self.dose_range, known)
            require_support(study, settings)
            anchor, to_link = find_anchor(self.anchor, study), study.basis.to_link()
            settings = replace(settings, anchor=anchor, to_link=to_link)
            self._say(f"fitting {study.trial.n} rows and {study.trial.p} encoded columns")
            fit = select_effect(study.trial, settings, engine, stage)
            fitted = Fitted(study, fit, sign, self.backend, self.n_jobs)
            self.coef_, self.coef_se_ = fitted.policy.coef.copy(), fitted.coef_se.copy()
        self._fitted, self.arms_ = fitted, Rule(fitted.policy).arms_
        self.form_, self.shrinkage_ = fit.form, fit.shrinkage
        self.bandwidth_, encoding = fit.solver.bandwidth, study.covariates.encoding
        self.converged_, self.n_iter_ = bool(fit.solution.converged[0]), fit.solution.n_iter
        self.n_features_in_ = len(encoding.sources)
        self.__dict__.pop("feature_names_in_", None)
        if encoding.named:
            self.feature_names_in_ = np.array([s.name for s in encoding.sources], dtype=object)
        self._say(f"fitted a {fit.form} effect, on the {engine.backend} backend")
        warn_if_unsure(fitted)
        return self

    def _rule(self) -> Rule:
        return Rule(fitted_state(self).policy)

    def _say(self, message: str) -> None:
        if self.verbose and has_console():
            print(f"sitr: {message}", file=sys.stderr)

    def _settings(self) -> Settings:
        check_choice(self.method, "method", EQUATIONS)
        for name, method in (("g_star", "u_only"), ("h_star", "u_only"), ("u_star", "g_only")):
            value = getattr(self, name)
            if value is not None and not (callable(value) and self.method == method):
                raise ValueError(f"{name} must be a function of the index, with method={method!r}")
        baseline = self.baseline
        learner = baseline if hasattr(baseline, "fit") and hasattr(baseline, "predict") else None
        fixed = learner is None and (baseline is None or callable(baseline))
        if isinstance(baseline, type) or not (
            fixed or learner is not None or (isinstance(baseline, str) and baseline == "auto")
        ):
            raise ValueError(
                "baseline must be 'auto', an instance of a scikit-learn learner, a function "
                f"of X, or None; got {baseline!r}"
            )
        return replace(
            shared_settings(self.regularize, self.bandwidth, self.kernel, self.random_state),
            method=self.method,
            learner=learner,
            fixed_baseline=fixed,
            g_star=self.g_star,
            h_star=self.h_star,
            u_star=self.u_star,
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the encoded columns, (p,). `input_features` is ignored."""
        return self._rule().get_feature_names_out()

    def conf_int(self, level: float = 0.95) -> Array:
        """Return Wald intervals for `coef_`, (p, 2)."""
        margin = fitted_state(self).coef_margin(check_level(level))
        return np.column_stack([self.coef_ - margin, self.coef_ + margin])

    def index(self, X: Any) -> Array:
        """Return each patient's index, the encoded columns times `coef_`, (m,)."""
        return self._rule().index(X)

    def link(self, t: ArrayLike) -> Array:
        """Return g_1..g_K at index values, (m, K). For a dose, g_k multiplies dose**k."""
        return self._rule().link(t)

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the effect against control, in the outcome's own units and sign.

        The shape is (m,) for two arms and (m, arms - 1) for more. For a dose it is (m,), the effect
        of `dose`, a number or (m,), against dose 0.
        """
        return self._rule().effect(X, dose)

    def effect_interval(
        self, X: Any, level: float = 0.95, dose: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return pointwise (lower, upper) limits, each shaped as `effect`.

        They allow for the uncertainty of both the curve and the coefficients. Where
        `specification_test` rejects, they are for means along the index, with a `FitWarning`.
        """
        check_same_rows(X=X, dose=dose)
        fitted = fitted_state(self)
        policy, encoded = fitted.policy, fitted.policy.encoding.transform(X)
        contrasts = policy.contrasts(len(encoded), dose)
        lower, upper = fitted.limits(encoded, contrasts, check_level(level))
        warn_if_misfit(fitted)
        return policy.present(lower), policy.present(upper)

    def recommend(self, X: Any, cost: Any = None) -> Array:
        """Return each patient's best arm, or best dose within `dose_range`, (m,).

        `cost` is in the outcome's units. For arms it is a number, the cost of any arm over the
        control; a dict, Series or table by label; or an array with a column for each arm. For a
        dose it is the cost of one unit. For two arms or a dose it may be (m,), one a patient.
        """
        return self._rule().recommend(X, cost)

    def predict(self, X: Any) -> Array:
        """Return `recommend(X)`."""
        return self.recommend(X)

    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        *,
        strata: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the mean outcome under the rule on these data, negated if lower is better.

        The estimate is doubly robust. On the training data it is optimistic: see `policy_value`.
        """
        raw = RawTrial(X, y, treatment, propensity, strata, sample_weight)
        fitted = fitted_state(self)
        if treatment is None:
            return fitted.sign * value_without_routing(fitted)
        return fitted.sign * Rollout.of(fitted, raw).doubly_robust()

    def summary(self) -> Summary:
        """Return the findings, which print as text and render as HTML in a notebook."""
        return Summary(fitted_state(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON, for `sitr.load`. It holds no patient's row."""
        save(fitted_state(self).policy, path)


def fitted_state(model: Any) -> Fitted:
    if not isinstance(model, SingleIndexEffect):
        raise TypeError(f"model must be a fitted SingleIndexEffect; got {type(model).__name__}")
    check_is_fitted(model)
    return model._fitted
