"""From the arguments of `fit` to a Trial, and the labels that go with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis, require_present
from sitr.trial._columns import Column, Label, RowIndex, check_same_rows, read_column
from sitr.trial._covariates import (
    Covariates,
    prepare_covariates,
    refuse_restated_treatment,
    treatment_products,
)
from sitr.trial._design import LEAST_UNITS, Design, share_weights
from sitr.trial._doubts import warn_if_counts, warn_if_crossovers, warn_if_few_events
from sitr.trial._follow_up import structured_fields
from sitr.trial._measure import Measure
from sitr.trial._outcome import Outcome
from sitr.trial._randomization import (
    compare_with_stated,
    observe_randomization,
    state_randomization,
    warn_if_implausible,
)
from sitr.trial._spelling import find_slips, warn_of_slips
from sitr.trial._tables import Table, read_table
from sitr.trial._trial import Trial

_LEAST_PER_ARM = 5  # so that each of five folds can hold one
NO_WEIGHT = "sample_weight is zero in every row; some weights must be non-zero"


@dataclass(frozen=True)
class RawTrial:
    """The arguments of `fit`, as the user gave them."""

    X: Any
    y: Any
    treatment: Any
    propensity: Any = None
    strata: Any = None
    sample_weight: Any = None
    groups: Any = None
    event: Any = None
    exposure: Any = None


@dataclass(frozen=True)
class Study:
    """A Trial, and what is needed to speak of it in the user's terms."""

    trial: Trial
    covariates: Covariates
    basis: Basis
    treatment: Array  # (n,): arm positions, or doses
    outcome: Outcome
    column_names: dict[str, str]  # of y, treatment and event
    incomplete_strata: dict[Label, list[Label]]  # arm: the strata without it
    cluster_names: tuple[Label, ...]
    kept: Array  # (rows of X,) bool: False for a weight of 0
    rows: RowIndex
    n_strata: int  # 0 for none
    n_unweighted: int  # rows of weight 0
    partitioned: bool = False  # If so, the arrays here may be those of a sample.

    @property
    def outcome_name(self) -> str:
        return self.outcome.measure.name_of(self.column_names["y"])

    @property
    def treatment_name(self) -> str:
        return self.column_names["treatment"]


def read_treatment(treatment: Any, n: int) -> Column:
    column = read_column(treatment, "treatment", n)
    require_present(column, "treatment")
    return column


def read_weights(sample_weight: Any, n: int, whole: bool = True) -> Array | None:
    """Unless these rows are the `whole` trial, all of their weights may be 0."""
    if sample_weight is None:
        return None
    name = "sample_weight"
    weights = as_finite(read_column(sample_weight, name, n).numbers(name), name)
    require(weights >= 0, weights, name, "be 0 or more")
    if whole and not weights.any():
        raise ValueError(NO_WEIGHT)
    return weights


def read_codes(
    values: Any, name: str, n: int, rows: Array | None = None
) -> tuple[Array | None, tuple[Label, ...]]:
    if values is None:
        return None, ()
    column = read_column(values, name, n, labels=True)
    require_present(column, name)
    codes, labels = (column if rows is None else column.take(rows)).coded()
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


def require_enough(
    basis: Basis, counts: Array, arm: Array | None = None, groups: Array | None = None
) -> None:
    """`counts` are each arm's patients. Any clusters need each row's arm too."""
    least, unit = _LEAST_PER_ARM, "patients"
    if groups is not None and counts.min() >= least:
        least, unit = LEAST_UNITS, "clusters in groups"
        counts = np.array([len(np.unique(groups[arm == a])) for a in range(basis.k + 1)])
    if counts.min() >= least:
        return
    if isinstance(basis, Arms):
        label = basis.labels[np.argmin(counts)]
        hint = ". If treatment is a dose, set dose_degree" * (
            basis.k > 4 and not isinstance(label, str)
        )
        hint += "".join(f". It has {slip}" for slip in find_slips(basis.labels, counts)[:1])
        raise ValueError(f"each arm needs {least} {unit}; arm {label!r} has {counts.min()}{hint}")
    raise ValueError(
        f"dose_degree={basis.k} needs {least} {unit} in each of {basis.k + 1} ranges of dose; "
        f"one has {counts.min()}"
    )


def _find_incomplete(
    basis: Basis, arm: Array, strata: Array | None, names: tuple[Label, ...]
) -> dict[Label, list[Label]]:
    if strata is None or not isinstance(basis, Arms):
        return {}
    seen = np.zeros((basis.k + 1, len(names)), bool)
    seen[arm, strata] = True
    return strata_lacking(basis, seen, names)


def strata_lacking(basis: Arms, seen: Array, names: tuple[Label, ...]) -> dict[Label, list[Label]]:
    """`seen` is (arms, strata)."""
    lacking = {
        a: [names[s] for s in np.flatnonzero(~row)]
        for a, row in zip(basis.labels, seen, strict=True)
    }
    return {label: where for label, where in lacking.items() if where}


def randomized_by_cluster(treatment: Array, groups: Array | None) -> bool:
    """Whether every cluster had one treatment."""
    if groups is None:
        return False
    return bool((treatment[np.unique(groups, return_index=True)[1]][groups] == treatment).all())


def _pool_singletons(strata: Array | None, clusters: Array | None) -> Array | None:
    """Where the chances are known, those who were alone in a stratum can be compared."""
    if strata is None:
        return None
    first = slice(None) if clusters is None else np.unique(clusters, return_index=True)[1]
    alone = np.bincount(strata[first], minlength=strata.max() + 1)[strata] == 1
    pooled = np.unique(np.where(alone, -1, strata), return_inverse=True)[1]
    return pooled if pooled.any() else None


@dataclass(frozen=True)
class Given:
    """What is read from each row by itself."""

    table: Table
    outcome: Outcome
    treatment: Column
    known: Array | None  # the user's f*
    weights: Array | None

    @classmethod
    def read(
        cls,
        raw: RawTrial,
        table: Table,
        baseline: Callable[[Any], Any] | None,
        measure: Measure,
        whole: bool = True,
    ) -> "Given":
        n, known = len(table), None
        outcome = Outcome.read(raw.y, raw.event, raw.exposure, measure, n)
        treatment = read_treatment(raw.treatment, n)
        if baseline is not None:
            name, known = "baseline(X)", baseline(raw.X)
            known = np.full(n, known) if np.ndim(known) == 0 else known
            known = as_finite(read_column(known, name, n).numbers(name), name)
        return cls(table, outcome, treatment, known, read_weights(raw.sample_weight, n, whole))

    def take(self, rows: Array) -> "Given":
        known, weights = (None if own is None else own[rows] for own in (self.known, self.weights))
        return Given(
            self.table.take(rows),
            self.outcome.take(rows),
            self.treatment.take(rows),
            known,
            weights,
        )


def assemble_study(
    raw: RawTrial,
    basis_of: Callable[[Column], Basis],
    baseline: Callable[[Any], Any] | None,
    measure: Measure,
    table: Table | None = None,
) -> Study:
    """Check and convert a trial. `baseline` is the user's f*, if it is a function.

    A `table` is X as a rule has read it. Its columns were chosen elsewhere, and get no remarks.
    """
    check_same_rows(**vars(raw))
    remark, table = table is None, read_table(raw.X) if table is None else table
    n = len(table)
    if n == 0:
        raise ValueError("X has no rows")
    given = Given.read(raw, table, baseline, measure)
    kept = np.ones(n, bool) if given.weights is None else given.weights > 0
    rows = None if kept.all() else np.flatnonzero(kept)
    given = given if rows is None else given.take(rows)
    table, outcome, column = given.table, given.outcome, given.treatment
    known, weights = given.known, given.weights
    y, given_weights = outcome.values, weights
    weights = None if weights is None or np.ptp(weights) == 0 else weights / weights.mean()
    strata, strata_names = read_codes(raw.strata, "strata", n, rows)
    groups, group_names = read_codes(raw.groups, "groups", n, rows)
    # One stratum, or clusters of one row, are none at all.
    strata = strata if len(strata_names) > 1 else None
    groups = groups if len(group_names) < len(y) else None

    basis = basis_of(column)
    treatment = basis.read(column)
    columns, arm = basis.expand(treatment), basis.bins(treatment)
    require_enough(basis, np.bincount(arm, minlength=basis.k + 1), arm, groups)
    outcome.require_support(
        basis, arm, np.broadcast_to(1.0, len(y)) if weights is None else weights
    )
    if isinstance(basis, Arms):
        warn_of_slips(arm, basis.labels, "treatment")

    incomplete = _find_incomplete(basis, arm, strata, strata_names)
    by_cluster = groups if randomized_by_cluster(treatment, groups) else None
    if raw.propensity is None:
        counted = share_weights(weights, strata, by_cluster, columns)
        randomization = observe_randomization(columns, strata, counted)
    else:
        randomization = state_randomization(raw.propensity, basis, raw.X, n)
        randomization = randomization if rows is None else randomization.take(rows)
        units = slice(None) if by_cluster is None else np.unique(by_cluster, return_index=True)[1]
        warn_if_implausible(compare_with_stated(randomization.block(units), columns[units]), basis)
        strata = _pool_singletons(strata, by_cluster)

    covariates = prepare_covariates(table, weights, remark)
    refuse_restated_treatment(covariates, *treatment_products(covariates.x, columns, weights))
    columns -= randomization.mean
    trial = Trial(
        x=covariates.x,
        centre=covariates.centre,
        scale=covariates.scale,
        correlation=covariates.correlation,
        y=y,
        centred=columns,
        arm=arm,
        design=Design(len(y), randomization, weights, groups, strata),
        known_baseline=None if known is None else known.copy(),
    )
    if strata is not None:
        within = trial.design.centre(trial.centred)
        require_comparison(within.T @ within / trial.n)
    if given_weights is not None:
        warn_if_counts(given_weights, trial)
    warn_if_crossovers(trial, group_names)
    warn_if_few_events(trial, basis)
    names = structured_fields(raw.y) or ("the outcome", "event")
    return Study(
        trial=trial,
        covariates=covariates,
        basis=basis,
        treatment=treatment.copy(),
        outcome=outcome,
        column_names={
            "y": name_of(raw.y, names[0]),
            "treatment": name_of(raw.treatment, "treatment"),
            "event": name_of(raw.event, names[1]),
        },
        incomplete_strata=incomplete,
        cluster_names=() if groups is None else group_names,
        kept=kept,
        rows=RowIndex.of(raw.X),
        n_strata=0 if strata is None else int(strata.max()) + 1,
        n_unweighted=n - len(y),
    )


def require_comparison(within: Array) -> None:
    """`within` is the treatment's covariance within strata."""
    if np.linalg.eigvalsh(within)[0] < 1e-10:
        raise ValueError(
            "strata restate the treatment: some arms never share a stratum with the others, so "
            "they cannot be compared. For a cluster-randomized trial, pass groups instead"
        )
