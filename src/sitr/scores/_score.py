"""What every kind of outcome provides.

A `Score` reads an outcome and checks it. Fitting it fits the nuisance models, and gives a
`FittedScore`, which hands the learners a *working* trial whose effect is a plain difference, and
turns their predictions into AIPW scores and averages.

A kind whose outcome is not always seen is a `PseudoOutcome`. It replaces the outcome by one that
has the same mean given the covariates and the treatment, and leaves the rest to another score.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from sitr._checks import require
from sitr._document import Block
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW
from sitr.nuisance._arm_means import ratios_of_means
from sitr.nuisance._baseline import Baseline, OutcomeModel
from sitr.nuisance._level import LevelFit
from sitr.nuisance._population import in_population
from sitr.nuisance._terms import Terms
from sitr.nuisance._unadjusted import normalised
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._compliance import Compliance
from sitr.rules._effect import EffectModel
from sitr.scores._columns import COLUMNS
from sitr.trial._assemble import Study
from sitr.trial._basis import Basis
from sitr.trial._dropped import filled_in
from sitr.trial._estimand import Estimand
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.tables._columns import read_column

_WIDEST = 1e60  # Covariances hold fourth powers of the outcome.

EVENTS = "events"  # a block's column, that counts each row's

MakeBaseline = Callable[[Rows], OutcomeModel]
Unseen = dict[str, Array]  # for each cause, the (groups, arms) whose mean the trial did not see


@dataclass(frozen=True)
class Working:
    """A trial in which E[y | x, T] is a baseline plus D'g(x), for the g that is sought."""

    rows: Rows
    make_baseline: Callable[[Rows], Baseline]
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of y's mean, where they are natural zeros
    start: EffectModel | None = None  # what an earlier step has found beyond doubt

    def baseline(self) -> Baseline:
        """Return a new one. It is large, so a fit does not keep it."""
        return self.make_baseline(self.rows)


class WorkingFit(Protocol):
    """What a score needs of a fit to its working trial."""

    @property
    def effect(self) -> EffectModel: ...

    @property
    def varies(self) -> bool: ...

    @property
    def is_beyond_doubt(self) -> bool:
        """Whether its variation is."""

    @property
    def direction(self) -> Array:
        """Along which it varies most."""


class CrossFit(Protocol):
    """What a score needs of the fits that leave out each fold."""

    @property
    def rows(self) -> Rows: ...

    def predictions(self) -> ByRow[Array]: ...

    @property
    def scores(self) -> AIPW:
        """Of the working trial."""


Fit = TypeVar("Fit", bound=WorkingFit)


@dataclass(frozen=True)
class Average:
    """Which average effects are asked for."""

    treatments: Array  # (M, K) basis columns
    weights: Array  # (J, M): contrasts of their means, or on a ratio scale of the logs or log odds
    scale: str
    bound: float  # that no difference exceeds
    groups: ByRow[Array] | None = None  # each row's, as codes
    count: int = 1  # of those
    population: str = "all"

    @property
    def contrasts(self) -> Array:
        """(J, K)"""
        return self.weights @ self.treatments


@dataclass(frozen=True)
class Completion:
    """An outcome that is known in every row. Subclasses make one by weighting within each arm."""

    rows: Rows

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        """Return the rows as they are by weighting within each group's arms.

        Otherwise a group that was seen less than the rest would be given the model's prediction.
        """
        return self.rows

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        return {}


@dataclass(frozen=True)
class FittedScore(ABC):
    """The defaults are for a g that is the difference in the outcome's own units."""

    rows: Rows  # whose y is in the outcome's own units, and known in every row
    completion: Completion | None = field(default=None, kw_only=True)  # that made it so

    is_additive: ClassVar[bool] = True  # If not, patients with one g may differ in their benefit.
    scale: ClassVar[str] = "difference"  # of its own average
    undefined: ClassVar[str] = "an arm's mean is estimated at or past the end of its range"

    @property
    def compliance(self) -> Compliance | None:
        """What makes the arms' difference of g, if that is the compliers' effect."""
        return None

    @property
    def uptake_scores(self) -> AIPW | None:
        """Those of the arm's effect on taking the treatment, if g is the compliers' effect."""
        return None

    def cautions(self) -> list[str]:
        """Return what a reader must be told of the fit, as a warning is worded."""
        return []

    @abstractmethod
    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        """Return the last of as many fits to working trials as g needs."""

    @abstractmethod
    def influence(self, effect: ByRow[Array]) -> AIPW:
        """Return the scores of the differences, given an (n, K) g that has not seen these rows."""

    def held_out_influence(self, folds: CrossFit) -> AIPW:
        return self.influence(folds.predictions())

    def rows_within(self, groups: ByRow[Array] | None, count: int) -> Rows:
        """Return the rows with the y that these groups' own patients give."""
        if groups is None or self.completion is None:
            return self.rows
        return self.completion.within(groups, count)

    def scores_to_average(self, scores: AIPW, groups: ByRow[Array] | None, count: int) -> AIPW:
        """Return those by which each group's estimate falls back to its own unadjusted one."""
        if (rows := self.rows_within(groups, count)) is not self.rows:
            scores = scores.with_outcome(rows)
        elif groups is None or self.is_additive:  # A plain difference is the mean of its scores.
            return scores
        return normalised(scores, groups, count)

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        return self.completion.unseen(groups, count) if self.completion else {}

    def undefined_in(self, groups: ByRow[Array], count: int) -> Unseen:
        """Return the arms of groups that have a mean, but no effect on its own scale."""
        return {}

    def prepared(self, scores: AIPW, asked: Average) -> AIPW:
        """Return the scores whose means are the differences that are asked for."""
        scores = self.scores_to_average(scores, asked.groups, asked.count)
        return in_population(scores, asked.population, asked.groups, asked.count)

    def estimate(self, scores: AIPW, asked: Average) -> Future[Estimate]:
        scores = self.prepared(scores, asked)
        if asked.scale != "difference":
            of_odds = asked.scale == "odds_ratio"
            return ratios_of_means(scores, asked.treatments, asked.weights, of_odds, asked.groups)
        mean = scores.mean(asked.contrasts, asked.groups)
        return mean.then(lambda found: found.within(-asked.bound, asked.bound))

    @abstractmethod
    def predicted_average(
        self, effect: Array, contrast: Array, groups: Array, bound: float
    ) -> Array:
        """Return what the held rows' (n, K) differences predict of `estimate`, by group."""

    def constant(self, effect: EffectModel, average: Callable[[], Estimate]) -> EffectModel:
        """Return a constant g that agrees with the average effect."""
        return effect

    def differences(self, effect: ByRow[Array], at: slice = slice(None)) -> ByRow[Array]:
        """Return the differences that g implies. It is of the rows `at` in each block."""
        return effect

    @abstractmethod
    def level(self, terms: Terms, offset: Array) -> LevelFit:
        """Fit the mean outcome, on g's scale, given each held row's offset from it."""


@dataclass(frozen=True)
class Score(ABC):
    estimand: Estimand
    missing: str = field(default="raise", kw_only=True)  # the option `missing_outcomes`

    columns: ClassVar[tuple[str, ...]] = ()  # the keywords of `fit` that it reads, beside y
    if_missing: ClassVar[str] = ". Leave out those rows, or use missing_outcomes='weight' or 'drop'"
    works_on_outcome: ClassVar[bool] = True  # If not, the paper's own equation does not apply.

    @property
    def allows_missing(self) -> bool:
        """Whether a patient whose y is NaN is analysed."""
        return self.missing == "weight"

    @property
    def drops_missing(self) -> bool:
        return self.missing == "drop"

    def read(
        self, y: Any, columns: Mapping[str, Any], n: int, like: Outcome | None = None
    ) -> Outcome:
        """Read n rows. New patients' outcomes are coded `like` those that a model was fitted to."""
        if (column := read_column(y, "y", n)).is_ordered and str in map(type, column.levels or ()):
            raise TypeError(
                "y must hold numbers, but has ordered grades. For those, use scale='rank'"
            )
        values = column.numbers("y")
        valid = np.isfinite(values) if self.missing == "raise" else ~np.isinf(values)
        try:
            require(valid, values, "y", "hold an outcome that is not missing or infinite")
        except ValueError as error:
            advice = self.if_missing * bool(np.isnan(values[~valid]).any())
            raise ValueError(f"{error}{advice}") from None
        self.require_columns(columns, (), "model")
        if not (self.drops_missing and (gaps := np.isnan(values)).any()):
            return self.outcome_of(values, columns, like)
        others = {name: filled_in(column, name, gaps) for name, column in columns.items()}
        outcome = self.outcome_of(filled_in(values, "y", gaps).values, others, like)
        return replace(outcome, values=np.where(gaps, np.nan, outcome.values))

    def reads(self) -> tuple[str, ...]:
        return self.columns

    def require_columns(self, given: Collection[str], needed: Collection[str], whose: str) -> None:
        """Refuse a column that it does not read, or the lack of one that a fit had."""
        for name, column in COLUMNS.items():
            if name in given and name not in self.reads():
                raise ValueError(column.misplaced.format(whose))
            if name in needed and name not in given and column.lacking:
                raise ValueError(column.lacking.format(whose))

    def outcome_of(self, y: Array, columns: Mapping[str, Any], like: Outcome | None) -> Outcome:
        """`y` may be the user's own array, so it must not be kept."""
        return Outcome(self.estimand, y.copy())

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        """Refuse known outcomes that cannot tell the arms apart. On Dask, they are a sample."""
        y = outcome.values
        if (span := np.ptp(y)) == 0:
            raise ValueError(f"y is {y[0]} in every row, so there is no effect to estimate")
        if not 1 / _WIDEST < span < _WIDEST:
            raise ValueError(f"y spans {span:.3g}, too extreme a scale to compute with; rescale it")

    def counts(self, outcome: Outcome, arm: Array, arms: int) -> Array | None:
        """Return any sums over rows that it reports. On Dask, `outcome.counts` has all rows'."""
        return None

    def before_tally(self) -> "Score":
        """Return the score that reads a partition before anything is known of the others."""
        return self

    def tally(self, outcome: Outcome, columns: Mapping[str, Any], kept: Array) -> Any:
        """Return the sums that `after_tally` needs, of the rows that are `kept` of a partition."""
        y = outcome.values[kept & ~np.isnan(outcome.values)]
        return np.array([np.count_nonzero(y), np.count_nonzero(y != 1)])

    def after_tally(self, tally: Any) -> tuple["Score", int]:
        """Return the score that reads every partition alike, and the count of events."""
        return self, int(tally.min())

    def on_scale(self, rows: Rows, inverse_weights: Callable[[], ByRow[Array] | float]) -> Rows:
        """Return them with y on the estimand's scale, before any that is missing is predicted."""
        return rows

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        return Completion(rows)

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        """Return them so that an arm's weighted mean of the known y is the textbook's estimate.

        If the outcome has events, they are the column `EVENTS`.
        """
        return rows.map(_with_events, outcome.range[1]) if outcome.is_bounded else rows

    def unlike(self, usual: float, trial: Trial) -> list[str]:
        """Say if new patients' outcomes are as far from the `usual` mean as misread ones are."""
        return []

    @abstractmethod
    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        """Fit the nuisance models. They must be ones that any block of rows can evaluate."""

    def value_weights(self, outcome: Outcome) -> Array | None:
        """Return what each row counts for in a mean outcome, if they do not count alike."""
        return None

    def whose(self) -> str:
        """Say whose effects are estimated, if not all patients'."""
        return ""

    def assumptions(self, study: Study) -> list[str]:
        """Return what must hold beside the design, as clauses."""
        return []

    @abstractmethod
    def meaning(self, study: Study) -> list[str]:
        """Return sentences that say what an effect is, where that is not plain."""

    def details(self, study: Study) -> list[Block]:
        """Return what the summary adds below the average effect."""
        return [*self.coding(study)]

    def coding(self, study: Study) -> list[str]:
        """Return sentences that say how the user's columns were read."""
        return []

    def facts(self, study: Study) -> dict[str, Any]:
        """Return what the command line's JSON adds."""
        return {}


def _with_events(block: Trial, high: float) -> Trial:
    return replace(block, columns={**block.columns, EVENTS: block.y == high})


@dataclass(frozen=True)
class PseudoOutcome(Score):
    inner: Score

    @classmethod
    @abstractmethod
    def around(cls, inner: Score, options: Mapping[str, Any], columns: Collection[str]) -> Score:
        """Return it around another score if the options or columns ask for it, or else that."""

    def reads(self) -> tuple[str, ...]:
        return (*self.columns, *self.inner.reads())

    @property
    def works_on_outcome(self) -> bool:  # type: ignore[override]
        return self.inner.works_on_outcome

    def whose(self) -> str:
        return self.inner.whose()

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        return self.inner.unadjusted(rows, outcome)

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        self.inner.check(outcome, basis, arm, weights)

    @abstractmethod
    def complete(self, rows: Rows, outcome: Outcome) -> Completion: ...

    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        completion = self.complete(rows, outcome)
        return replace(self.inner.fit(completion.rows, outcome, baseline), completion=completion)

    def value_weights(self, outcome: Outcome) -> Array | None:
        return self.inner.value_weights(outcome)

    def meaning(self, study: Study) -> list[str]:
        return self.inner.meaning(study)

    def facts(self, study: Study) -> dict[str, Any]:
        return self.inner.facts(study)
