"""What the two estimators of an effect share."""

import os
import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sitr._checks import check_level
from sitr._extras import import_extra
from sitr._progress import has_console, show_passes, show_stages
from sitr._typing import Array
from sitr.estimators._base import BaseEstimator
from sitr.estimators._design_checks import warn_of_design
from sitr.estimators._fit_checks import warn_if_misfit, warn_if_unsure
from sitr.estimators._options import (
    DEFAULTS,
    as_function,
    check_flag,
    outcome_options,
    with_baseline,
)
from sitr.estimators._score import Rollout, value_without_routing
from sitr.estimators._summary import Summary
from sitr.fitting._cores import running
from sitr.fitting._costed import priced_policy
from sitr.fitting._fit import STAGES, fit_effect
from sitr.fitting._result import FitResult
from sitr.learners._settings import Settings
from sitr.rows._rows import Rows
from sitr.rules._pricing import read_pricing
from sitr.rules._rule import ModelsRule, Rule
from sitr.scores._columns import COLUMNS
from sitr.scores._registry import choose_score
from sitr.scores._score import Score
from sitr.smoothing._engine import current_engine, using
from sitr.trial._arguments import RawTrial, given_columns
from sitr.trial._assemble import Study, assemble_study
from sitr.trial._basis import learn_basis
from sitr.trial.tables._columns import check_same_rows


class EffectEstimator(BaseEstimator):
    """A subclass sets the parameters that are declared here."""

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
    missing_outcomes: str
    random_state: Any

    arms_: Array | None
    form_: str
    n_features_in_: int
    feature_names_in_: Array

    # The design goes wherever scikit-learn routes metadata, without being asked for.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("treatment", "propensity", "strata", "sample_weight", "groups", "frequency", *COLUMNS),
        True,
    )
    __metadata_request__score: ClassVar = dict.fromkeys(
        ("treatment", "propensity", "strata", "sample_weight", "frequency", *COLUMNS), True
    )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.sparse = inputs.categorical = inputs.string = True
        tags.target_tags.required = True
        return tags

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _suited(self, settings: Settings, study: Study) -> Settings:
        """Check the settings against the trial, and add what depends on it."""
        return settings

    def _describe(self, fitted: FitResult) -> None:
        """Set the attributes that only this estimator has."""
        raise NotImplementedError

    def _fit_rows(
        self,
        study: Study,
        rows: Rows,
        score: Score,
        settings: Settings,
        stage: Callable[[str], object],
    ) -> FitResult:
        self._say(f"fitting {rows.size} rows and {rows.held.p} encoded columns")
        literal = settings.fixed_baseline and not settings.regularize and score.works_on_outcome
        settings = self._suited(
            replace(settings, to_link=study.basis.to_link(), literal=literal), study
        )
        fit = fit_effect(study, rows, score, settings, stage)
        sign = 1 if self.higher_is_better else -1
        options = self._options(score.reads())
        return FitResult(study, rows, score, *fit, sign, self.backend, self.n_jobs, options)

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
        received: Any = None,
        competing: Any = None,
        earlier: Any = None,
        frequency: Any = None,
    ) -> Self:
        """Fit the model to a randomized trial, or to data whose confounders are all in X.

        Parameters
        ----------
        X : (n, q) array or dataframe
            Covariates measured before randomization. Text, dates and missing values are allowed.
            With no columns, or None, there is only the average effect.
        y, treatment : (n,) arrays
            The outcome, and each patient's arm or dose. A time to an event may be a structured
            array, as scikit-survival makes it.
        propensity : optional
            The known randomization. For two arms, a number or an (n,) array: the propensity score,
            or probability of the non-control arm. For any number of arms, a dict from label to
            probability, an (n, arms) array in the order of `arms_`, or a function of X that
            returns one. For a dose, a scipy distribution, whose parameters may be (n,) arrays, or
            an (n, 2K) array of E(Z^k | x). By default the observed shares or moments, within any
            strata. For arms that were not randomized, "estimate" or a scikit-learn classifier,
            which is cross-fitted.
        strata : (n,) array, optional
            The strata within which treatment was randomized.
        sample_weight : (n,) array, optional
            Sampling weights. Only their ratios matter.
        groups : (n,) array, optional
            Clusters, which folds, standard errors and resampling then respect.
        event : (n,) array, optional
            Makes y a time, and says whether it is of an event (1, true, yes, or the larger of two
            numbers; but 0 in a column named CNSR) or of censoring. It needs `horizon`.
        exposure : (n,) array, optional
            For scale="ratio": the time at risk, or the like, over which y was counted.
        received : (n,) array, optional
            For two arms: whether the treatment was taken, where `treatment` is the arm that was
            assigned. Effects are then complier average causal effects (CACE). Policy values, costs
            and expected outcomes remain those of the assignment (intention to treat).
        competing : (n,) array, optional
            With `event`: whether the time is of another event, after which this one cannot happen.
        earlier : (n, visits) array, optional
            For missing_outcomes="weight": the outcome at earlier visits, in order, and NaN once a
            patient has dropped out. Dropout may then depend on them.
        frequency : (n,) array, optional
            How many identical patients each row stands for. Time and memory go by their total.
        """
        raw = RawTrial.of(locals(), COLUMNS)
        settings, score = self._checked(raw.columns)
        known = as_function(self.baseline) if settings.fixed_baseline else None
        with running(self.backend, self.n_jobs):
            with show_stages(STAGES) as stage:
                basis = partial(learn_basis, self.control, self.dose_degree, self.dose_range)
                study = assemble_study(
                    raw, basis, known, score, keep_outliers=not settings.regularize
                )
                fitted = self._fit_rows(
                    study, Rows(study.trial, settings.seed), score, settings, stage
                )
            return self._keep(fitted)

    def fit_partitions(
        self,
        table: Any,
        outcome: Hashable = "y",
        treatment: Hashable = "arm",
        covariates: Sequence[Hashable] | None = None,
        propensity: Any = None,
        strata: Hashable | None = None,
        sample_weight: Hashable | None = None,
        *,
        event: Hashable | None = None,
        exposure: Hashable | None = None,
        received: Hashable | None = None,
        competing: Hashable | None = None,
        earlier: Sequence[Hashable] | None = None,
        frequency: Hashable | None = None,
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
            For two arms, a number or a column's name: the propensity score. For any number of
            arms, a dict from label to a number or a name, or a function of a partition's
            covariates, as for `fit`. By default the observed shares, within any strata. To estimate
            it, pass a classifier, or "estimate" if no column has that name.
        strata, sample_weight, event, exposure, received, competing, frequency : column names
        earlier : list of column names
            These are optional, and are as for `fit`.

        Examples
        --------
        >>> import dask.dataframe as dd, pandas as pd, sitr
        >>> trial = sitr.datasets.simulate("sim2", 1000, random_state=0)
        >>> frame = pd.DataFrame(trial.X, columns=["a", "b", "c"])
        >>> table = dd.from_pandas(frame.assign(y=trial.y, arm=trial.treatment), npartitions=4)
        >>> sitr.SingleIndexEffect().fit_partitions(table, covariates=["a", "b", "c"]).form_
        'flexible'
        """
        columns = given_columns(locals(), COLUMNS)
        if earlier is not None:
            are_names = isinstance(earlier, Iterable) and not hasattr(earlier, "to_delayed")
            columns["earlier"] = (
                list(earlier) if are_names and type(earlier) is not str else [earlier]
            )
        settings, score = self._checked(columns)
        self._require_sums(settings)
        import_extra("dask.dataframe", "dask")
        partitions = import_module("sitr.rows._assemble")
        known = as_function(self.baseline) if settings.fixed_baseline else None
        named = outcome, treatment, covariates, propensity, strata, sample_weight
        roles = partitions.Roles(*named, known, score, columns, frequency)
        with running(self.backend, self.n_jobs):
            with show_passes(("reading", *STAGES, "judging"), self._say) as (stage, count):

                def fit(study: Study, rows: Rows) -> FitResult:
                    fitted = self._fit_rows(study, rows, score, settings, stage)
                    stage("judging")
                    fitted.finish()
                    return fitted

                fitted = partitions.fit_table(table, roles, self.control, settings.seed, count, fit)
            return self._keep(fitted)

    def _require_sums(self, settings: Settings) -> None:
        """Refuse what cannot be fitted from sums over partitions."""
        refused = {
            "a dose": self.dose_degree is not None or self.dose_range is not None,
            "regularize=False": not settings.regularize,
            f"method={settings.method!r}": settings.method != "efficient",
        }
        if what := next((name for name, asked in refused.items() if asked), None):
            raise ValueError(
                f"{what} needs every row in memory, so fit_partitions cannot give it. Use fit"
            )

    def _checked(self, columns: Collection[str]) -> tuple[Settings, Score]:
        settings = with_baseline(self._settings(), as_function(self.baseline))
        check_flag(self.higher_is_better, "higher_is_better")
        return settings, choose_score(self._options(columns), columns)

    def _options(self, columns: Collection[str]) -> dict[str, Any]:
        is_subclass = not type(self).__module__.startswith("sitr.")
        return outcome_options(self, is_subclass, "event" in columns)

    def _set_options(self, **options: Any) -> None:
        """Set them, but let no default overwrite a subclass's attribute of the same name."""
        for name, value in options.items():
            if value is not DEFAULTS[name] or not hasattr(self, name):
                setattr(self, name, value)

    def _keep(self, fitted: FitResult) -> Self:
        self._describe(fitted)
        self._fitted, self.arms_, self.form_ = fitted, Rule(fitted.policy).arms_, fitted.form
        encoding = fitted.study.covariates.encoding
        self.n_features_in_ = len(encoding.columns)
        self.__dict__.pop("feature_names_in_", None)
        if encoding.named:
            self.feature_names_in_ = np.array(encoding.columns, dtype=object)
        article = "an" if fitted.form == "additive" else "a"
        self._say(
            f"fitted {article} {fitted.form} effect, on the {current_engine().backend} backend"
        )
        warn_of_design(fitted.study, fitted.fitted_score, fitted.balance)
        warn_if_unsure(fitted)
        return self

    def _rule(self) -> Rule:
        return ModelsRule(fitted_state(self).policy)

    def _on_backend(self) -> AbstractContextManager[None]:
        """Predictions leave the cores to the caller, who may be serving several at once."""
        return using(fitted_state(self).backend, 1)

    def _say(self, message: str) -> None:
        if self.verbose and has_console():
            print(f"sitr: {message}", file=sys.stderr)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the encoded columns, (p,). `input_features` is ignored."""
        return self._rule().get_feature_names_out()

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the conditional average treatment effect (CATE) against control.

        It is in the outcome's own units and sign, or a ratio if `scale` says so.

        The shape is (m,) for two arms and (m, arms - 1) for more. For a dose it is (m,), the effect
        of `dose`, a number or (m,), against dose 0. With `received`, it is the compliers' effect.
        """
        with self._on_backend():
            return self._rule().effect(X, dose)

    def effect_interval(
        self, X: Any, level: float = 0.95, dose: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return the CATE's pointwise confidence limits, (lower, upper), each shaped as `effect`.

        They allow for the uncertainty of both the curves and the coefficients. Where
        `specification_test` rejects, a `FitWarning` says what they are still good for.
        """
        check_same_rows(X=X, dose=dose)
        fitted = fitted_state(self)
        policy, encoded = fitted.policy, fitted.policy.encoded(X)
        contrasts = policy.contrasts(len(encoded), dose)
        lower, upper = fitted.limits(encoded, contrasts, check_level(level))
        warn_if_misfit(fitted)
        return policy.present(lower), policy.present(upper)

    def recommend(self, X: Any, cost: Any = None) -> Array:
        """Return each patient's best arm, or best dose within `dose_range`, (m,).

        `cost` is in the outcome's units. For arms it is a number, the cost of any arm over the
        control; a dict, Series or table by label; or an array with a column for each arm. For a
        dose it is the cost of one unit. For two arms or a dose it may be (m,), one a patient.
        On the ratio scale it is set against the absolute effect, from `expected_outcome`. With
        `received` it is the cost of assigning the arm, and is set against the intention-to-treat
        effect.
        """
        with self._on_backend():
            return ModelsRule(fitted_state(self).policy_for(cost is not None)).recommend(X, cost)

    def expected_outcome(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return each patient's mean outcome under each arm, (m, arms), or under `dose`, (m,).

        It is within the outcome's range: a risk, a rate for one unit of exposure, or the target of
        a time to an event. Arms differ by `effect`, and their mean comes from the built-in outcome
        model. For a bounded outcome that has a logit link, so a risk is 0 or 1 only where an effect
        is -1 or 1.
        """
        with self._on_backend():
            return ModelsRule(fitted_state(self).whole_policy).expected_outcome(X, dose)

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
        received: Any = None,
        competing: Any = None,
        earlier: Any = None,
        frequency: Any = None,
    ) -> float:
        """Return the mean outcome under the rule on these data, negated if lower is better.

        The estimate is doubly robust (AIPW), with the model's own expected outcomes. On the
        training data it is optimistic: see `policy_value`.
        """
        raw, fitted = RawTrial.of(locals(), COLUMNS), fitted_state(self)
        if treatment is None:
            return fitted.sign * value_without_routing(fitted)
        with fitted.running():
            return fitted.sign * Rollout.of(fitted, raw).doubly_robust()

    def summary(self) -> Summary:
        """Return the findings, which print as text and render as HTML in a notebook."""
        return Summary(fitted_state(self))

    def rule(self, cost: Any = None, budget: float | None = None) -> Rule:
        """Return the rule to serve. It holds its costs, and decides one patient at a time.

        Parameters
        ----------
        cost : optional
            As for `recommend`, but the same for every patient. Without a budget it is in the
            outcome's units, and an arm is given where it is worth its cost.
        budget : float, optional
            The mean cost per patient; or without `cost`, the share who are treated or the mean
            dose. Costs are then in the budget's units. The rule stores the threshold on the ratio
            of benefit to cost at which the trial's patients, and so others like them, spend it.

        Examples
        --------
        >>> import sitr
        >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
        >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
        >>> print(model.rule(budget=0.2).recommend(trial.X).mean().round(2))
        0.2
        """
        study = (fitted := fitted_state(self)).study
        pricing = read_pricing(cost, budget, study, study.basis)
        with fitted.running():
            return Rule(fitted.whole_policy if pricing is None else priced_policy(fitted, pricing))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON, for `sitr.load`. It holds no patient's row."""
        Rule(fitted_state(self).whole_policy).save(path)


def fitted_state(model: Any) -> FitResult:
    if not isinstance(model, EffectEstimator):
        raise TypeError(
            "model must be a fitted SingleIndexEffect or MultiIndexEffect; "
            f"got {type(model).__name__}"
        )
    check_is_fitted(model)
    return model._fitted
