"""The arguments of `fit`, `score` and `validate`, and what is read from each row by itself."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sitr._arrays import ROUNDING, row_dot
from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis, require_present
from sitr.trial._dropped import filled_in
from sitr.trial._follow_up import structured_fields
from sitr.trial._origin import NO_PATIENT, Origin, read_frequency
from sitr.trial._outcome import Outcome, OutcomeReader
from sitr.trial._propensity import is_to_estimate, state_randomization
from sitr.trial.design._design import share_weights
from sitr.trial.design._randomization import Randomization, observe_randomization
from sitr.trial.tables._columns import Column, Label, check_same_rows, read_column
from sitr.trial.tables._spelling import warn_of_slips
from sitr.trial.tables._tables import Table, names_in
from sitr.trial.tables._tally import Tally

DESIGN_ARGUMENTS = ("propensity", "strata", "sample_weight", "groups", "frequency")
NO_OUTCOME = "y is missing in every row"
NO_WEIGHT = "sample_weight is zero in every row; some weights must be non-zero"


def given_columns(arguments: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: arguments[name] for name in names if arguments.get(name) is not None}


@dataclass(frozen=True)
class RawTrial:
    """The arguments, as the user gave them."""

    X: Any
    y: Any
    treatment: Any
    propensity: Any = None
    strata: Any = None
    sample_weight: Any = None
    groups: Any = None
    frequency: Any = None
    propensity_model: Any = None  # "estimate" or a classifier, where that was given as `propensity`
    # the outcome's other columns, such as event
    columns: Mapping[str, Any] = field(default_factory=dict)
    # the user's names for y, treatment, event and earlier, as in `Study.column_names`
    names: dict[str, str] = field(default_factory=dict)
    may_lack_arms: bool = False  # whether a propensity score may be 0

    @classmethod
    def of(cls, arguments: Mapping[str, Any], outcome_columns: Iterable[str]) -> "RawTrial":
        """Collect a function's arguments. A structured y becomes a time and an event."""
        design: dict[str, Any] = {name: arguments.get(name) for name in DESIGN_ARGUMENTS}
        if is_to_estimate(design["propensity"]):
            design |= {"propensity": None, "propensity_model": design["propensity"]}
        columns = given_columns(arguments, outcome_columns)
        y, treatment = arguments["y"], arguments["treatment"]
        names = {
            "y": name_of(y, "the outcome"),
            "treatment": name_of(treatment, "treatment"),
            "event": name_of(columns.get("event"), "event"),
        }
        if (visits := columns.get("earlier")) is not None:
            is_table = getattr(visits, "ndim", 2) > 1
            names["earlier"] = ", ".join(names_in(visits)) if is_table else name_of(visits, "")
        if parts := structured_fields(y):
            if "event" in columns:
                raise ValueError(f"y already holds the events, as {parts[1]!r}; leave out event")
            names["y"], names["event"] = parts
            y, columns["event"] = y[parts[0]], y[parts[1]]
        X = arguments["X"]
        X = (
            np.empty((len(read_column(treatment, "treatment", labels=True).values), 0))
            if X is None
            else X
        )
        return cls(X, y, treatment, **design, columns=columns, names=names)

    def check_rows(self) -> None:
        design = {name: getattr(self, name) for name in DESIGN_ARGUMENTS}
        check_same_rows(X=self.X, y=self.y, treatment=self.treatment, **design, **self.columns)

    def randomization(
        self,
        basis: Basis,
        expanded: Array,
        origin: Origin,
        weights: Array | None,
        strata: Array | None,
        clusters: Array | None = None,
    ) -> Randomization:
        """Return these patients' propensity scores: those stated, or else the observed shares.

        `expanded` is their treatment's basis columns. Give `clusters` only if they were randomized.
        """
        if self.propensity is None:
            counted = share_weights(weights, strata, clusters, expanded)
            return observe_randomization(expanded, strata, counted)
        rows = self.X, origin.n, origin.left_out, self.may_lack_arms
        stated = origin.of_patients(state_randomization(self.propensity, basis, *rows)).simplified()
        if self.may_lack_arms and isinstance(basis, Arms):
            received = row_dot(stated.by_arm, np.c_[1 - expanded.sum(axis=1), expanded])
            with origin.naming_rows():
                requirement = "be above 0 for the arm that was given"
                require(received > ROUNDING, received, "propensity", requirement)
        return stated


def read_weights(sample_weight: Any, n: int, whole: bool = True) -> Array | None:
    """Read sampling weights. They may all be 0 only if these rows are not the `whole` trial."""
    if sample_weight is None:
        return None
    name = "sample_weight"
    weights = as_finite(read_column(sample_weight, name, n).numbers(name), name)
    require(weights >= 0, weights, name, "be 0 or more")
    if whole and not weights.any():
        raise ValueError(NO_WEIGHT)
    return weights


def read_codes(values: Any, name: str, origin: Origin) -> tuple[Array | None, tuple[Label, ...]]:
    if values is None:
        return None, ()
    column = read_column(values, name, origin.n, labels=True)
    if (analysed := origin.of_patients(column)).missing.any():
        require_present(column, name, None if origin.left_out is None else ~origin.left_out)
    codes, labels = analysed.coded()
    warn_of_slips(codes, labels, name)
    if column.values.dtype.kind == "f":
        digits = np.finfo(column.values.dtype).nmant + 1
        if (largest := np.abs(column.values).max()) >= 2.0**digits:
            warn(
                f"{name} are floats as large as {largest:.3g}, so different ones may have been "
                "rounded to one. Read them as whole numbers, or as text",
                DataWarning,
            )
    return codes, labels


def name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


@dataclass(frozen=True)
class Given:
    """The arguments that can be read row by row, without knowing the rest of the trial."""

    table: Table
    outcome: Outcome
    treatment: Column
    known: Array | None  # the user's own outcome model, f*, at each row
    weights: Array | None
    frequency: Array | None = None
    dropped: Array | None = None  # marks the rows that are left out for lack of an outcome

    @classmethod
    def read(
        cls,
        raw: RawTrial,
        table: Table,
        baseline: Callable[[Any], Any] | None,
        score: OutcomeReader,
        whole: bool = True,
        like: Outcome | None = None,
    ) -> "Given":
        n, known = len(table), None
        if n == 0:
            raise ValueError("X has no rows")
        outcome, treatment = (
            score.read(raw.y, raw.columns, n, like),
            read_column(raw.treatment, "treatment", n),
        )
        dropped = np.isnan(outcome.values) if score.drops_missing else None
        require_present(treatment, "treatment", None if dropped is None else ~dropped)
        if baseline is not None:
            name, known = "baseline(X)", baseline(raw.X)
            known = np.full(n, known) if np.ndim(known) == 0 else known
            known = as_finite(read_column(known, name, n).numbers(name), name)
        weights = filled_in(raw.sample_weight, "sample_weight", dropped)
        counts = read_weights(weights, n, whole), read_frequency(raw.frequency, n)
        return cls(table, outcome, treatment, known, *counts, dropped)

    @property
    def n_unweighted(self) -> int:
        return 0 if self.weights is None else int(np.count_nonzero(self.weights == 0))

    @property
    def _weighted(self) -> Array:
        return np.ones(len(self.table), bool) if self.weights is None else self.weights > 0

    @property
    def kept(self) -> Array:
        """Mark the rows that are analysed."""
        return self._weighted if self.dropped is None else self._weighted & ~self.dropped

    def tally_dropped(self) -> Tally | None:
        """Return the treatments of the patients who are left out for lack of an outcome."""
        if self.dropped is None:
            return None
        origin = Origin.of(self._weighted & self.dropped, self.frequency, 0)
        return Tally.of(origin.of_patients(self.treatment), "treatment", as_labels=True)

    def as_patients(self) -> tuple["Given", Origin]:
        """Return a copy with one row for each patient who is analysed, and those rows' origin."""
        origin = Origin.of(self.kept, self.frequency, len(self.table.columns))
        if origin.rows is not None and not len(origin.rows):
            raise ValueError(NO_PATIENT if self.kept.any() else NO_OUTCOME)
        return origin.of_patients(self), origin

    def take(self, rows: Array) -> "Given":
        known, weights = (
            None if each is None else each[rows] for each in (self.known, self.weights)
        )
        table, outcome, treatment = self.table, self.outcome, self.treatment
        return Given(table.take(rows), outcome.take(rows), treatment.take(rows), known, weights)
