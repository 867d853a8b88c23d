"""The average effect as a statistician would estimate it by hand, with no covariates."""

import numpy as np
from sklearn.linear_model import LogisticRegression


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


def logistic_propensity(X, arm):
    """Return each patient's probability of their own arm."""
    return LogisticRegression(C=1e4).fit(X, arm).predict_proba(X)[np.arange(len(arm)), arm]


def kaplan_meier(time, event, weights, horizon, target, competing=False):
    """With a competing event it is Aalen and Johansen's."""
    times, which = np.unique(np.minimum(time, horizon), return_inverse=True)
    at_risk = np.bincount(which, weights)[::-1].cumsum()[::-1] + 1e-300
    own, either = (
        np.bincount(which, weights * (marks & (time <= horizon))) / at_risk
        for marks in (event, event | competing)
    )
    free = 1 - np.cumsum(np.r_[1, np.cumprod(1 - either)[:-1]] * own)
    if target == "mean_time":
        return np.r_[1, free] @ np.diff(np.r_[0, times, horizon])
    return free[-1] if target == "survival" else 1 - free[-1]


def mann_whitney(y, weights, treated, control):
    """Return the probability that a treated outcome is the higher, with ties halved."""
    which = np.unique(y, return_inverse=True)[1]
    first, second = (np.bincount(which, weights * rows) for rows in (treated, control))
    return first @ (second.cumsum() - second / 2) / first.sum() / second.sum()


def compare_arms(y, arm, told, scale="difference", horizon=None, target="mean_time", X=None, **_):
    """Weighted means, Kaplan-Meier's, events over exposure, Mann-Whitney's, or the Wald ratio.

    `told` are `fit`'s keywords. Only complete cases are used. X is for an estimated propensity.
    """
    design = {name: told.get(name) for name in ("propensity", "strata", "sample_weight")}
    if isinstance(design["propensity"], str):
        weights = 1 / logistic_propensity(X, arm)
    else:
        design["sample_weight"] = told.get("frequency", 1) * told.get(
            "sample_weight", np.ones(len(y))
        )
        weights = inverse_probability_weights(arm, **design)
    weights, y = weights * ~np.isnan(y), np.nan_to_num(y)
    control, *others = members = arm == np.arange(arm.max() + 1)[:, None]
    if scale == "rank":
        return np.array([mann_whitney(y, weights, rows, control) - 1 / 2 for rows in others])

    def mean(rows):
        if horizon is None:
            return weights[rows] @ y[rows] / (weights * told.get("exposure", 1))[rows].sum()
        event, competing = told["event"][rows], told.get("competing", np.zeros(len(y), bool))[rows]
        return kaplan_meier(y[rows], event, weights[rows], horizon, target, competing)

    means = list(map(mean, members))
    if "received" in told:
        shares = [np.average(told["received"][rows], weights=weights[rows]) for rows in members]
        return np.diff(means) / np.diff(shares)
    return np.divide(means[1:], means[0]) if scale == "ratio" else np.subtract(means[1:], means[0])


def compare_doses(y, dose, told, doses):
    """Least squares on the dose and its square, with a level for each stratum."""
    strata = told.get("strata", np.zeros(len(y)))
    columns = np.c_[dose, dose**2, strata[:, None] == np.unique(strata)]
    return np.c_[doses, np.square(doses)] @ np.linalg.lstsq(columns, y)[0][:2]
