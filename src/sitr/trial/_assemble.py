"""From the arguments of `fit` to a Trial, and the labels that go with it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sitr._arrays import first_rows
from sitr._typing import Array
from sitr.trial._arguments import Given, RawTrial, read_codes
from sitr.trial._basis import Arms, Basis
from sitr.trial._levels import level_covariance, text_levels
from sitr.trial._origin import Origin
from sitr.trial._outcome import Outcome, OutcomeReader, arm_names
from sitr.trial._propensity import compare_with_stated, warn_if_implausible
from sitr.trial._trial import Trial
from sitr.trial._warnings import (
    warn_if_coded,
    warn_if_counts,
    warn_if_crossovers,
    warn_if_few_events,
)
from sitr.trial.design._design import LEAST_UNITS, Design
from sitr.trial.tables._columns import Column, Label, RowIndex
from sitr.trial.tables._covariates import (
    Covariates,
    prepare_covariates,
    refuse_restated_treatment,
    treatment_products,
)
from sitr.trial.tables._learn_encoding import with_written_dates
from sitr.trial.tables._outliers import EVERYWHERE, find_outliers, warn_of_table
from sitr.trial.tables._remake import TableKind
from sitr.trial.tables._spelling import find_slips, warn_of_slips
from sitr.trial.tables._tables import Table, read_table
from sitr.trial.tables._tally import Tally

_LEAST_PER_ARM = 5  # so that each of five folds can hold one


@dataclass(frozen=True)
class Study:
    """A Trial, and what is needed to speak of it in the user's terms."""

    trial: Trial
    covariates: Covariates
    basis: Basis
    treatment: Array  # (n,): arm positions, or doses
    outcome: Outcome
    column_names: dict[str, str]  # of y, treatment and event, and any of `earlier`, with commas
    incomplete_strata: dict[Label, list[Label]]  # arm: the strata without it
    cluster_names: tuple[Label, ...]
    origin: Origin
    row_index: RowIndex
    n_strata: int  # 0 for none
    n_unweighted: int  # rows of weight 0
    dropped: Tally | None  # the treatments of those who were left out for lack of an outcome
    # "estimate" or a classifier, if the propensity score is to be estimated. Until it is, `trial`
    # has the arms' observed shares.
    propensity_model: Any
    partitioned: bool = False  # If so, the arrays here may be those of a sample.
    table_kind: TableKind = field(default_factory=TableKind)

    def require_rows(self, question: str) -> None:
        if self.partitioned:
            raise ValueError(
                f"{question} needs every row in memory, which a model from fit_partitions does not "
                "have. Use fit, on a sample of the table if need be"
            )

    def users_table(self) -> Any:
        """Return the patients' covariates, in the kind of table that they came in."""
        sources = (encoding := self.covariates.encoding).sources
        columns = {source.name: self.covariates.as_given(j) for j, source in enumerate(sources)}
        index = self.row_index.index
        index = None if index is None else self.origin.of_patients(index)
        return self.table_kind.make(columns, encoding.named, index)

    @property
    def outcome_name(self) -> str:
        return self.outcome.estimand.name_of(self.column_names["y"])

    @property
    def treatment_name(self) -> str:
        return self.column_names["treatment"]


def require_enough(
    basis: Basis, counts: Array, arm: Array | None = None, groups: Array | None = None
) -> None:
    """Refuse a trial with too few patients, or too few clusters, in an arm.

    `counts` are the arms' sizes. With clusters in `groups`, each row's `arm` is needed too.
    """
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


def require_observed(
    basis: Basis,
    counts: Array,
    least: int = _LEAST_PER_ARM,
    units: str = "patients whose outcome is known",
) -> None:
    """Refuse a trial with too few observed outcomes in an arm. `counts` are by arm."""
    if counts.min() < least:
        raise ValueError(
            f"each arm needs {least} {units}; "
            f"{arm_names(basis, len(counts))[counts.argmin()]} has {counts.min()}"
        )


def _find_incomplete(
    basis: Basis, arm: Array, strata: Array | None, names: tuple[Label, ...]
) -> dict[Label, list[Label]]:
    if strata is None or not isinstance(basis, Arms):
        return {}
    present = np.zeros((basis.k + 1, len(names)), bool)
    present[arm, strata] = True
    return strata_lacking(basis, present, names)


def strata_lacking(
    basis: Arms, present: Array, names: tuple[Label, ...]
) -> dict[Label, list[Label]]:
    """Name the strata that lack each arm, given (arms, strata) marks of the cells that occur."""
    lacking = {
        a: [names[s] for s in np.flatnonzero(~row)]
        for a, row in zip(basis.labels, present, strict=True)
    }
    return {label: where for label, where in lacking.items() if where}


def randomized_by_cluster(treatment: Array, groups: Array | None) -> bool:
    """Whether every cluster had one treatment."""
    if groups is None:
        return False
    return bool((treatment[first_rows(groups)][groups] == treatment).all())


def pool_singletons(strata: Array | None, clusters: Array | None) -> Array | None:
    """Merge the strata of one patient or cluster into one. Return None if one stratum is left.

    With known propensity scores those patients can be compared with each other, whereas centring
    within their own strata would discard them.
    """
    if strata is None:
        return None
    first = slice(None) if clusters is None else first_rows(clusters)
    alone = np.bincount(strata[first], minlength=strata.max() + 1)[strata] == 1
    pooled = np.unique(np.where(alone, -1, strata), return_inverse=True)[1]
    return pooled if pooled.any() else None


def assemble_study(
    raw: RawTrial,
    basis_of: Callable[[Column], Basis],
    baseline: Callable[[Any], Any] | None,
    score: OutcomeReader,
    table: Table | None = None,
    keep_outliers: bool = False,
) -> Study:
    """Check and convert a trial. `baseline` is the user's outcome model f*, if it is a function.

    `table` is X as a fitted rule has already read it. The rule chose those columns, so there is no
    warning about how they are encoded or set aside.
    """
    raw.check_rows()
    remark = table is None
    table = with_written_dates(read_table(raw.X)) if table is None else table
    read = Given.read(raw, table, baseline, score)
    given, origin = read.as_patients()
    table, outcome, column = given.table, given.outcome, given.treatment
    known, weights = given.known, given.weights
    y, given_weights = outcome.values, weights
    weights = None if weights is None or np.ptp(weights) == 0 else weights / weights.mean()
    strata, strata_names = read_codes(raw.strata, "strata", origin)
    groups, group_names = read_codes(raw.groups, "groups", origin)
    # A single stratum is no stratification, and clusters of one row each are no clustering.
    strata = strata if len(strata_names) > 1 else None
    groups = groups if len(group_names) < len(y) else None

    with origin.naming_rows():
        basis = basis_of(column)
        treatment = basis.read(column)
    columns, arm = basis.expand(treatment), basis.bins(treatment)
    require_enough(basis, np.bincount(arm, minlength=basis.k + 1), arm, groups)
    if outcome.n_missing:
        known_arm = arm[outcome.observed]
        require_observed(basis, np.bincount(known_arm, minlength=basis.k + 1))
        if groups is not None:
            each = np.unique(np.c_[known_arm, groups[outcome.observed]], axis=0)[:, 0]
            require_observed(basis, np.bincount(each), LEAST_UNITS, "clusters with an outcome")
    observed, w = outcome.observed, np.broadcast_to(1.0, len(y)) if weights is None else weights
    score.check(outcome.take(observed), basis, arm[observed], w[observed])
    if isinstance(basis, Arms):
        warn_of_slips(arm, basis.labels, "treatment")

    incomplete = _find_incomplete(basis, arm, strata, strata_names)
    by_cluster = groups if randomized_by_cluster(treatment, groups) else None
    randomization = raw.randomization(basis, columns, origin, weights, strata, by_cluster)
    if randomization.stated:
        units = slice(None) if by_cluster is None else first_rows(by_cluster)
        warn_if_implausible(compare_with_stated(randomization.block(units), columns[units]), basis)
        strata = pool_singletons(strata, by_cluster)

    outliers, use = find_outliers(table), EVERYWHERE if remark else "in the nuisance models"
    with origin.naming_rows():
        covariates = prepare_covariates(table, weights, {} if keep_outliers else outliers, remark)
    warn_of_table(table, outliers, None if keep_outliers else use, origin.row)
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
        levels=tuple(text_levels(covariates, partial(level_covariance, covariates, weights))),
        columns=outcome.columns,
        is_dose=not isinstance(basis, Arms),
    )
    if strata is not None:
        within = trial.design.centre(trial.centred)
        require_comparison(within.T @ within / trial.n)
    if given_weights is not None and raw.frequency is None:
        warn_if_counts(given_weights, trial)
    warn_if_crossovers(trial, group_names)
    warn_if_few_events(outcome, arm, basis)
    warn_if_coded(outcome)
    return Study(
        trial=trial,
        covariates=covariates,
        basis=basis,
        treatment=treatment.copy(),
        outcome=outcome,
        column_names=raw.names,
        incomplete_strata=incomplete,
        cluster_names=() if groups is None else group_names,
        origin=origin,
        row_index=RowIndex.of(raw.X),
        n_strata=0 if strata is None else int(strata.max()) + 1,
        n_unweighted=read.n_unweighted,
        dropped=read.tally_dropped(),
        propensity_model=raw.propensity_model,
        table_kind=TableKind.of(raw.X),
    )


def require_comparison(within: Array) -> None:
    """Refuse strata if the treatment's covariance `within` them is singular."""
    if np.linalg.eigvalsh(within)[0] < 1e-10:
        raise ValueError(
            "strata restate the treatment: some arms never share a stratum with the others, so "
            "they cannot be compared. For a cluster-randomized trial, pass groups instead"
        )
