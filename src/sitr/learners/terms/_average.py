"""The average of several sums, weighed by their evidence, as the few terms that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from sitr._arrays import ROUNDING, TINY, row_dot
from sitr._typing import Array
from sitr.learners._weights import noticed, ramp
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._ratio import Ratio, RatioVariance
from sitr.learners.terms._search import Model
from sitr.learners.terms._variance import SumVariance
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.trial._trial import Trial

_A_RATIO = 0.2  # the prior probability that one is constant, where the outcome has a natural zero
_SLIGHT = (0.01, 0.05)  # posterior probabilities between which a sum fades in


@dataclass(frozen=True)
class Member:
    log_odds: float  # against a constant effect
    terms: tuple[Term, ...]
    probabilities: Array
    model: Model  # A ratio has the plain sum's errors, since it does not rule out those terms.
    covariates: Covariates
    ratio: Ratio | None = None

    @cached_property
    def variance(self) -> SumVariance:
        return SumVariance.of(self.model, self.covariates)

    @property
    def of_ratio(self) -> RatioVariance | None:
        return None if self.ratio is None else RatioVariance.of(self.ratio, self.covariates)


@dataclass(frozen=True)
class Average:
    trial: Trial  # enough rows to measure a term on
    members: Sequence[Member]
    resolution: float  # the mean square of D times an effect that is one standard error in size
    risk: Array | None  # the direction of the prognostic index

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        covariates: Covariates,
        ratios: Sequence[Ratio],
        average: Array,
        risk: Array | None,
    ) -> "Average":
        rest = np.log1p(-_A_RATIO * bool(ratios))
        members = []
        for model in models:
            terms, probabilities = model.fit.effect.terms, model.fit.probabilities
            members.append(Member(model.log_odds + rest, terms, probabilities, model, covariates))
        for ratio in ratios:
            log_odds = ratio.log_odds + np.log(_A_RATIO / len(ratios))
            terms = (ratio.relative.times(average[None]),)
            members.append(Member(log_odds, terms, np.ones(1), models[0], covariates, ratio))
        fit = models[0].fit
        resolution = float(np.median(fit.units)) ** 2 / fit.tables.total
        return cls(fit.tables.sample, members, resolution, risk)

    @property
    def log_odds(self) -> float:
        return float(logsumexp([member.log_odds for member in self.members]))

    @cached_property
    def weighed(self) -> list[tuple[float, Member]]:
        weights = softmax([member.log_odds for member in self.members])
        weights *= ramp(weights, *_SLIGHT)
        return [
            (w / weights.sum(), each) for w, each in zip(weights, self.members, strict=True) if w
        ]

    def _merged(self) -> list[tuple[Term, float]]:
        found: list[tuple[Term, float]] = []
        for weight, member in self.weighed:
            for term, probability in zip(member.terms, member.probabilities, strict=True):
                j = next((j for j, (old, _) in enumerate(found) if _sign(old, term)), len(found))
                old, before = found[j] if j < len(found) else (term.times(0), 0.0)
                found[j : j + 1] = [(_plus(old, term.times(weight)), before + weight * probability)]
        return found

    @cached_property
    def reported(self) -> list[tuple[Term, float]]:
        """The terms and their probabilities, largest first, less the small and doubtful."""
        merged, trial = self._merged(), self.trial
        w, spread = trial.design.w / trial.design.w.sum(), trial.centred.T @ trial.centred / trial.n

        def values(term: Term) -> Array:
            return (seen := term(trial.x)) - w @ seen

        whole = sum(values(term) for term, _ in merged) @ spread
        each = (values(term) for term, _ in merged)
        own, shared = np.transpose(
            [w @ np.c_[row_dot(v @ spread, v), row_dot(v, whole)] for v in each]
        )
        probabilities = np.array([probability for _, probability in merged]).clip(0, 1)
        kept = noticed(probabilities, own / (shared.sum() + TINY), own / self.resolution)
        order = np.argsort(-shared * kept, kind="stable")
        return [
            (merged[j][0].times(kept[j]), float(probabilities[j]))
            for j in order
            if kept[j] * own[j] > 0
        ]

    def term_variance(self, term: Term, x: Array, contrasts: Array) -> Array:
        """Return the (m, J) posterior mean square error of a reported term that is no product."""
        total, reported = np.zeros(contrasts.shape[:2]), term(x)
        for weight, member in self.weighed:
            away = reported
            for own in member.terms:
                if _sign(term, own):
                    away = reported - centred([own], self.trial)[0](x)
            for j, own in enumerate(member.model.fit.effect.terms):
                if _sign(term, own):
                    total += weight * member.variance.of_term(j, x, contrasts)
            total += weight * row_dot(contrasts, away[:, None]) ** 2
        return total

    def variations(self, trial: Trial) -> list[EffectModel]:
        """Return each of `weighed`'s, with a mean of 0 in these rows."""
        return [
            EffectModel(np.zeros(trial.k), centred(member.terms, trial))
            for _, member in self.weighed
        ]


def centred(terms: Sequence[Term], trial: Trial) -> tuple[Term, ...]:
    return tuple(term.less(np.average(term(trial.x), 0, trial.design.w)) for term in terms)


def _sign(first: Term, second: Term) -> int:
    """Return 1 if two terms have one axis, -1 if it runs the other way in one, and otherwise 0."""
    if first.factor is not second.factor or len(first.curve.knots) != len(second.curve.knots):
        return 0
    same, opposite = (np.abs(first.direction - by * second.direction).max() for by in (1, -1))
    return int(same < ROUNDING) - int(opposite < ROUNDING)


def _plus(first: Term, second: Term) -> Term:
    more = second.curve(_sign(first, second) * first.curve.knots)
    return replace(first, curve=Curve(first.curve.knots, first.curve.values + more))
