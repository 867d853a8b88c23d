"""Outcomes that are missing at random, given the covariates, the treatment and the design.

Let R be 1 where Y is known, p the probability of that, and m the mean of Y. The AIPW pseudo-outcome

    m + R (Y - m) / p

has Y's mean if either model is right. Both are cross-fitted sparse regressions on the baseline's
terms, in which the treatment, the propensity score and the sampling weight are more covariates.
Each then gains a random effect of the stratum, and of each arm within it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from sitr._arrays import TINY, sums_by
from sitr._checks import check_choice
from sitr._document import Block, percent
from sitr._sizes import thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.nuisance._regression import Offered, Regression
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.scores._score import Completion, PseudoOutcome, Score
from sitr.trial._assemble import Study
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial

_LEAST_PROBABILITY = 0.02  # Inverse-probability weights are capped at 50, as for censoring.
_UNLIKELY, _MANY = 0.05, 0.01  # a probability of being seen, and the share under it that warns
_RIDGES = (np.inf, *4.0 ** np.arange(3, -3, -1))  # the noise's variance, over a random effect's
_STEPS = 4  # of Fisher scoring. The model need only be close.
_LEAST_KNOWN = 10  # outcomes: as few as a fit of two arms has


@dataclass(frozen=True)
class MissingAtRandom(PseudoOutcome):
    allows_missing = True

    @classmethod
    def around(cls, inner: Score, options: Mapping[str, Any], columns: Collection[str]) -> Score:
        choice = options.get("missing_outcomes", "raise")
        check_choice(choice, "missing_outcomes", ("raise", "weight"))
        if choice == "raise":
            return inner
        if "event" in inner.reads():
            raise ValueError(
                "missing outcomes cannot be weighted for a time to an event. Give a patient who "
                "was lost the time of the last contact, as a censored one"
            )
        return cls(inner.estimand, inner)

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        if not outcome.n_missing:
            return Completion(rows)
        held = rows.held
        if (count := len(held.y[outcome.observed])) < _LEAST_KNOWN:
            raise ValueError(f"weighting needs {_LEAST_KNOWN} outcomes that are known; got {count}")
        known, added = 1.0 * ~np.isnan(held.y), _other_predictors(held)
        if (np.bincount(held.arm, known) < np.bincount(held.arm).clip(max=1)).any():
            raise ValueError("weighting needs an outcome that is known in every arm; one has none")
        added = added[:, varies := np.ptp(added, axis=0) > 0]
        wider = rows.map(_with_predictors, varies, added.mean(axis=0), added.std(axis=0))
        offered = rows.by_row(_treatment_terms)
        filled = wider.map(_filled, float(np.nanmean(held.y)))
        mean = Regression(Terms(filled, True), filled.held.y, offered, known).held_out()
        responded, probability = (
            rows.map(_responded),
            _response_model(wider.map(_responded), offered),
        )
        both = gather(_with_strata(rows, mean), _with_strata(responded, probability))
        mean, probability = both.result()
        probability = _normalise(responded, probability)
        if (unlikely := float(np.mean(probability.held < _UNLIKELY))) > _MANY:
            warn(
                f"outcomes are nearly all missing for some kinds of patient: {percent(unlikely)} "
                f"had under a {_UNLIKELY:.0%} probability of having one. Their effects rest on a "
                f"model, and weights are capped at {1 / _LEAST_PROBABILITY:.0f}",
                DataWarning,
            )
        return _Weighted(rows.map(_pseudo_outcome, mean, probability), mean, probability)

    def details(self, study: Study) -> list[Block]:
        if not (missing := study.outcome.n_missing):
            return [*self.inner.details(study), "No outcome is missing."]
        return [
            *self.inner.details(study),
            f"Missing outcomes: {missing:,}. The estimates are for all patients, by augmented "
            "inverse-probability weighting (AIPW). They assume that outcomes are missing at "
            "random, given the covariates, the treatment and any strata.",
        ]

    def facts(self, study: Study) -> dict[str, Any]:
        return self.inner.facts(study) | {"n_missing_outcomes": study.outcome.n_missing}


@dataclass(frozen=True)
class _Weighted(Completion):
    mean: ByRow[Array]
    probability: ByRow[Array]

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        given = self.mean, self.probability, groups
        residual, weight, size = self.rows.reduce(_group_sums, *given, count).result()
        return self.rows.map(
            _reweighted, *given, *np.array([residual, size]) / np.where(weight > 0, weight, 1)
        )


def _inverse_weights(block: Trial, probability: Array) -> Array:
    assert block.imputed is not None
    return ~block.imputed / np.maximum(probability, _LEAST_PROBABILITY)


def _group_sums(
    block: Trial, mean: Array, probability: Array, groups: Array, count: int
) -> list[Array]:
    """Return the weighted residuals of each group's arms, their weights, and the arms' sizes."""
    terms = block.y - mean, _inverse_weights(block, probability), 1
    return [block.sums_by_arm(groups, count, block.design.w * each) for each in terms]


def _reweighted(
    block: Trial, mean: Array, probability: Array, groups: Array, levels: Array, factors: Array
) -> Trial:
    """Give each group's arms their own level, and weights that sum to their size."""
    level, factor = levels[groups, block.arm], factors[groups, block.arm]
    residual = block.y - mean - level * _inverse_weights(block, probability)
    return block.with_outcome(mean + level + factor * residual)


def _other_predictors(block: Trial) -> Array:
    """Return the treatment's basis columns, any others of the outcome, and the design's."""
    propensity = np.broadcast_to(block.design.propensity.mean, block.centred.shape)
    # The sum leaves rounding error, which would make an arm that is absent seem to vary.
    treatment = np.round(block.centred + propensity, 12)
    return np.column_stack([treatment, *block.columns.values(), propensity, block.design.w])


def _with_predictors(block: Trial, varies: Array, centre: Array, scale: Array) -> Trial:
    """Return a plain regression, in which those are covariates. Strata are fitted apart."""
    x = np.hstack([block.x, (_other_predictors(block)[:, varies] - centre) / scale])
    design = replace(block.design, strata=None, wide_strata=None)
    return replace(block, x=x, centred=0 * block.centred, design=design)


def _filled(block: Trial, mean: float) -> Trial:
    return block.with_outcome(np.where(np.isnan(block.y), mean, block.y))


def _responded(block: Trial) -> Trial:
    return block.with_outcome(1.0 * ~np.isnan(block.y))


def _treatment_terms(block: Trial) -> Offered:
    """Offered as terms, they need less evidence to enter than a covariate."""
    treatment = block.centred + block.design.propensity.mean
    return lambda at: treatment[at].T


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
    """Return (n, 4) sums over the rest of a row's stratum, less its cluster: all, then its arm.

    Only strata that span blocks need the `sums` of all rows.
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


def _shrunk(block: Trial, log_odds: Array, by_arm: Array, share: float) -> Array:
    return by_arm[block.arm] + share * (log_odds - by_arm[block.arm])


def _normalised(block: Trial, probability: Array, factors: Array) -> Array:
    return probability.clip(0, 1) * factors[block.arm]


def _normalise(rows: Rows, probability: ByRow[Array]) -> ByRow[Array]:
    """Make each arm's weights sum to its size, as in Hajek's estimator."""
    held = rows.held
    inverse = held.y / probability.held.clip(_LEAST_PROBABILITY, 1)
    weighted, size = (
        np.bincount(held.arm, held.design.w * each, held.k + 1) + TINY for each in (inverse, 1)
    )
    return rows.by_row(_normalised, probability, weighted / size)


def _response_model(rows: Rows, offered: ByRow[Offered]) -> ByRow[Array]:
    """Return each row's probability of a known outcome, by a logistic regression of `rows.y`.

    It starts from each arm's response rate, and moves only as far as predicts best out of fold.
    """
    held, terms = rows.held, Terms(rows, True)
    known, w, trained = held.y, held.design.w, terms.positions
    by_arm = partial(np.bincount, held.arm, minlength=held.k + 1)
    rates = logit((by_arm(w * known) + 1 / 2) / (by_arm(w) + 1))
    log_odds = rates[held.arm]
    for _ in range(_STEPS):
        p = expit(log_odds).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        weights = p * (1 - p)
        regression = Regression(
            terms, log_odds + (known - expit(log_odds)) / weights, offered, weights / weights.mean()
        )
        log_odds[trained] = regression.of_training_rows()
    fitted, sign = regression.held_out(), 2 * known - 1

    def likelihood(share: float) -> float:
        return float(w @ log_expit(sign * _shrunk(held, fitted.held, rates, share)))

    shrunk = rows.by_row(_shrunk, fitted, rates, max(np.linspace(0, 1, 11), key=likelihood))
    return rows.apply(expit, shrunk)


def _pseudo_outcome(block: Trial, mean: Array, probability: Array) -> Trial:
    block = replace(block, imputed=np.isnan(block.y))
    residual = np.nan_to_num(block.y - mean)
    return replace(block, y=mean + residual * _inverse_weights(block, probability))
