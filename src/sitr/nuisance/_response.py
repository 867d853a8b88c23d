"""Models for missing outcomes: the probability that one is observed, and its mean.

Both are cross-fitted sparse regressions, to which any strata add random effects.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, logit

from sitr._arrays import sums_by
from sitr._sizes import BASELINE_ROWS, CENSORING_ROWS, thinned
from sitr._typing import Array
from sitr.nuisance._logistic import scoring_step
from sitr.nuisance._predictors import with_predictors
from sitr.nuisance._regression import Offered, Regression
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial

LEAST_PROBABILITY = 0.02  # Inverse-probability weights are capped at 50, censoring's too.
# A fit warns if over `MANY` of the patients have a probability under `UNLIKELY`.
UNLIKELY, MANY = 0.05, 0.01
# Candidate ratios of the residual variance to a random effect's.
_RIDGES = (np.inf, *4.0 ** np.arange(3, -3, -1))
_STEPS = 4  # of Fisher scoring. The model need only be close.


def _other_predictors(block: Trial, others: Sequence[str], visits: Sequence[str]) -> list[Array]:
    """Return the predictors beside the covariates.

    They are the treatment's basis columns, the outcome's other columns, the propensity score, the
    weight and the earlier visits. Each visit also has an indicator that it was missed by a patient
    who came back later.
    """
    propensity = np.broadcast_to(block.design.propensity.mean, block.centred.shape)
    # The sum leaves rounding error, which would make an arm that is absent seem to vary.
    treatment = np.round(block.centred + propensity, 12)
    columns = [*treatment.T, *map(block.columns.__getitem__, others), *propensity.T, block.design.w]
    last = last_seen(block, visits)
    for j, name in enumerate(visits):
        columns += [block.columns[name], np.isnan(block.columns[name]) & (last > j)]
    return columns


def last_seen(block: Trial, visits: Sequence[str]) -> Array:
    """Return each patient's last attended visit, numbered from 1, or 0. The final visit is y."""
    last = np.zeros(block.n, np.uint16)
    for j, values in enumerate([*(block.columns[name] for name in visits), block.y]):
        last[~np.isnan(values)] = j + 1
    return last


def _as_regression(block: Trial) -> Trial:
    design = replace(block.design, strata=None, wide_strata=None)
    return replace(block, centred=0 * block.centred, design=design)


def _filled(block: Trial, y: Array, mean: float) -> Trial:
    return block.with_outcome(np.where(np.isnan(y), mean, y))


def _first_columns(block: Trial, count: int) -> Trial:
    return replace(block, x=block.x[:, :count])


def _favoured(block: Trial, wider: Array, latest: list[int]) -> Offered:
    """Offer the treatment and the latest visit as terms, so they need less evidence to enter."""
    terms = np.hstack([block.centred + block.design.propensity.mean, wider[:, latest]])
    return lambda at: terms[at].T


@dataclass(frozen=True)
class History:
    """Regressions on what was known at one visit, of the rows whose target is not NaN."""

    rows: Rows
    wider: Rows  # with all that was known as covariates. Strata are fitted separately.
    offered: ByRow[Offered]

    @classmethod
    def by_visit(cls, rows: Rows, others: Sequence[str], visits: Sequence[str]) -> list[Self]:
        """Return the history at randomization, and then at each earlier visit.

        `others` and `visits` are names among the outcome's columns.
        """
        columns = rows.by_row(_other_predictors, others, visits)
        (wider, kept), each = with_predictors(rows, columns), list[Self]()
        wider, p = wider.map(_as_regression), rows.held.p
        for later in range(2 * len(visits), -1, -2):
            end = len(columns.held) - later
            latest = [p + kept.index(end - 2)] if each and end - 2 in kept else []
            offered = rows.by_row(_favoured, wider.by_row(getattr, "x"), latest)
            each.append(cls(rows, wider.map(_first_columns, p + bisect_left(kept, end)), offered))
        return each

    def _terms(self, y: ByRow[Array], size: int) -> Terms:
        return Terms(self.wider.map(_filled, y, float(np.nanmean(y.held))), True, size)

    def mean(self, y: ByRow[Array]) -> Future[ByRow[Array]]:
        """Return the held-out mean of y given the history."""
        terms = self._terms(y, BASELINE_ROWS)
        fit = Regression(terms, terms.rows.held.y, self.offered, 1.0 * ~np.isnan(y.held))
        return _with_strata(self.rows.map(Trial.with_outcome, y), fit.held_out())

    def probability(self, y: ByRow[Array]) -> Future[ByRow[Array]]:
        """Return the held-out probability that y is 1, given the history.

        The log odds are shrunk toward each arm's rate, as far as predicts best out of fold.
        """
        terms = self._terms(y, CENSORING_ROWS)
        held, rows, at = terms.rows.held, terms.rows, terms.positions
        w = held.design.w * ~np.isnan(y.held)
        by_arm = partial(np.bincount, held.arm, minlength=held.k + 1)
        rates = logit((by_arm(w * held.y) + 1 / 2) / (by_arm(w) + 1))
        observed, among, start = held.y[at], w[at] > 0, rates[held.arm[at]]
        log_odds = start
        for _ in range(_STEPS):
            p = expit(log_odds).clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
            target, weights = scoring_step(terms, observed, log_odds, among, p * (1 - p))
            regression = Regression(terms, target, self.offered, weights)
            log_odds = regression.of_training_rows()

        def likelihood(share: float) -> float:
            return float(
                w[at] @ log_expit((2 * observed - 1) * (start + share * (log_odds - start)))
            )

        share = max(np.linspace(0, 1, 11), key=likelihood)
        shrunk = rows.by_row(_shrunk, regression.held_out(), rates, share)
        return _with_strata(self.rows.map(Trial.with_outcome, y), rows.apply(expit, shrunk))


def _shrunk(block: Trial, log_odds: Array, by_arm: Array, share: float) -> Array:
    return by_arm[block.arm] + share * (log_odds - by_arm[block.arm])


def _by_arm(block: Trial, fitted: Array) -> Array:
    """Return the residual of each known outcome and a count of 1, in its arm: (n, arms, 2)."""
    terms, known = np.zeros((block.n, block.k + 1, 2)), np.flatnonzero(~np.isnan(block.y))
    terms[known, block.arm[known]] = np.c_[(block.y - fitted)[known], np.ones(len(known))]
    return terms


def _strata(block: Trial) -> Array:
    strata = block.design.before_levelling().strata
    assert strata is not None
    return strata


def _stratum_sums(block: Trial, fitted: Array, count: int) -> Array:
    return sums_by(_by_arm(block, fitted), _strata(block), count=count)


def _of_others(block: Trial, fitted: Array, sums: Array | None) -> Array:
    """Return (n, 4) sums over the rest of a row's stratum, without the row or its cluster.

    They are the residuals and their count in all arms, and then in the row's own arm. Only strata
    that span blocks need the `sums` of all rows.
    """
    left_out, strata = _by_arm(block, fitted), _strata(block)
    sums = sums_by(left_out, strata) if sums is None else sums
    if (clusters := block.design.clusters) is not None:
        codes = np.unique(clusters * len(sums) + strata, return_inverse=True)[1]
        left_out = sums_by(left_out, codes)[codes]
    others = sums[strata] - left_out
    return np.hstack([others.sum(axis=1), others[np.arange(block.n), block.arm]])


def _plus_random_effects(fitted: Array, others: Array, ridges: tuple[float, float]) -> Array:
    total, count, arm_total, arm_count = others.T
    level = total / (count + ridges[0])
    return fitted + level + (arm_total - arm_count * level) / (arm_count + ridges[1])


def _with_strata(rows: Rows, fitted: ByRow[Array]) -> Future[ByRow[Array]]:
    """Add the strata's leave-one-out mean residuals, shrunk as far as predicts best."""
    if rows.held.design.before_levelling().strata is None:
        return Future.of(fitted)
    sums: Future[Any] = Future.of(None)
    if rows.held.design.wide_strata is not None:
        sums = rows.reduce(_stratum_sums, fitted, rows.n_wide_strata)
    return sums.then(partial(_with_random_effects, rows, fitted))


def _with_random_effects(rows: Rows, fitted: ByRow[Array], sums: Array | None) -> ByRow[Array]:
    held, others = rows.held, rows.by_row(_of_others, fitted, sums)
    known = np.flatnonzero(~np.isnan(held.y))
    y, *given = (each[known[thinned(len(known))]] for each in (held.y, fitted.held, others.held))

    def loss(ridges: tuple[float, float]) -> float:
        return float(np.sum((y - _plus_random_effects(given[0], given[1], ridges)) ** 2))

    best = min(product(_RIDGES, _RIDGES), key=loss)
    return rows.apply(_plus_random_effects, fitted, others, best)
