"""What every kind of outcome provides.

A `Score` reads an outcome, checks it and describes it. Its `fit` fits the nuisance models, and
gives a `FittedScore`, which is in `_fitted.py`.

A kind whose outcome is not always observed is a `PseudoOutcome`. It replaces the outcome by one
that has the same mean given the covariates and the treatment, and leaves the rest to another score.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from sitr._checks import require
from sitr._document import Block
from sitr._typing import Array
from sitr.nuisance._baseline import OutcomeModel
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.scores._columns import COLUMNS
from sitr.scores._fitted import Completion, FittedScore
from sitr.trial._assemble import Study
from sitr.trial._basis import Basis
from sitr.trial._dropped import filled_in
from sitr.trial._estimand import Estimand
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import read_column

_WIDEST = 1e60  # Covariances hold fourth powers of the outcome.

EVENTS = "events"  # the key, in a block's columns, of each row's count of events

MakeBaseline = Callable[[Rows], OutcomeModel]


@dataclass(frozen=True)
class Score(ABC):
    estimand: Estimand
    missing: str = field(default="raise", kw_only=True)  # the option `missing_outcomes`

    columns: ClassVar[tuple[str, ...]] = ()  # the keywords of `fit` that it reads, beside y
    if_missing: ClassVar[str] = ". Leave out those rows, or use missing_outcomes='weight' or 'drop'"
    # Whether the learners fit y itself. If not, the paper's own equation does not apply.
    works_on_outcome: ClassVar[bool] = True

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
        """Refuse outcomes from which no effect can be estimated. On Dask it gets a sample."""
        y = outcome.values
        if (span := np.ptp(y)) == 0:
            raise ValueError(f"y is {y[0]} in every row, so there is no effect to estimate")
        if not 1 / _WIDEST < span < _WIDEST:
            raise ValueError(f"y spans {span:.3g}, too extreme a scale to compute with; rescale it")

    def counts(self, outcome: Outcome, arm: Array, arms: int) -> Array | None:
        """Return any counts that the summary reports. On Dask, `outcome.counts` has all rows'."""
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
        """Return the rows with y on the estimand's scale, before missing outcomes are predicted."""
        return rows

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        return Completion(rows)

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        """Return the rows with a y whose weighted mean in each arm is the unadjusted estimate.

        That mean is over the rows whose y is known. If the outcome has events, they are the column
        `EVENTS`.
        """
        return rows.map(_with_events, outcome.range[1]) if outcome.is_bounded else rows

    def unlike(self, usual: float, trial: Trial) -> list[str]:
        """Return a warning if new patients' mean is so far from `usual` as to suggest miscoding."""
        return []

    @abstractmethod
    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        """Fit the nuisance models. They must be ones that any block of rows can evaluate."""

    def value_weights(self, outcome: Outcome) -> Array | None:
        """Return each row's weight in a mean outcome, such as its exposure, or None if equal."""
        return None

    def whose(self) -> str:
        """Say whose effects are estimated, if not all patients'."""
        return ""

    def assumptions(self, study: Study) -> list[str]:
        """Return the identifying assumptions beyond the design's, as clauses."""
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
        """Wrap `inner` in this score if the options or columns ask for it. Otherwise return it."""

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
