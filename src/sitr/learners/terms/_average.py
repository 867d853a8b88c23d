"""Bayesian model averaging of the sums and any constant ratios, and the terms that are reported."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import ROUNDING, TINY, row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._weights import ramp, retained_share
from sitr.learners.terms._first import First
from sitr.learners.terms._ratio import Ratio, RatioVariance
from sitr.learners.terms._search import Model, Scope
from sitr.learners.terms._sum import median
from sitr.learners.terms._variance import SumVariance
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.trial._trial import Trial

_A_RATIO = 0.2  # prior probability of a constant ratio, where the outcome has a natural zero
_SLIGHT = (0.01, 0.05)  # posterior probabilities over which a model goes from dropped to kept


@dataclass(frozen=True)
class Member:
    """One model in the average: a sum of terms, or a constant ratio."""

    log_odds: float  # against a constant effect
    effect: EffectModel  # Its terms are not yet centred on the population.
    probabilities: Array  # each term's posterior inclusion probability
    # A ratio takes the variance of the sum with no index, since it does not rule out those terms.
    model: Model
    ratio: Ratio | None = None


@dataclass(frozen=True)
class Average:
    first: First
    members: Sequence[Member]  # The first is the sum that has no index.

    @classmethod
    def of(cls, models: Sequence[Model], first: First, ratios: Sequence[Ratio]) -> "Average":
        rest = np.log1p(-_A_RATIO * bool(ratios))
        members = [
            Member(model.log_odds + rest, model.fit.effect, model.fit.probabilities, model)
            for model in models
        ]
        for ratio in ratios:
            log_odds = ratio.log_odds + np.log(_A_RATIO / len(ratios))
            effect = EffectModel(ratio.average, (ratio.relative.times(ratio.average[None]),))
            members.append(Member(log_odds, effect, np.ones(1), models[0], ratio))
        return cls(first, members)

    @property
    def plain(self) -> Model:
        """The sum that has no index."""
        return self.members[0].model

    @property
    def trial(self) -> Trial:
        """A sample that is large enough to measure the size of a term."""
        return self.first.tables.rows.sample(VARIANCE_ROWS).held

    @property
    def risk(self) -> Array | None:
        """The direction of the prognostic index."""
        return None if self.first.risk is None else self.first.risk.mean.direction

    @property
    def resolution(self) -> float:
        """The mean square of D times an effect that is one standard error in size."""
        return median(self.plain.fit.units) ** 2 / self.first.tables.instrument.total

    @cached_property
    def log_odds(self) -> float:
        return float(np.logaddexp.reduce([member.log_odds for member in self.members]))

    @cached_property
    def weighed(self) -> list[tuple[float, Member]]:
        """The members that are kept, each with its posterior weight."""
        weights = np.exp([member.log_odds - self.log_odds for member in self.members])
        weights *= ramp(weights, *_SLIGHT)
        return [
            (w / weights.sum(), each) for w, each in zip(weights, self.members, strict=True) if w
        ]

    @property
    def scope(self) -> Scope:
        """What a refit without one fold must search for: whatever has some weight in this fit."""
        products = indexes = 0
        for weight, member in self.weighed:
            model, sizes = member.model, member.model.fit.sizes
            shares = weight * sizes[len(model.weights) :] / (sizes.sum() + TINY)
            products = max(products, int(np.sum(shares > _SLIGHT[0])) * (member.ratio is None))
            indexes = max(indexes, len(model.index_weights))
        return Scope(products, indexes, errors=False)

    def _merged(self) -> list[tuple[Term, float]]:
        """Return the weighted terms and inclusion probabilities, added up by axis."""
        found: dict[Hashable, tuple[Term, float]] = {}
        for weight, member in self.weighed:
            for term, probability in zip(member.effect.terms, member.probabilities, strict=True):
                term, before = term.times(weight), 0.0
                if (key := _axis_of(term)) in found:
                    old, before = found[key]
                    term = _plus(old, term)
                found[key] = term, before + weight * probability
        return list(found.values())

    def reported(self, trial: Trial) -> tuple[EffectModel, tuple[float, ...]]:
        """Return the effect and its terms' inclusion probabilities, with sizes measured on `trial`.

        The terms are in order of size, largest first. Those that are both small and improbable are
        left out.
        """
        merged, instrument = self._merged(), self.first.tables.instrument
        w = trial.design.w / trial.design.w.sum()
        values = np.array([term(trial.x).T for term, _ in merged])  # (J, K, n)
        values -= (means := values @ w)[:, :, None]
        values = np.linalg.inv(instrument.whiten) @ values
        values = (values * np.sqrt(w)).reshape(len(values), -1)
        squares, shared = row_dot(values, values), values @ values.sum(axis=0)
        probabilities = np.minimum([probability for _, probability in merged], 1)
        kept = retained_share(
            probabilities, squares / (shared.sum() + TINY), squares / self.resolution
        )
        order = [j for j in np.argsort(-shared * kept, kind="stable") if kept[j] * squares[j] > 0]
        terms = tuple(merged[j][0].less(means[j]).times(kept[j]) for j in order)
        average = sum((w * each.effect.average for w, each in self.weighed), means.sum(axis=0))
        return EffectModel(average, terms), tuple(probabilities[order].tolist())

    @cached_property
    def _reported(self) -> tuple[EffectModel, tuple[float, ...]]:
        return self.reported(self.trial)

    @property
    def effect(self) -> EffectModel:
        return self._reported[0]

    @property
    def probabilities(self) -> tuple[float, ...]:
        return self._reported[1]

    @cached_property
    def variances(self) -> list[tuple[SumVariance, RatioVariance | None]]:
        """The posterior variance within each member of `weighed`."""
        covariates, members = self.first.covariates, [member for _, member in self.weighed]
        models = {id(member.model): member.model for member in members}
        within = {key: SumVariance.of(model, covariates) for key, model in models.items()}
        return [
            (within[id(each.model)], RatioVariance.of(ratio, covariates) if ratio else None)
            for each in members
            for ratio in [each.ratio]
        ]

    def term_variance(self, term: Term, x: Array, contrasts: Array) -> Array:
        """Return the (m, J) posterior mean squared error of a reported term, if not a product."""
        total, reported = np.zeros(contrasts.shape[:2]), term(x)
        for (weight, member), (within, _) in zip(self.weighed, self.variances, strict=True):
            away = reported
            for other in member.effect.terms:
                if _axis_of(other) == _axis_of(term):
                    away = reported - centred([other], self.trial)[0](x)
            for j, other in enumerate(member.model.fit.effect.terms):
                if _axis_of(other) == _axis_of(term):
                    total += weight * within.of_term(j, x, contrasts)
            total += weight * row_dot(contrasts, away[:, None]) ** 2
        return total

    def variations(self, trial: Trial) -> list[EffectModel]:
        """Return the effect of each member of `weighed`, centred to have mean 0 in `trial`."""
        return [
            EffectModel(np.zeros(trial.k), centred(member.effect.terms, trial))
            for _, member in self.weighed
        ]


def centred(terms: Sequence[Term], trial: Trial) -> tuple[Term, ...]:
    return tuple(term.less(np.average(term(trial.x), 0, trial.design.w)) for term in terms)


def _axis_of(term: Term) -> Hashable:
    """Return a key that two terms share if they lie on one axis, whatever its sign."""
    rounded = np.rint(term.direction / ROUNDING).astype(np.int64)
    return id(term.factor), len(term.curve.knots), max(rounded.tobytes(), (-rounded).tobytes())


def _plus(first: Term, second: Term) -> Term:
    more = second.curve(np.sign(first.direction @ second.direction) * first.curve.knots)
    return replace(first, curve=Curve(first.curve.knots, first.curve.values + more))
