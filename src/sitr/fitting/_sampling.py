"""Folds and subsamples. A cluster is never split."""

import numpy as np

from sitr._typing import Array
from sitr.trial._trial import Trial

_LEAST_PER_ARM = 300  # rows of the rarest arm in a subsample
_LEAST_CLUSTERS = 200


def assign_folds(trial: Trial, count: int, rng: np.random.Generator) -> Array:
    """Deal units into folds, arm by arm, so that each fold has its share of every arm."""
    arm = np.zeros(trial.n_units, np.uint8)
    arm[slice(None) if trial.groups is None else trial.groups] = trial.arm
    order = rng.permutation(trial.n_units)
    order = order[np.argsort(arm[order], kind="stable")]
    fold = np.empty(trial.n_units, int)
    fold[order] = np.arange(trial.n_units) % count
    return trial.to_rows(fold)


def sample_rows(trial: Trial, size: int, rng: np.random.Generator) -> Array | None:
    """Return about `size` rows, in order; or None where that would be most of the trial."""
    if size > trial.n / 2:
        return None
    share = max(
        size / trial.n,
        _LEAST_PER_ARM / np.bincount(trial.arm).min(),
        _LEAST_CLUSTERS / trial.n_units,
    )
    if share > 0.5:
        return None
    units = rng.choice(trial.n_units, round(share * trial.n_units), replace=False, shuffle=False)
    return np.sort(units) if trial.groups is None else np.flatnonzero(np.isin(trial.groups, units))


def subsample(trial: Trial, size: int, rng: np.random.Generator) -> Trial:
    rows = sample_rows(trial, size, rng)
    return trial if rows is None else trial.take(rows)
