"""The calibration grid's trials: every design, crossed with every outcome and effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

DESIGNS = ("simple", "chances", "strata", "pairs", "clusters", "weights", "holdout")
EDGE = np.sqrt(3)  # Covariates are uniform with variance 1, which keeps every risk above 0.


@dataclass(frozen=True)
class Outcome:
    n: int
    mean: float  # under control
    spread: float  # of that mean, between patients
    size: float  # the effect's standard deviation, where it varies
    average: float  # the mean effect, where there is one
    # Of the effect on the mean that is drawn, what is left in the arms' difference
    share: float = 1.0


OUTCOMES = {
    "normal": Outcome(1200, 0, 2, 0.25, 0.1),
    "skewed": Outcome(1200, 0.15, 0.06, 0.08, 0.12),  # the share of buyers, who spend a lognormal
    "30%": Outcome(1200, 0.3, 0.08, 0.08, 0.03),
    "1%": Outcome(4000, 0.01, 0.005, 0.008, 0.015),
    "time": Outcome(1200, 0.7, 0.12, 0.035, 0.02),  # the mean up to a horizon of 1
    "ratio": Outcome(1200, 0.6, 0.5, 0.25, 0.15),  # a count's rate. The effect is on its log.
}
USUAL = tuple(OUTCOMES)
OUTCOMES |= {
    "5%": Outcome(1200, 0.05, 0.03, 0.01, 0.02),
    "censored": Outcome(
        1200, 0.6, 0.25, 0.05, 0.05
    ),  # survival to 1. A quarter are followed to it.
    "late recruits": Outcome(
        1200, 0.6, 0.25, 0.05, 0.05
    ),  # the same. A covariate says who is lost.
    "steep": Outcome(1200, 1, 0.5, 0.25, 0.1),  # normal, about a lognormal baseline
    "steep ratio": Outcome(1200, 1, 0.5, 0.25, 0.15),  # a count, about the same
}
AS_RUN = {
    "missing": OUTCOMES["normal"],  # a third, completely at random
    "visits": OUTCOMES["normal"],  # The treated leave by how they did at two earlier visits.
    "compliers": Outcome(2400, 0, 1, 0.25, 0.1, 0.6),  # The share of them follows a covariate.
    "competing": OUTCOMES["30%"],  # the risk by a time of 1
    # The probability of a heavy-tailed outcome, which lies above all of three grades
    "rank": Outcome(1200, 0.45, 0.2, 0.08, 0.06, 0.5),
    "counts": OUTCOMES["30%"],  # Covariates have two values, and like rows are counted.
}
OUTCOMES |= AS_RUN
SURVIVAL, RATIO = {"horizon": 1, "target": "survival"}, {"scale": "ratio"}
OPTIONS = {"time": {"horizon": 1}, "censored": SURVIVAL, "late recruits": SURVIVAL}
OPTIONS |= {"ratio": RATIO, "steep ratio": RATIO, "rank": {"scale": "rank"}}
OPTIONS |= {name: {"missing_outcomes": "weight"} for name in ("missing", "visits")}
OPTIONS["competing"] = {"horizon": 1, "target": "risk"}
# In the first two covariates, with mean 0 and variance 1. All but the last are in one index.
SHAPES = {
    "linear": lambda a, b: (a + b) / np.sqrt(2),
    "curved": lambda a, b: (((a + b) / np.sqrt(2)) ** 2 - 1) / np.sqrt(1.4),
    "terms": lambda a, b: np.sign(a) * (b > 0) * np.sqrt(2),
}
EFFECTS = ("none", "constant", "linear", "curved")


def covariates(rng, n):
    X = rng.uniform(-EDGE, EDGE, (n, 5))
    X[:, 4] = X[:, 4] > 0.7
    return X


def with_noise(rng, X, count):
    """Add covariates that bear on nothing: normal, lognormal and binary ones in turn."""
    noise = rng.normal(size=(len(X), count))
    noise[:, 1::3], noise[:, 2::3] = np.exp(noise[:, 1::3]), noise[:, 2::3] > 1
    return np.c_[X, noise]


def full_effect(X, outcome, effect, strength=1.0):
    """The effect of the full treatment."""
    own = OUTCOMES[outcome]
    varying = SHAPES[effect](X[:, 0], X[:, 1]) if effect in SHAPES else 0 * X[:, 0]
    return strength * (own.size * varying + own.average * (effect != "none"))


def exposure(treatment, kind):
    """The share of the full effect that each treatment has."""
    return treatment * (2 - treatment) if kind == "dose" else np.array([0, 1, 0.5])[treatment]


def _allocate(rng, design, kind, n):
    """Return covariates, a hidden level from -1 to 1, treatment, and the design's arguments."""
    X, level, arms = covariates(rng, n), np.zeros(n), 3 if kind == "three arms" else 2

    def balanced(count):
        return rng.random(count) if kind == "dose" else rng.permutation(count) % arms

    if design == "strata":
        site = np.arange(n) % 12
        treatment = np.empty(n, float if kind == "dose" else int)
        for s in range(12):
            quantile = ((rng.permutation(size := np.sum(site == s)) + 0.5) / size) ** (0.5 + s / 8)
            treatment[site == s] = quantile if kind == "dose" else quantile * arms
        return X, site / 5.5 - 1, treatment, {"strata": site}
    if design == "pairs":
        pair, first = np.arange(n) // 2, rng.integers(2, size=n // 2)
        X[:, 2] = X[::2, 2][pair]
        return (
            X,
            rng.uniform(-1, 1, n // 2)[pair],
            np.c_[first, 1 - first].ravel(),
            {"strata": pair},
        )
    if design == "blocks":
        block, patterns = np.arange(n) // 8, np.tile([0, 1], (count := -(-n // 8), 4))
        treatment = rng.permuted(patterns, axis=1).ravel()[:n]
        return X, rng.uniform(-1, 1, count)[block], treatment, {"strata": block}
    if design == "small strata":  # of six, in which a coin is tossed that follows the level
        level = rng.uniform(-1, 1, n)[stratum := np.arange(n) // 6]
        chance = 0.5 + 0.3 * level
        return X, level, 1 * (rng.random(n) < chance), {"strata": stratum, "propensity": chance}
    if design == "clusters":
        sizes = rng.lognormal(0, 0.8, 30)
        cluster = np.r_[np.arange(30), rng.choice(30, n - 30, p=sizes / sizes.sum())]
        X[:, 3] = X[:30, 3][cluster]
        return X, rng.uniform(-0.5, 0.5, 30)[cluster], balanced(30)[cluster], {"groups": cluster}
    if design == "weights":
        X = covariates(rng, 5 * n)
        X = X[rng.random(5 * n) < np.exp(0.7 * (X[:, 0] - EDGE))][:n]
        return X, level, balanced(n), {"sample_weight": np.exp(-0.7 * X[:, 0])}
    if design == "confounded":
        logits = np.outer(0.5 * X[:, 0] + 0.6 * X[:, 3], [0, 1, 0.5][:arms])
        return X, level, rng.gumbel(logits).argmax(axis=1), {"propensity": "estimate"}
    if design == "simple":
        return X, level, balanced(n), {}
    chance = np.where(X[:, 0] > 0, 0.1, 0.5) if design == "chances" else np.full(n, 0.95)
    return X, level, 1 * (rng.random(n) < chance), {"propensity": chance}


def control_mean(X, outcome, level=0.0):
    own = OUTCOMES[outcome]
    if outcome.startswith("steep"):
        lognormal = np.exp(1.2 * ndtri((X[:, 3] / EDGE + 1) / 2) - 1.2**2 / 2)
        return own.mean * lognormal * (1 + own.spread * level)
    shape = (np.sin(X[:, 2]) + X[:, 3] / EDGE + 2 * level) / 4 * (1 + (outcome == "normal"))
    return own.mean + own.spread * shape


def moved(mean, effect, outcome):
    return mean * np.exp(effect) if OPTIONS.get(outcome) == RATIO else mean + effect


def as_recorded(X, outcome):
    return np.c_[np.sign(X[:, :4]), X[:, 4:]] if outcome == "counts" else X


def _as_run(rng, outcome, X, control, gain, given):
    """Return y and `fit`'s keywords, from the mean under control and what is added to it."""
    n, mean = len(X), control + gain
    if outcome == "missing":
        return np.where(rng.random(n) < 1 / 3, np.nan, rng.normal(mean)), {}
    if outcome == "visits":
        y = control + rng.normal(0, 3**-0.5, (3, n)).cumsum(axis=0)
        y[2] += gain
        leaves = rng.random((2, n)) < expit(-1.7 - given * (y[:2] - control))
        y[1:][leaves.cumsum(axis=0) > 0] = np.nan
        return y[2], {"earlier": y[:2].T}
    if outcome == "compliers":  # Those who always take it do well, and those who never do, badly.
        hidden = rng.uniform(-1, 1, n)
        complies = np.abs(hidden) < AS_RUN[outcome].share + 0.15 * X[:, 3]
        received = np.where(complies, given > 0, hidden > 0)
        return rng.normal(control + hidden + complies * gain), {"received": received}
    is_high = rng.random(n) < mean
    if outcome == "rank":
        return np.where(is_high, 3 + rng.pareto(0.8, n), rng.integers(3, size=n)), {}
    other = ~is_high & (rng.random(n) < 0.3 + 0.1 * X[:, 2] + 0.2 * given)
    time, leaves = np.where(is_high | other, rng.random(n), np.inf), rng.uniform(0, 2.5, n)
    seen = time <= leaves
    return np.minimum(time, leaves), {"event": seen & is_high, "competing": seen & other}


def _counted(X, y, treatment, arguments):
    """Return the table of counts. The design has a column for each of its keywords."""
    table, counts = np.unique(
        np.c_[y, treatment, *arguments.values(), X], return_counts=True, axis=0
    )
    told = dict(zip(arguments, table.T[2:], strict=False)) | {"frequency": counts}
    return table[:, -X.shape[1] :], table[:, 0], table[:, 1].astype(int), told


def draw(rng, design, outcome, effect, kind="two arms", strength=1.0, n=None):
    """Return X, y, treatment, and the keyword arguments that tell `fit` the design."""
    X, level, treatment, arguments = _allocate(rng, design, kind, n := n or OUTCOMES[outcome].n)
    X, given = as_recorded(X, outcome), exposure(treatment, kind)
    gain = given * full_effect(X, outcome, effect, strength)
    mean = moved(control_mean(X, outcome, level), gain, outcome)
    if outcome == "counts":
        return _counted(X, 1.0 * (rng.random(n) < mean), treatment, arguments)
    if outcome in AS_RUN:
        y, told = _as_run(rng, outcome, X, mean - gain, gain, given)
        return X, y, treatment, arguments | told
    if outcome in ("normal", "steep"):
        return X, mean + rng.normal(size=n), treatment, arguments
    if OPTIONS.get(outcome) == RATIO:
        years = rng.uniform(0.5, 1.5, n)
        return X, rng.poisson(mean * years), treatment, arguments | {"exposure": years}
    if outcome == "time":  # Censoring depends on a prognostic covariate, and on the arm.
        time = np.where(rng.random(n) < 2 * mean - 1, np.inf, rng.random(n))
        leaves = rng.exponential(np.exp(1 - 0.5 * X[:, 3] - 0.5 * given))
        return X, np.minimum(time, leaves), treatment, arguments | {"event": time <= leaves}
    if OPTIONS.get(outcome) == SURVIVAL:
        time = np.where(rng.random(n) < mean, np.inf, rng.random(n))
        leaves = rng.random(n) * (4 / 3 if outcome == "censored" else np.where(X[:, 4], 1.1, 6))
        return X, np.minimum(time, leaves), treatment, arguments | {"event": time <= leaves}
    y = 1.0 * (rng.random(n) < mean)
    return X, y * rng.lognormal(-0.5, 1, n) if outcome == "skewed" else y, treatment, arguments
