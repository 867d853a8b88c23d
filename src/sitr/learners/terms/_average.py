"""The average of several sums, weighed by their evidence, as the few terms that are reported."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp, softmax

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners._weights import noticed, ramp
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._ratio import Ratio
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
    make_variance: Callable[[], SumVariance] | None  # None where the average decides it all

    @cached_property
    def variance(self) -> SumVariance | None:
        return None if self.make_variance is None else self.make_variance()


@dataclass(frozen=True)
class Average:
    trial: Trial  # enough rows to measure a term on
    members: Sequence[Member]

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        covariates: Covariates,
        ratios: Sequence[Ratio],
        average: Array,
    ) -> "Average":
        rest = np.log1p(-_A_RATIO * bool(ratios))
        members = [
            Member(
                m.log_odds + rest,
                m.fit.effect.terms,
                m.fit.probabilities,
                partial(SumVariance.of, m, covariates),
            )
            for m in models
        ]
        for ratio in ratios:
            log_odds = ratio.log_odds + np.log(_A_RATIO / len(ratios))
            members.append(
                Member(log_odds, (ratio.relative.times(average[None]),), np.ones(1), None)
            )
        return cls(models[0].fit.tables.sample, members)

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
        """Terms along one axis have its very direction and factor, and so its knots."""
        found: dict[tuple[int, int], tuple[Term, float]] = {}
        for weight, member in self.weighed:
            for term, probability in zip(member.terms, member.probabilities, strict=True):
                old, before = found.get(
                    key := (id(term.direction), id(term.factor)), (term.times(0), 0)
                )
                curve = Curve(term.curve.knots, old.curve.values + weight * term.curve.values)
                found[key] = replace(term, curve=curve), before + weight * probability
        return list(found.values())

    @cached_property
    def reported(self) -> list[tuple[Term, float]]:
        """The terms and their probabilities, largest first, less the small and doubtful."""
        merged, trial = self._merged(), self.trial
        x, w, spread = (
            trial.x,
            trial.design.w / trial.design.w.sum(),
            trial.centred.T @ trial.centred,
        )

        def values(term: Term) -> Array:
            return (seen := term(x)) - w @ seen

        whole = sum(values(term) for term, _ in merged) @ spread
        own, shared = np.transpose(
            [
                (w @ row_dot(v @ spread, v), w @ row_dot(v, whole))
                for v in (values(term) for term, _ in merged)
            ]
        )
        probabilities = np.array([probability for _, probability in merged]).clip(0, 1)
        kept = noticed(probabilities, own / (shared.sum() + TINY))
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
            for j, own in enumerate(member.terms):
                if own.direction is term.direction and own.factor is None:
                    away = reported - centred([own], self.trial)[0](x)
                    total += (
                        weight * member.variance.of_term(j, x, contrasts) if member.variance else 0
                    )
            total += weight * row_dot(contrasts, away[:, None]) ** 2
        return total

    def variations(self, trial: Trial) -> list[EffectModel]:
        """Return each of `weighed`'s, with a mean of 0 in these rows."""
        return [
            EffectModel(np.zeros(trial.k), centred(member.terms, trial))
            for _, member in self.weighed
        ]


def centred(terms: Sequence[Term], trial: Trial) -> tuple[Term, ...]:
    return tuple(term.less(trial.design.w @ term(trial.x) / trial.n) for term in terms)
