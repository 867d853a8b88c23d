"""Cox's model with the arm as its only covariate, and Efron's rule for ties."""

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr.trial._follow_up import FollowUp
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import RatioEstimate

_STEPS, _SETTLED = 30, 1e-9  # of Newton's method


def hazard_ratios(follow_up: FollowUp, trial: Trial) -> RatioEstimate:
    """Return each arm's hazard ratio against the control, over all of follow-up.

    A competing event counts as censoring, so the ratio is cause-specific. The variance is
    model-based, or with weights or clusters the robust sandwich. An arm without an event has NaN.
    """
    design, arm, arms = trial.design, trial.arm, trial.k + 1
    times = np.unique(follow_up.time[follow_up.event])
    last = np.searchsorted(times, follow_up.time, "right")  # how many of those it is at risk at
    at_risk, events = (
        trial.sums_by_arm(last, len(times) + 1, design.w * marks)[1:]
        for marks in (1, follow_up.event)
    )
    at_risk, observed = at_risk[::-1].cumsum(axis=0)[::-1], events.sum(axis=0)
    tied = np.bincount(last[follow_up.event] - 1)
    time = np.arange(len(times)).repeat(tied)  # of each event
    efron_fraction = (np.arange(len(time)) - (tied.cumsum() - tied)[time]) / tied[time]
    sets, mass = (
        at_risk[time] - efron_fraction[:, None] * events[time],
        (events.sum(axis=1) / tied)[time],
    )
    free, logs = (
        np.flatnonzero(observed[1:] * observed[0] > 0) + 1,
        np.where(observed > 0, 0.0, -np.inf),
    )
    for _ in range(_STEPS):
        shares = (risks := sets * np.exp(logs)) / (totals := risks.sum(axis=1) + TINY)[:, None]
        information = np.diag(mass @ shares) - (shares.T * mass) @ shares
        inverse = np.linalg.pinv(information[np.ix_(free, free)])
        step = inverse @ (observed - mass @ shares)[free]
        logs[free] += step / max(1, longest := np.abs(step).max(initial=0))
        if longest < _SETTLED:
            break
    freedom = np.inf
    if design.weights is not None or design.clusters is not None:
        jumps = sums_by(np.c_[np.ones(len(time)), shares] * (mass / totals)[:, None], time)
        so_far, in_arm = np.vstack([0 * jumps[:1], jumps.cumsum(axis=0)])[last], np.eye(arms)[arm]
        means = (sums_by(shares, time) / tied[:, None])[last - 1]
        left = follow_up.event[:, None] * (in_arm - means)
        left -= np.exp(logs)[arm, None] * (in_arm * so_far[:, :1] - so_far[:, 1:])
        errors = design.by_cluster.unit_sums(left[:, free] * design.w[:, None]) @ inverse
        inverse, freedom = errors.T @ errors, len(errors) - 1
    value, covariance = np.full(arms, np.nan), np.full((arms, arms), np.nan)
    value[free] = np.exp(logs[free])
    covariance[np.ix_(free, free)] = inverse * np.outer(value[free], value[free])
    return RatioEstimate(value[1:], covariance[1:, 1:], np.full(arms - 1, freedom))
