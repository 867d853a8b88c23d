"""Effects within named groups, and the test that they are equal."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import fdtrc

from sitr._arrays import TINY
from sitr._document import listed
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.selection._judged import Judged
from sitr.trial._basis import Arms
from sitr.trial._design import Design
from sitr.trial._estimate import Estimate, Ratio
from sitr.trial._groups import Grouping
from sitr.trial._trial import Trial

_LEAST_PER_ARM = 2  # patients or clusters, to have a variance


def _count(trial: Trial, groups: Grouping, clusters: Array | None) -> Array:
    """Return the patients, or else the clusters, of each group and arm."""
    cells = len(groups.labels) * (trial.k + 1)

    def count() -> Array:
        cell = groups.codes.astype(np.intp) * (trial.k + 1) + trial.arm
        cell = cell if clusters is None else np.unique(clusters * cells + cell) % cells
        return np.bincount(cell, minlength=cells).reshape(-1, trial.k + 1)

    return trial.total(count)


def group_sizes(trial: Trial, groups: Grouping) -> Array:
    return _count(trial, groups, None).sum(axis=1)


def _comparable(judged: Judged, groups: Grouping) -> Array:
    """Return (groups, 1 or comparisons) marks of those that have both of the arms compared."""
    trial = judged.trial
    enough = _count(trial, groups, trial.design.clusters) >= _LEAST_PER_ARM
    if isinstance(judged.stakes.basis, Arms):
        return enough[:, :1] & enough[:, 1:]
    return enough.min(axis=1, keepdims=True)


def group_effects(judged: Judged, groups: Grouping) -> Estimate:
    """Return every comparison in each group in turn. Without an arm, a score is only the model."""
    steps = partial(judged.mean_effect, groups.codes), partial(_comparable, judged, groups)
    means, comparable = judged.trial.together(*steps)
    value = np.where(comparable, means.value.reshape(len(groups.labels), -1), np.nan)
    if (lacking := np.isnan(value)).any():
        names = [groups.labels[g] for g in np.flatnonzero(lacking.any(axis=1))]
        unit = "patients" if judged.trial.design.clusters is None else "clusters"
        warn(
            f"{groups.name} has groups whose effect is NaN, and is left out of the test, since "
            f"an arm has under {_LEAST_PER_ARM} {unit} there"
            + (": " if judged.ratios is None else ", or no event: ")
            + listed(names),
            DataWarning,
        )
    covariance = np.where(lacking.reshape(-1, 1) | lacking.ravel(), np.nan, means.covariance)
    return replace(means, value=value.ravel(), covariance=covariance)


def _overlap(design: Design, codes: Array, count: int) -> Array:
    """Return the cosines between groups' spreads over the units: 1 if they share them all alike."""
    if design.units is None:
        return np.eye(count)
    shares = sparse.csr_array((np.array(design.w), (codes, design.units)))
    products = (shares @ shares.T).toarray()
    return products / np.sqrt(np.outer(np.diag(products), np.diag(products)))


def equality_pvalue(means: Estimate, groups: Grouping, trial: Trial) -> float:
    """Test by Wald's statistic, as Hotelling's with as much freedom as its covariance has.

    That is Krishnamoorthy and Yu's for separate groups, and the clusters' if groups share them.
    """
    at = np.arange(len(means.value)).reshape(len(groups.labels), -1)
    at = at[:, -trial.k :].T  # Past K doses, an effect follows from the others.
    comparison, group = np.nonzero(np.isfinite(means.value[at]))
    steps = np.diff(np.eye(len(group)), axis=0)[np.diff(comparison) == 0]
    if not len(steps):
        return np.nan
    own = means.take(at[comparison, group])
    value, covariance = own.value, own.covariance
    if isinstance(own, Ratio):
        value, covariance = np.log(value), covariance / np.outer(value, value)
    precision = steps.T @ np.linalg.pinv(steps @ covariance @ steps.T, hermitian=True) @ steps
    count, doubt = len(steps), np.diag(covariance @ precision) / np.sqrt(own.freedom)
    overlap = _overlap(trial.design, groups.codes, len(groups.labels))[np.ix_(group, group)]
    freedom = count * (count + 1) / (doubt @ overlap @ doubt + doubt @ doubt + TINY)
    if (left := freedom - count + 1) <= 0:
        return np.nan
    return float(fdtrc(count, left, max(0, value @ precision @ value) * left / (freedom * count)))
