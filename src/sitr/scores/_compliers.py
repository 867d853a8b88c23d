"""The complier average causal effect (CACE), with the assigned arm as the instrument.

Let R be 1 where the treatment was taken, and c(x) the effect of the arm on R: the share of
compliers. Under monotonicity and the exclusion restriction, the intention-to-treat effect on Y is c
g, where g(x) is the compliers' CATE (Imbens and Angrist). AIPW scores, policy values and budgets
are on the intention-to-treat scale. The CACE is the mean of c g over the mean of c.

From a starting value g0, the learners regress Y - g0 (R - c D) on c D, so a patient has the weight
c squared. The bias from an error in c is then its product with the error in g0, and cannot make a
constant effect seem to vary.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from sitr._sizes import BASELINE_ROWS, VARIANCE_ROWS
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores
from sitr.nuisance._loadings import inverse_weights
from sitr.nuisance._logistic import Logistic, calibrated
from sitr.nuisance._strata import without_levels
from sitr.nuisance._terms import Terms
from sitr.nuisance._unadjusted import shrunk_scores
from sitr.rows._by_row import ByRow
from sitr.rows._dask import for_learners
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.rules._compliance import CERTAIN, Compliance, complier_share
from sitr.rules._effect import EffectModel
from sitr.scores._difference import Difference, FittedDifference
from sitr.scores._fitted import Average, CrossFit, Fit, FittedScore, Working
from sitr.scores._score import MakeBaseline, Score
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms, Basis
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import WEAK, Estimate, FiellerEstimate
from sitr.trial.tables._columns import read_flags

# The floor on c(x), as a fraction of its mean. At 0, a window would be singular.
_LEAST_SHARE = 0.05
# An arm has a model of uptake only if this many took the treatment, and this many did not.
_LEAST_OF_EACH = 5
_WHY_NOT = {
    "ratio": "the arms' ratio is no multiple of the compliers', as their difference is",
    "rank": "compliers cannot be told from other patients, and so cannot be ranked apart",
}


@dataclass(frozen=True)
class Compliers(Difference):
    columns = ("received",)
    works_on_outcome = False

    @classmethod
    def around(cls, inner: Score, options: Mapping[str, Any], columns: Collection[str]) -> Score:
        if "received" not in columns:
            return inner
        if why := _WHY_NOT.get(scale := inner.estimand.scale):
            raise ValueError(
                f"received cannot go with scale={scale!r}: {why}. Leave out one or the other"
            )
        return cls(inner.estimand)

    def outcome_of(self, y: Array, columns: Mapping[str, Any], like: Outcome | None) -> Outcome:
        taken = read_flags(columns["received"], "received", len(y), "the treatment was taken")
        return Outcome(self.estimand, y.copy(), {"received": taken})

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        if not isinstance(basis, Arms) or basis.k > 1:
            raise ValueError(
                "received is for two arms. With more, or a dose, it does not say which treatment "
                "was taken, and each has its own compliers. Fit each arm with the control alone"
            )
        super().check(outcome, basis, arm, weights)

    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        held, taken = rows.held, rows.map(_taken)
        loading = held.design.w * inverse_weights(held.design, held.centred)[:, 0] / held.n
        offer, share = (loading @ (y - y.mean()) for y in (held.y, taken.held.y))
        if not share > 1e-9:
            control, treated = np.bincount(held.arm, taken.held.y) / np.bincount(held.arm)
            raise ValueError(
                f"received is 1 for {treated:.0%} of the treated arm and {control:.0%} of the "
                "control arm, so no one is seen to comply. It must say who took the treatment, and "
                "control must name the arm that was not offered it. If they do, the instrument is "
                "too weak: leave out received, for the intention-to-treat effect"
            )
        log_odds, models = zip(*(_uptake(taken, arm) for arm in (0, 1)), strict=True)
        compliance = Compliance(models[0], models[1], _LEAST_SHARE * float(share))
        local = rows.apply(complier_share, *log_odds, compliance.least)
        residual = without_levels(taken, taken.by_row(_uptake_residual, *log_odds)).result()
        uptake = shrunk_scores(taken, residual, local)
        given = compliance, local, uptake, uptake.mean(np.eye(1)), float(offer / share)
        return _FittedCompliers(rows, baseline, (-np.inf, np.inf), *given)

    def whose(self) -> str:
        return "compliers, who take the treatment only if they are assigned it"

    def assumptions(self, study: Study) -> list[str]:
        return [
            "the arm acts only through the treatment that is taken (the exclusion restriction)",
            "no one does the opposite of their arm (monotonicity)",
        ]


def _taken(block: Trial) -> Trial:
    y = 1.0 * block.columns["received"]
    return replace(block, y=y, known_baseline=None, imputed=None, least_variance=None)


def _in_one_arm(block: Trial, arm: int, usual: float) -> Trial:
    """A saved rule has no strata, so uptake is predicted from the covariates alone."""
    design = replace(block.design, strata=None, wide_strata=None)
    y = np.where(block.arm == arm, block.y, usual)
    return replace(block, y=y, centred=0 * block.centred, design=design)


def _constant(block: Trial, value: float) -> Array:
    return np.full(block.n, value)


def _uptake(taken: Rows, arm: int) -> tuple[ByRow[Array], EffectModel]:
    """Return the log odds of taking the treatment in one arm: held out, and for new patients."""
    y, among = taken.held.y, taken.held.arm == arm
    usual = float(y[among].mean())
    trained = y[(some := taken.sampled(BASELINE_ROWS))][among[some]]
    if min(trained.sum(), np.sum(1 - trained)) < _LEAST_OF_EACH:
        log_odds = logit([usual]).clip(-CERTAIN, CERTAIN)
        return taken.by_row(_constant, log_odds[0]), EffectModel(log_odds, ())
    terms = Terms(taken.map(_in_one_arm, arm, usual), True)
    fit = Logistic.of(terms, y, among)
    held_out, coef = calibrated(terms, y, among, fit.candidates)
    return held_out, fit.as_model(coef)


def _uptake_residual(block: Trial, control: Array, treated: Array) -> Array:
    propensity = block.design.propensity.mean[:, 0]
    return block.y - (1 - propensity) * expit(control) - propensity * expit(treated)


def _working_trial(block: Trial, share: Array, start: Array | float, usual: float) -> Trial:
    centred = share * block.centred
    y = block.y - np.ravel(start) * (block.columns["received"] - centred[:, 0])
    known = None if block.known_baseline is None else block.known_baseline / usual
    return replace(
        block,
        y=y / usual,
        centred=centred / usual,
        known_baseline=known,
        stabiliser=share[:, 0] / usual,
        least_variance=None,
    )


def _intention_to_treat(effect: Array, share: Array, at: slice) -> Array:
    return effect * share[at]


def _plus(scores: BlockScores, others: BlockScores, factor: float) -> BlockScores:
    effect, noise = scores.effect + factor * others.effect, scores.noise + factor * others.noise
    return replace(scores, effect=effect, noise=noise)


@dataclass(frozen=True)
class _FittedCompliers(FittedDifference):
    model: Compliance
    share: ByRow[Array]  # (n, 1): c, held out
    uptake: AIPW  # the scores of the arm's effect on R
    first_stage: Future[Estimate]  # their mean
    start: float  # the unadjusted Wald ratio

    is_additive = False
    undefined = "the treatment was taken no more often in the treated arm than in the control arm"

    @property
    def compliance(self) -> Compliance:
        return self.model

    @property
    def uptake_scores(self) -> AIPW:
        return self.uptake

    def cautions(self) -> list[str]:
        share = self.first_stage.result()
        if (strength := float(share.t[0]) ** 2) >= WEAK:
            return []
        return [
            f"the arm is a weak instrument: it moves the share who take the treatment by only "
            f"{share.value[0]:.3f} (first-stage F = {strength:.1f}, under {WEAK:.0f}). The "
            "complier average causal effect has Fieller's confidence interval, which is valid but "
            "may be unbounded. The compliers' other effects are unreliable. The intention-to-treat "
            "effect is unaffected"
        ]

    def _working(self, rows: Rows, share: ByRow[Array], start: ByRow[Array] | float) -> Working:
        usual = np.sqrt(np.average(share.held[:, 0] ** 2, weights=rows.held.design.w))
        return Working(for_learners(rows.map(_working_trial, share, start, usual)), self.baseline)

    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        """Fit a sample first. If its heterogeneity is overwhelming, that fit is g0 for all rows.

        Otherwise g0 is the Wald ratio.
        """
        rows, sample = self.rows, self.rows.sample(VARIANCE_ROWS)
        share = ByRow(self.share.held[rows.sampled(VARIANCE_ROWS)])
        found = fit(self._working(sample, share, self.start))
        if found.is_overwhelming:
            working = self._working(rows, self.share, rows.at(found.effect))
            return fit(replace(working, start=found.effect))
        return found if sample is rows else fit(self._working(rows, self.share, self.start))

    def differences(self, effect: ByRow[Array], at: slice = slice(None)) -> ByRow[Array]:
        return self.rows.apply(_intention_to_treat, effect, self.share, at)

    def influence(self, effect: ByRow[Array]) -> AIPW:
        return super().influence(self.differences(effect))

    def held_out_influence(self, folds: CrossFit) -> AIPW:
        return self.influence(folds.predictions())

    def estimate(self, scores: AIPW, asked: Average) -> Future[Estimate]:
        """Return the ratio of the effects on Y and on R, with Fieller's interval.

        The covariance of the two comes from the variance of a weighted sum of their scores.
        """
        plain = partial(FittedDifference, baseline=self.baseline, bounds=self.bounds)
        offer = plain(self.rows, completion=self.completion).prepared(scores, asked)
        uptake = plain(self.uptake.rows).prepared(self.uptake, asked)
        factor = float(self.rows.held.y.std())
        each = offer, uptake, offer.mapped(_plus, uptake.blocks, factor)
        means = gather(*(part.mean(asked.contrasts, asked.groups) for part in each))

        def ratio(found: list[Estimate]) -> Estimate:
            return FiellerEstimate.of(found[0], found[1], found[2], factor, asked.bound)

        return means.then(ratio)

    def predicted_average(
        self, effect: Array, contrast: Array, groups: Array, bound: float
    ) -> Array:
        w = self.rows.held.design.w
        offer, share = (np.bincount(groups, w * each[:, 0]) for each in (effect, self.share.held))
        return (offer / share).clip(-bound, bound)

    def constant(self, effect: EffectModel, average: Callable[[], Estimate]) -> EffectModel:
        value = average().value
        return replace(effect, average=value) if np.isfinite(value).all() else effect
