"""What the two estimators of an effect share."""

import os
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sitr._checks import check_level
from sitr._extras import import_extra
from sitr._progress import has_console, show_passes, show_stages
from sitr._typing import Array
from sitr.estimators._fit_checks import warn_if_misfit, warn_if_unsure
from sitr.estimators._fitted import Fitted
from sitr.estimators._forms import IndexFitted, SumFitted
from sitr.estimators._options import check_flag, make_engine, with_baseline, working
from sitr.estimators._score import Rollout, value_without_routing
from sitr.estimators._summary import Summary
from sitr.index._settings import Settings
from sitr.nuisance._outcomes import Prepared
from sitr.rules._file import save
from sitr.rules._rule import Policy, Rule, policy_of
from sitr.selection._fit import STAGES, select_effect
from sitr.selection._scoring import Choice, by_scoring
from sitr.smoothing._engine import Engine
from sitr.trial._assemble import RawTrial, Study, assemble_study
from sitr.trial._basis import learn_basis
from sitr.trial._columns import check_same_rows
from sitr.trial._measure import Measure
from sitr.trial._trial import Trial


class EffectEstimator(BaseEstimator):
    """A subclass sets the parameters that are declared here, and says how to select an effect."""

    baseline: Any
    control: Any
    dose_degree: int | None
    dose_range: tuple[float, float] | None
    higher_is_better: bool
    backend: str | None
    n_jobs: int | None
    verbose: bool
    scale: str
    horizon: float | None
    target: str
    _STAGES: ClassVar[tuple[str, ...]] = STAGES
    _BY_TERMS: ClassVar[bool] = False

    # The design goes wherever scikit-learn routes metadata, without being asked for.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("treatment", "propensity", "strata", "groups", "event", "exposure"), True
    )
    __metadata_request__score: ClassVar = dict.fromkeys(
        ("treatment", "propensity", "strata", "event", "exposure"), True
    )

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _suited(self, settings: Settings, study: Study) -> Settings:
        """Check the settings against the trial, and add what depends on it."""
        return settings

    def _choose(
        self, trial: Trial, settings: Settings, engine: Engine, stage: Callable[[str], object]
    ) -> Choice:
        return Choice(select_effect(trial, settings, engine, stage))

    def _describe(self, fitted: Fitted) -> None:
        """Set the attributes that only this estimator has."""
        raise NotImplementedError

    def _select(
        self, study: Study, settings: Settings, engine: Engine, stage: Callable[[str], object]
    ) -> Fitted:
        self._say(f"fitting {study.trial.size} rows and {study.trial.p} encoded columns")
        outcome, learner, fixed = study.outcome, settings.learner, settings.fixed_baseline
        settings = replace(
            settings, to_link=study.basis.to_link(), is_ratio=outcome.measure.is_ratio
        )
        choose = partial(
            self._choose, settings=self._suited(settings, study), engine=engine, stage=stage
        )
        prepared = Prepared.of(study.trial, outcome, settings.seed, learner, fixed, engine)
        plan, ratios = prepared.plan, prepared.ratios
        choice = choose(plan.trial) if ratios is None else by_scoring(plan, ratios, choose)
        sign, study = 1 if self.higher_is_better else -1, replace(study, trial=plan.trial)
        shared = study, prepared, choice.single, sign, self.backend, self.n_jobs, self._BY_TERMS
        return IndexFitted(*shared) if choice.terms is None else SumFitted(*shared, choice.terms)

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
        event: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Fit the model to a randomized trial.

        Parameters
        ----------
        X : (n, q) array or dataframe
            Covariates measured before randomization. Text and missing values are allowed.
        y, treatment : (n,) arrays
            The outcome, and each patient's arm or dose. A time to an event may be a structured
            array, as scikit-survival makes it.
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
        event : (n,) array, optional
            Makes y a time, and says whether it is of an event (1, true, yes, or the larger of two
            numbers) or of censoring. It needs `horizon`.
        exposure : (n,) array, optional
            For scale="ratio": the time at risk, or the like, over which y was counted.
        """
        settings, engine, measure = self._checked()
        raw = RawTrial(X, y, treatment, propensity, strata, sample_weight, groups, event, exposure)
        known = self.baseline if settings.fixed_baseline else None
        with working(self.n_jobs), show_stages(self._STAGES) as stage:
            basis = partial(learn_basis, self.control, self.dose_degree, self.dose_range)
            study = assemble_study(raw, basis, known, measure)
            fitted = self._select(study, settings, engine, stage)
        return self._keep(fitted, engine)

    def fit_partitions(
        self,
        table: Any,
        outcome: Hashable = "y",
        treatment: Hashable = "arm",
        covariates: Sequence[Hashable] | None = None,
        propensity: Any = None,
        strata: Hashable | None = None,
        sample_weight: Hashable | None = None,
    ) -> Self:
        """Fit the model to a trial that is larger than memory, by passes over its partitions.

        It runs on Dask's current scheduler: threads, unless a `distributed` client was started.

        Parameters
        ----------
        table : dask.dataframe.DataFrame
        outcome, treatment : column names
        covariates : list of column names
            Measured before randomization. Text and missing values are allowed.
        propensity : optional
            For two arms, a number or a column's name: the chance of the non-control arm. For any
            number, a dict from label to a number or a name, or a function of a partition's
            covariates, as for `fit`. By default the observed shares, within any strata.
        strata, sample_weight : column names, optional

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, sitr
        >>> trial = sitr.datasets.simulate("sim2", 1000, random_state=0)
        >>> frame = pd.DataFrame(trial.X, columns=["a", "b", "c"])
        >>> table = dd.from_pandas(frame.assign(y=trial.y, arm=trial.treatment), npartitions=4)
        >>> sitr.SingleIndexEffect().fit_partitions(table, covariates=["a", "b", "c"]).form_
        'flexible'
        """
        settings, engine, measure = self._checked()
        self._require_sums(settings)
        import_extra("dask.dataframe", "dask")
        partitions = import_module("sitr.partitions._assemble")
        known = self.baseline if settings.fixed_baseline else None
        roles = partitions.Roles(
            outcome, treatment, covariates, propensity, strata, sample_weight, known, measure
        )
        with (
            working(self.n_jobs),
            show_passes(("reading", *self._STAGES, "judging"), self._say) as (stage, count),
        ):

            def fit(study: Study) -> Fitted:
                fitted = self._select(study, settings, engine, stage)
                assert isinstance(fitted, IndexFitted)
                stage("judging")
                fitted.finish()
                return fitted

            fitted = partitions.fit_table(table, roles, self.control, settings.seed, count, fit)
        return self._keep(fitted, engine)

    def _require_sums(self, settings: Settings) -> None:
        """Refuse what cannot be fitted from sums over partitions."""
        refused = {
            "MultiIndexEffect": self._BY_TERMS,
            "a dose": self.dose_degree is not None or self.dose_range is not None,
            "a time to an event": self.horizon is not None or self.target != "mean_time",
            "regularize=False": not settings.regularize,
            f"method={settings.method!r}": settings.method != "efficient",
        }
        if what := next((name for name, asked in refused.items() if asked), None):
            raise ValueError(
                f"{what} needs every row in memory, so fit_partitions cannot give it. Use fit"
            )

    def _checked(self) -> tuple[Settings, Engine, Measure]:
        settings = with_baseline(self._settings(), self.baseline)
        engine = make_engine(self.backend, self.n_jobs)
        check_flag(self.higher_is_better, "higher_is_better")
        return settings, engine, Measure.checked(self.scale, self.horizon, self.target)

    def _keep(self, fitted: Fitted, engine: Engine) -> Self:
        with working(self.n_jobs):
            self._describe(fitted)
            self._fitted, self.arms_, self.form_ = fitted, Rule(fitted.policy).arms_, fitted.form
        encoding = fitted.study.covariates.encoding
        self.n_features_in_ = len(encoding.sources)
        self.__dict__.pop("feature_names_in_", None)
        if encoding.named:
            self.feature_names_in_ = np.array([s.name for s in encoding.sources], dtype=object)
        article = "an" if fitted.form == "additive" else "a"
        self._say(f"fitted {article} {fitted.form} effect, on the {engine.backend} backend")
        warn_if_unsure(fitted)
        return self

    def _rule(self) -> Rule:
        return Rule(fitted_state(self).policy)

    def _say(self, message: str) -> None:
        if self.verbose and has_console():
            print(f"sitr: {message}", file=sys.stderr)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the encoded columns, (p,). `input_features` is ignored."""
        return self._rule().get_feature_names_out()

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the effect against control, in the outcome's own units and sign, or as a ratio.

        The shape is (m,) for two arms and (m, arms - 1) for more. For a dose it is (m,), the effect
        of `dose`, a number or (m,), against dose 0.
        """
        return self._rule().effect(X, dose)

    def effect_interval(
        self, X: Any, level: float = 0.95, dose: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return pointwise (lower, upper) limits, each shaped as `effect`.

        They allow for the uncertainty of both the curves and the coefficients. Where
        `specification_test` rejects, a `FitWarning` says what they are still good for.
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
        On the ratio scale it is set against the absolute effect, from `expected_outcome`.
        """
        return Rule(fitted_state(self).policy_for(cost is not None)).recommend(X, cost)

    def expected_outcome(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return each patient's mean outcome under each arm, (m, arms), or under `dose`, (m,).

        It is within the outcome's range: a risk, a rate for one unit of exposure, or the target of
        a time to an event. Arms differ by `effect`. The level comes from the built-in baseline.
        """
        return Rule(fitted_state(self).whole_policy).expected_outcome(X, dose)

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
        event: Any = None,
        exposure: Any = None,
    ) -> float:
        """Return the mean outcome under the rule on these data, negated if lower is better.

        The estimate is doubly robust. On the training data it is optimistic: see `policy_value`.
        """
        raw = RawTrial(X, y, treatment, propensity, strata, sample_weight, None, event, exposure)
        fitted = fitted_state(self)
        if treatment is None:
            return fitted.sign * value_without_routing(fitted)
        return fitted.sign * Rollout.of(fitted, raw).doubly_robust()

    def summary(self) -> Summary:
        """Return the findings, which print as text and render as HTML in a notebook."""
        return Summary(fitted_state(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON, for `sitr.load`. It holds no patient's row."""
        save(fitted_state(self).whole_policy, path)


def fitted_state(model: Any) -> Fitted:
    if not isinstance(model, EffectEstimator):
        raise TypeError(
            "model must be a fitted SingleIndexEffect or MultiIndexEffect; "
            f"got {type(model).__name__}"
        )
    check_is_fitted(model)
    return model._fitted


def require_rows(fitted: Fitted, question: str) -> None:
    if fitted.study.partitioned:
        raise ValueError(
            f"{question} needs every row in memory, which a model from fit_partitions does not "
            "have. Use fit, on a sample of the table if need be"
        )


def rows_state(model: Any, question: str) -> Fitted:
    """Return the state of a model that holds all of its trial's rows."""
    require_rows(fitted := fitted_state(model), question)
    return fitted


def policy_in(model: Any, absolute: bool) -> Policy:
    """Return the rule of a fitted model or a loaded `Rule`. See `Fitted.policy_for`."""
    if isinstance(model, Rule):
        return policy_of(model)
    if not isinstance(model, EffectEstimator):
        raise TypeError(
            "expected a fitted SingleIndexEffect or MultiIndexEffect, or a rule from sitr.load; "
            f"got {type(model).__name__}"
        )
    return fitted_state(model).policy_for(absolute)


def index_state(model: Any, question: str) -> IndexFitted:
    """Return the state of a model that has one index whatever its data."""
    fitted = fitted_state(model)
    if fitted.by_terms or not isinstance(fitted, IndexFitted):
        raise TypeError(
            f"{question} is about one index, so it needs a SingleIndexEffect. For a "
            "MultiIndexEffect, see terms_, effect_interval, heterogeneity_test and plot.terms"
        )
    return fitted
