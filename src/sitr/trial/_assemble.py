"""From the arguments of `fit` to a Trial, and the labels that go with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr.trial._basis import Arms, Basis, learn_arms, learn_dose, require_present
from sitr.trial._columns import Column, Label, check_same_rows, read_column, read_table
from sitr.trial._covariates import Covariates, prepare_covariates, refuse_restated_treatment
from sitr.trial._randomization import (
    Randomization,
    observe_randomization,
    state_randomization,
    warn_if_implausible,
)
from sitr.trial._trial import Trial

_WIDEST_OUTCOME = 1e60  # Covariances hold fourth powers of the outcome.
_LEAST_PER_ARM = 5  # so that each of five folds can hold one
_LEAST_CLUSTERS_PER_ARM = 3  # so that no fold takes away an arm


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


@dataclass(frozen=True)
class Study:
    """A Trial, and what is needed to speak of it in the user's terms."""

    trial: Trial
    covariates: Covariates
    basis: Basis
    treatment: Array  # (n,): arm positions, or doses
    outcome_name: str
    treatment_name: str
    incomplete_strata: dict[Label, list[Label]]  # arm: the strata without it
    n_unweighted: int  # rows left out for a weight of 0


def read_outcome(y: Any, n: int) -> Array:
    outcome = read_column(y, "y", n).numbers("y")
    require(np.isfinite(outcome), outcome, "y", "hold an outcome that is not missing or infinite")
    return outcome


def read_treatment(treatment: Any, n: int) -> Column:
    column = read_column(treatment, "treatment", n)
    require_present(column, "treatment")
    return column


def read_weights(sample_weight: Any, n: int) -> Array | None:
    if sample_weight is None:
        return None
    name = "sample_weight"
    weights = as_finite(read_column(sample_weight, name, n).numbers(name), name)
    require(weights >= 0, weights, name, "be 0 or more")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; some weights must be non-zero")
    return weights


def read_codes(
    values: Any, name: str, n: int, rows: Array | None = None
) -> tuple[Array | None, tuple[Label, ...]]:
    if values is None:
        return None, ()
    column = read_column(values, name, n)
    require_present(column, name)
    return (column if rows is None else column.take(rows)).coded()


def _name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _require_enough(basis: Basis, arm: Array, groups: Array | None) -> None:
    least, unit = _LEAST_PER_ARM, "patients"
    counts = np.bincount(arm, minlength=basis.k + 1)
    if groups is not None and counts.min() >= least:
        least, unit = _LEAST_CLUSTERS_PER_ARM, "clusters in groups"
        counts = np.array([len(np.unique(groups[arm == a])) for a in range(basis.k + 1)])
    if counts.min() >= least:
        return
    if isinstance(basis, Arms):
        label = basis.labels[np.argmin(counts)]
        hint = ". If treatment is a dose, set dose_degree" * (
            basis.k > 4 and not isinstance(label, str)
        )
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


def assemble_study(
    raw: RawTrial,
    control: Any,
    dose_degree: Any,
    dose_range: Any,
    baseline: Callable[[Any], Any] | None,
) -> Study:
    """Check and convert a trial. `baseline` is the user's f*, if it is a function."""
    check_same_rows(**vars(raw))
    table = read_table(raw.X)
    n = len(table)
    if n == 0:
        raise ValueError("X has no rows")
    y, column = read_outcome(raw.y, n), read_treatment(raw.treatment, n)
    known = None
    if baseline is not None:
        name = "baseline(X)"
        known = baseline(raw.X)
        known = np.full(n, known) if np.ndim(known) == 0 else known
        known = as_finite(read_column(known, name, n).numbers(name), name)

    weights, rows = read_weights(raw.sample_weight, n), None
    if weights is not None and not weights.all():
        rows = np.flatnonzero(weights)
        table, y, column, weights = table.take(rows), y[rows], column.take(rows), weights[rows]
        known = None if known is None else known[rows]
    weights = None if weights is None or np.ptp(weights) == 0 else weights / weights.mean()
    strata, strata_names = read_codes(raw.strata, "strata", n, rows)
    groups, _ = read_codes(raw.groups, "groups", n, rows)
    if np.ptp(y) == 0:
        raise ValueError(f"y is {y[0]} in every row, so there is no effect to estimate")
    if not 1 / _WIDEST_OUTCOME < np.ptp(y) < _WIDEST_OUTCOME:
        raise ValueError(
            f"y spans {np.ptp(y):.3g}, too extreme a scale to compute with; rescale it"
        )

    if dose_degree is None and dose_range is not None:
        raise ValueError("dose_range applies to a dose; set dose_degree as well")
    if dose_degree is not None and control is not None:
        raise ValueError("control applies to arms; a dose is always compared with dose 0")
    basis = (
        learn_arms(column, control)
        if dose_degree is None
        else learn_dose(column, dose_degree, dose_range)
    )
    treatment = basis.read(column)
    columns, arm = basis.expand(treatment), basis.bins(treatment)
    _require_enough(basis, arm, groups)

    if raw.propensity is None:
        randomization = observe_randomization(columns, strata, weights)
        _require_contrast(randomization)
    else:
        randomization = state_randomization(raw.propensity, basis, raw.X, n)
        randomization = randomization if rows is None else randomization.take(rows)
        units = groups if randomized_by_cluster(treatment, groups) else None
        warn_if_implausible(randomization, basis, treatment, units)

    covariates = prepare_covariates(table, weights)
    refuse_restated_treatment(covariates, columns, weights)
    columns -= randomization.mean
    trial = Trial(
        x=covariates.x,
        centre=covariates.centre,
        scale=covariates.scale,
        correlation=covariates.correlation,
        y=y.copy(),
        centred=columns,
        randomization=randomization,
        arm=arm,
        weights=weights,
        groups=groups,
        strata=strata,
        known_baseline=None if known is None else known.copy(),
    )
    return Study(
        trial=trial,
        covariates=covariates,
        basis=basis,
        treatment=treatment.copy(),
        outcome_name=_name_of(raw.y, "the outcome"),
        treatment_name=_name_of(raw.treatment, "treatment"),
        incomplete_strata=_find_incomplete(basis, arm, strata, strata_names),
        n_unweighted=n - trial.n,
    )


def _require_contrast(randomization: Randomization) -> None:
    if np.linalg.eigvalsh(randomization.variance.mean(axis=0))[0] < 1e-10:
        raise ValueError(
            "strata restate the treatment: some arms never share a stratum with the others, so "
            "they cannot be compared. For a cluster-randomized trial, pass groups instead"
        )
