"""The average effect as a statistician would estimate it by hand, with no covariates."""

import numpy as np


def inverse_probability_weights(arm, propensity=None, strata=None, sample_weight=None):
    """With the arms' shares within each stratum, a weighted mean is the mean by stratum."""
    weights = np.ones(len(arm)) if sample_weight is None else sample_weight
    if propensity is not None:
        return weights / np.where(arm, propensity, 1 - propensity)
    strata = (
        np.zeros(len(arm), int) if strata is None else np.unique(strata, return_inverse=True)[1]
    )
    totals = np.zeros((strata.max() + 1, arm.max() + 1))
    np.add.at(totals, (strata, arm), weights)
    return weights * totals.all(axis=1)[strata] * totals.sum(axis=1)[strata] / totals[strata, arm]


def kaplan_meier(time, event, weights, horizon, target):
    times, which = np.unique(np.minimum(time, horizon), return_inverse=True)
    at_risk = np.bincount(which, weights)[::-1].cumsum()[::-1]
    hazard = np.bincount(which, weights * (event & (time <= horizon))) / (at_risk + 1e-300)
    survival = np.cumprod(1 - hazard)
    return (
        survival[-1]
        if target == "survival"
        else np.r_[1, survival] @ np.diff(np.r_[0, times, horizon])
    )


def compare_arms(y, arm, told, scale="difference", horizon=None, target="mean_time"):
    """Weighted means, Kaplan-Meier's, or events over exposure. `told` are `fit`'s keywords."""
    design = {name: told.get(name) for name in ("propensity", "strata", "sample_weight")}
    weights, means = inverse_probability_weights(arm, **design), []
    for rows in arm == np.arange(arm.max() + 1)[:, None]:
        if horizon is not None:
            means.append(kaplan_meier(y[rows], told["event"][rows], weights[rows], horizon, target))
        else:
            means.append(weights[rows] @ y[rows] / (weights * told.get("exposure", 1))[rows].sum())
    return np.divide(means[1:], means[0]) if scale == "ratio" else np.subtract(means[1:], means[0])


def compare_doses(y, dose, told, doses):
    """Least squares on the dose and its square, with a level for each stratum."""
    strata = told.get("strata", np.zeros(len(y)))
    columns = np.c_[dose, dose**2, strata[:, None] == np.unique(strata)]
    return np.c_[doses, np.square(doses)] @ np.linalg.lstsq(columns, y)[0][:2]
