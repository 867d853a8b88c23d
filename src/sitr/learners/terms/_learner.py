"""The posterior mean of a sum of terms, and how well one index does beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._uncertainty import Uncertainty, mixed
from sitr.learners._weights import believed, ramp
from sitr.learners.index._learner import BACKFITS, IndexCandidate, index_among
from sitr.learners.terms._average import Average, centred
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._indexes import fit_indexes
from sitr.learners.terms._precision import stabilised
from sitr.learners.terms._ratio import constant_ratios
from sitr.learners.terms._risk import fit_risk
from sitr.learners.terms._search import index_cost, search
from sitr.learners.terms._sum import fit_alone
from sitr.learners.terms._tables import Tables
from sitr.learners.terms._variance import SumVariance
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve, EffectModel, Term

_PROGRESS = 0.8  # A sum that leaves less of the noise than this has the baseline refitted.
_DISTURBING = (0.05, 0.15)  # shares of the noise, at which an effect comes to disturb the baseline
_AMPLE = 5000.0  # log odds. A fold's fit needs no more rows than give it half of that.
_ESTABLISHED = (5.0, 15.0)  # log odds. Weaker evidence singles out no index.
_ENOUGH = (-3.0, 0.0)  # log odds of one index against the sums, between which it takes over

Bounds = tuple[float, float]


@dataclass(frozen=True)
class AboutSums(Uncertainty):
    """The average's variance, that within each sum, and that between the sums."""

    average: Array
    members: tuple[tuple[float, EffectModel, SumVariance | None], ...]

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, at_direction: Array, *curves: Array
    ) -> tuple[Array, Array]:
        centre, variance = mixed(
            (
                weight,
                row_dot(contrasts, variation(x)[:, None]),
                within(x, contrasts) if within else np.zeros(1),
            )
            for weight, variation, within in self.members
        )
        return centre + row_dot(contrasts, self.average), variance + at_direction


@dataclass(frozen=True, eq=False)
class SumCandidate(Candidate):
    average: Average
    bounds: Bounds
    of_index: float  # the share of the weight that it yields to the paper's one index

    @property
    def form(self) -> str:
        return "additive"

    @cached_property
    def effect(self) -> EffectModel:
        return _effect(self.training, self.average)

    @property
    def probabilities(self) -> tuple[float, ...]:
        return tuple(probability for _, probability in self.average.reported)

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        return self.average.term_variance(self.terms[j], x, contrasts)

    def uncertainty(self) -> Uncertainty:
        trial, weighed = self.training.held, self.average.weighed
        overall = self.training.scores(self.effect).mean(np.eye(trial.k)).result()
        covariance, freedom = (
            Curve(np.zeros(1), each.reshape(1, -1))
            for each in (overall.covariance, overall.freedom)
        )
        members = tuple(
            (weight, variation, member.variance)
            for (weight, member), variation in zip(
                weighed, self.average.variations(trial), strict=True
            )
        )
        return AboutSums(np.eye(trial.p)[0], covariance, freedom, self.effect.average, members)

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Fit the sums again without each fold, with that fold's own index as the hint."""
        rows, whole, reported, enough = folds.rows, [], [], np.zeros(folds.rows.held.n, bool)
        enough[
            rows.sampled(max(VARIANCE_ROWS, int(rows.held.n * _AMPLE / max(self.log_odds, 1))))
        ] = True
        for inside, index in zip(rows.folds.outside(rows.folds.count), folds.evidence, strict=True):
            some = np.flatnonzero(inside & enough)
            training = Training.plain(
                Rows(rows.held.take(some), rows.seed), ByRow(folds.residual.held[some])
            )
            known = index.best.effect.shrunk(_disturbance(training, index.best.effect))
            hints = [index.best.direction] * bool(index.log_odds > 0)
            average = _fit(training, known, hints, self.bounds)[0]
            whole.append(effect := _effect(training, average))
            reported.append(effect.shrunk(believed(average.log_odds)))
        return replace(folds, likeliest_forms=whole, effects=reported)


def _tables(training: Training) -> Tables:
    return Tables(training.rows, training.left(), training.rows.weights)


def _noise_left(training: Training, effect: EffectModel) -> float:
    return _tables(training).residuals(effect, ()).noise


def _disturbance(training: Training, effect: EffectModel) -> float:
    explained = 1 - _noise_left(training, effect) / _noise_left(training, effect.shrunk(0))
    return float(ramp(explained, *_DISTURBING))


def _fit(
    training: Training, known: EffectModel, hints: Sequence[Array], bounds: Bounds
) -> tuple[Average, Tables]:
    """`known` is any effect that is large enough to disturb the models of risk and of the noise."""
    tables, covariates = _tables(training), Covariates.of(training.held)
    known = replace(known, average=known.average + tables.residuals(known, ()).shift)
    outcome = replace(tables, response=training.rows.y).less(known.terms).response
    risk = fit_risk(tables, covariates, outcome)
    tables = stabilised(tables, covariates, risk, known)
    models = search(tables, covariates, risk, [covariates.weights_of(hint) for hint in hints])
    ratios = [] if risk is None else constant_ratios(tables, risk, bounds)
    return Average.of(models, covariates, ratios, known.average), tables


def _effect(training: Training, average: Average) -> EffectModel:
    trial = training.held
    terms: tuple[Term, ...] = centred([term for term, _ in average.reported], trial)
    signal = row_dot(trial.centred, EffectModel(np.zeros(trial.k), terms)(trial.x))
    rough = adjust_block(trial, training.left().held - signal).average
    return EffectModel(training.centre(EffectModel(rough, terms)).result().average, terms)


def _of_index(single: IndexCandidate, average: Average, tables: Tables) -> float:
    """The paper's fit is priced as a sum would be, whose one term is a line or a smooth curve.

    A lone covariate is a term of the sum already, where it may also be a step.
    """
    established = float(ramp(single.log_odds, *_ESTABLISHED)) * bool(single.solution.converged[0])
    covariates = Covariates.of(tables.rows.held)
    weights = covariates.weights_of(single.direction)
    is_plain = single.solver.linear or covariates.is_graded(weights)
    if not (established and is_plain and np.count_nonzero(weights) > 1):
        return 0.0
    alone = fit_indexes(tables, covariates, weights[None], turns=2)
    (axis,) = alone.fit.axes
    smooth = fit_alone(
        tables, [replace(axis, atoms=axis.atoms[:, :1], prior=np.ones(1))], alone.fit.curves
    )
    log_odds = smooth.log_evidence - index_cost(alone)
    return established * float(ramp(log_odds - average.log_odds, *_ENOUGH))


class TermsLearner:
    STAGE = "adding terms"

    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        task.stage(self.STAGE)
        assert task.held_out is not None
        single, rows, bounds = index_among(earlier), task.working.rows, task.working.bounds
        training = Training.plain(rows, task.held_out.result().residual)
        share = _disturbance(training, single.unshrunk)
        residual = ByRow((1 - share) * training.left().held + share * single.training.left().held)
        known, hints = single.unshrunk.shrunk(share), [single.direction] * bool(single.log_odds > 0)
        for left in range(BACKFITS)[::-1]:
            average, tables = _fit(training := Training.plain(rows, residual), known, hints, bounds)
            before, known = _noise_left(training, known), _effect(training, average)
            if (
                not left
                or _noise_left(training, known) > _PROGRESS * before
                or rows.held.stabiliser is not None
            ):
                break
            residual = task.baseline.residual(rows.at(known))
        return SumCandidate(
            training, average.log_odds, average, bounds, _of_index(single, average, tables)
        )
