"""What CONSORT asks of a cluster-randomized trial: the clusters in each arm, and the ICC."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state


@dataclass(frozen=True)
class Clusters:
    by_arm: Array  # (arms,): the clusters with a patient in each arm, or in each range of dose
    sizes: Array  # (clusters,): the patients in each
    icc: float  # the outcome's intracluster correlation. NaN if it cannot be estimated.


def anova_icc(y: Array, cluster: Array, arm: Array) -> float:
    """Return the one-way ANOVA estimate of the intracluster correlation, within arms.

    With N patients, K clusters of sizes m, and A arms, it is (MSB - MSW) / (MSB + (m0 - 1) MSW).
    MSB is the mean square between the clusters of an arm, on K - A degrees of freedom, and MSW is
    that within clusters, on N - K. m0 = (N - sum of m^2 / the size of its arm) / (K - A).
    A cluster that spans arms counts as one in each. The estimate may be negative.
    """
    arm = np.unique(arm, return_inverse=True)[1]
    arm_sizes = np.bincount(arm)
    cells, cell, sizes = np.unique(
        cluster.astype(np.int64) * len(arm_sizes) + arm, return_inverse=True, return_counts=True
    )
    between_df, within_df = len(cells) - len(arm_sizes), len(y) - len(cells)
    if not (between_df and within_df):
        return np.nan
    residual = y - (np.bincount(arm, y) / arm_sizes)[arm]
    means = np.bincount(cell, residual) / sizes
    between = sizes @ means**2 / between_df
    within = np.sum((residual - means[cell]) ** 2) / within_df
    m0 = (len(y) - np.sum(sizes**2 / arm_sizes[cells % len(arm_sizes)])) / between_df
    total = between + (m0 - 1) * within
    return float((between - within) / total) if total > 0 else np.nan


def clusters(model: EffectEstimator) -> Clusters | None:
    """Return None if the trial has no clusters.

    The ICC is of the known values whose means are `arm_table`'s unadjusted figures, unweighted.
    """
    fitted = fitted_state(model)
    if (cluster := fitted.held.design.clusters) is None:
        return None
    trial = fitted.unadjusted.held
    by_arm = [len(np.unique(cluster[trial.arm == arm])) for arm in range(trial.k + 1)]
    known = ~np.isnan(trial.y)
    icc = anova_icc(trial.y[known], cluster[known], trial.arm[known])
    return Clusters(np.array(by_arm), np.unique(cluster, return_counts=True)[1], icc)
