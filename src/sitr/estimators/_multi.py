"""MultiIndexEffect."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._options import read_seed
from sitr.estimators._terms import describe_terms
from sitr.fitting._result import FitResult
from sitr.learners._settings import Settings
from sitr.trial._basis import Arms
from sitr.trial.tables._columns import check_same_rows

_OF_ONE_INDEX = ("index", "link", "coef_", "coef_se_", "conf_int", "bandwidth_", "shrinkage_")


class MultiIndexEffect(EffectEstimator):
    """Estimate who benefits from which treatment, as an average plus a few terms.

    A term is a curve in a sparse index, a curve or a step in one covariate, or a product of two.
    The estimate is a posterior mean, so a term with little evidence is shrunk toward 0 or dropped.
    A term is no proof of heterogeneity: `heterogeneity_test` tests that.

    Parameters
    ----------
    baseline, control, dose_degree, dose_range, higher_is_better
    backend, n_jobs, random_state, verbose, scale, horizon, target, missing_outcomes
        As for `SingleIndexEffect`.

    Attributes
    ----------
    terms_ : list of EffectTerm
        The largest first, each with its `name`, `kind`, `covariates`, `share`, `chance` and
        `coef`. It is empty for a constant effect.
    form_ : {"constant", "linear", "flexible", "additive"}
        The middle two are the paper's one index, where that is as likely as any sum of terms.
    arms_ : array or None
        The labels, control first. None for a dose.
    n_features_in_ : int
    feature_names_in_ : array
        Where X was a dataframe.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> X, z = rng.normal(size=(2000, 4)), rng.integers(2, size=2000)
    >>> y = z * (X[:, 0] + (X[:, 2] > 0.5)) + rng.normal(size=2000)
    >>> [term.name for term in MultiIndexEffect().fit(X, y, z).terms_]
    ['line in x0', 'step in x2']
    """

    def __init__(
        self,
        *,
        baseline: Any = "auto",
        control: Any = None,
        dose_degree: int | None = None,
        dose_range: tuple[float, float] | None = None,
        higher_is_better: bool = True,
        backend: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        scale: str = "difference",
        horizon: float | None = None,
        target: str = "mean_time",
        missing_outcomes: str = "raise",
    ):
        self.baseline = baseline
        self.control = control
        self.dose_degree = dose_degree
        self.dose_range = dose_range
        self.higher_is_better = higher_is_better
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self._set_options(
            scale=scale, horizon=horizon, target=target, missing_outcomes=missing_outcomes
        )

    if not TYPE_CHECKING:  # To a type checker, __getattr__ would make every name a valid one.

        def __getattr__(self, name: str) -> NoReturn:
            hint = ", since it need not have one index. See terms_, or use SingleIndexEffect"
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}"
                + hint * (name in _OF_ONE_INDEX)
            )

    def _settings(self) -> Settings:
        return Settings(seed=read_seed(self.random_state), one_index=False)

    def _describe(self, fitted: FitResult) -> None:
        self.terms_ = describe_terms(fitted)

    def effect_terms(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return each of `terms_` for each patient. They sum to `effect` less its average.

        The shape is (m, terms) for two arms, and (m, terms, arms - 1) for more. For a dose it is
        (m, terms) given `dose`, and otherwise (m, terms, K): the coefficients of its powers. On the
        ratio scale they are terms of the log ratio.
        """
        check_same_rows(X=X, dose=dose)
        fitted = fitted_state(self)
        policy, encoded = fitted.policy, fitted.policy.encoded(X)
        x = fitted.standardise(encoded)
        terms = np.empty((len(x), len(fitted.terms), policy.basis.k))
        with self._on_backend():
            curves = policy.curves(encoded)
            for j, term in enumerate(fitted.terms):
                terms[:, j] = term(x)
        if dose is None and not isinstance(policy.basis, Arms):
            terms = terms @ policy.basis.to_link()
        else:
            contrasts = policy.contrasts(len(x), dose)
            terms = row_dot(terms[:, :, None], contrasts[:, None])
            if policy.bound < np.inf:  # If the effect is clipped to its range, so are its terms.
                effect = policy.bounded(row_dot(curves[:, None], contrasts))
                excess = terms.sum(axis=1) + contrasts @ fitted.effect.average - effect
                terms -= (
                    excess[:, None] * np.abs(terms) / (np.abs(terms).sum(1, keepdims=True) + TINY)
                )
        return terms[:, :, 0] if terms.shape[2] == 1 else terms
