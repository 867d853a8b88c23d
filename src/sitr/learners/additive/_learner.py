"""Going on from one index to a sum of terms, where the data ask for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._pvalues import LEVEL
from sitr.learners._uncertainty import Uncertainty
from sitr.learners.additive._backfit import Sum
from sitr.learners.additive._data import TermData
from sitr.learners.additive._products import missed_product
from sitr.learners.additive._report import Pruned, TermVariance
from sitr.learners.additive._search import search
from sitr.learners.index._learner import BACKFITS, IndexCandidate, index_among
from sitr.nuisance._adjusted import adjust_block, less_average
from sitr.nuisance._level import variance_stabiliser
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve, EffectModel

_PROGRESS = 0.8  # A sum that leaves less of the noise than this has the baseline refitted.
_AMPLE = 5000.0  # log odds. A fold's fit needs no more rows than give it half of that.
_MARGIN = 1.5  # log odds by which a sum must beat one index
_ESTABLISHED = 10.0  # log odds. Weaker evidence singles out no index, and an average does better.


@dataclass(frozen=True)
class AboutSum(Uncertainty):
    """The average's variance, every part's posterior mean square error, and what none may hold."""

    effect: EffectModel
    variances: tuple[TermVariance, ...]

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, at_direction: Array, *curves: Array
    ) -> tuple[Array, Array]:
        variance = sum((each(x, contrasts) for each in self.variances), at_direction)
        return row_dot(contrasts, self.effect(x)[:, None]), variance


def _about_sum(
    training: Training, effect: EffectModel, variances: tuple[TermVariance, ...], missed: Array
) -> Uncertainty:
    average = training.scores(effect).mean(np.eye(training.held.k)).result()
    covariance = Curve(np.zeros(1), (average.covariance + missed).reshape(1, -1))
    freedom = Curve(np.zeros(1), average.freedom[None])
    return AboutSum(variances[0].direction, covariance, freedom, effect, variances)


@dataclass(frozen=True, eq=False)
class SumCandidate(Candidate):
    fitted: EffectModel
    real: tuple[float, ...]  # the probability that each term is
    variances: tuple[TermVariance, ...]  # each term's, and then others
    missed: Array  # see `missed_product`

    @property
    def form(self) -> str:
        return "additive"

    @property
    def effect(self) -> EffectModel:
        return self.fitted

    @property
    def probabilities(self) -> tuple[float, ...]:
        return self.real

    def uncertainty(self) -> Uncertainty:
        return _about_sum(self.training, self.effect, self.variances, self.missed)

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Search again without each fold, from that fold's own index."""
        rows, effects, enough = folds.rows, [], np.zeros(folds.rows.held.n, bool)
        size = max(VARIANCE_ROWS, int(rows.held.n * _AMPLE / max(self.log_odds, 1)))
        enough[rows.sampled(size)] = True
        for inside, index in zip(
            rows.folds.outside(rows.folds.count), folds.likeliest_forms, strict=True
        ):
            some = np.flatnonzero(inside & enough)
            training = Training.plain(
                Rows(rows.held.take(some), rows.seed), ByRow(folds.residual.held[some])
            )
            found = _search(training, index.terms[0].direction, index)[0]
            effects.append(_effect(training, Pruned.of(found)))
        return replace(folds, likeliest_forms=effects, effects=effects)


def _search(
    training: Training, hint: Array, known: EffectModel, last: Sum | None = None
) -> tuple[Sum, float]:
    """Also return the variance that the `known` effect leaves."""
    rows, trial, response = training.rows, training.held, training.left().held
    noise = less_average(trial, response - row_dot(trial.centred, known(trial.x)))
    # As with weighted least squares, unless the noise was made homoscedastic already.
    if trial.stabiliser is None and (factor := variance_stabiliser(rows, noise)) is not None:
        rows = Rows(replace(trial, centred=trial.centred * factor[:, None]), rows.seed)
        response, noise = response * factor, noise * factor
    return search(data := TermData(rows, response), hint, noise, last), data.variance(noise)


def _effect(training: Training, pruned: Pruned) -> EffectModel:
    trial, terms = training.held, pruned.terms()
    signal = row_dot(trial.centred, EffectModel(np.zeros(trial.k), terms)(trial.x))
    rough = adjust_block(trial, training.left().held - signal).average
    return EffectModel(training.centre(EffectModel(rough, terms)).result().average, terms)


def _one_index_will_do(found: Sum, single: IndexCandidate) -> bool:
    """An index's odds come from a criterion that is kinder than a sum's, so it wins a close race.

    A lone covariate is a term of the sum already, where it may also be a step. A curve in
    covariates of two values can spell out any table of them, which products show more plainly.
    """
    main = np.abs(single.direction) > np.abs(single.direction).max() / 4
    half = found.data.freedom / 2  # A sum's evidence is this times the log of a ratio of variances.
    evidence = half * np.expm1(min(found.evidence() / half, 100))
    return (
        int(np.count_nonzero(single.direction)) > 1
        and (single.solver.linear or bool(found.data.trial.can_bend[main].any()))
        and bool(single.solution.converged[0])
        and single.log_odds > max(evidence - _MARGIN, _ESTABLISHED)
        and single.specification.result().pvalue > LEVEL
    )


class AdditiveLearner:
    STAGE = "adding terms"

    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        """Return None where nothing varies, or one index is enough."""
        task.stage(self.STAGE)
        if task.held_out is None or not task.held_out.result().test.rejects:
            return None
        single, rows = index_among(earlier), task.working.rows
        residual, effect, baseline, found = single.training.left(), single.unshrunk, None, None
        for _ in range(BACKFITS):
            training = Training.plain(rows, residual)
            found, noise = _search(training, single.direction, effect, found)
            if not found.active or (baseline is None and _one_index_will_do(found, single)):
                return None
            effect = _effect(training, pruned := Pruned.of(found))
            if found.noise > _PROGRESS * noise or rows.held.stabiliser is not None:
                break
            baseline = task.baseline
            residual = baseline.residual(rows.at(effect))
        if found is None or not effect.terms:
            return None
        real, missed = tuple(part.probability for part in pruned.parts), missed_product(found)
        return SumCandidate(training, found.evidence(), effect, real, pruned.variances(), missed)


def about_constant(single: IndexCandidate, constant: EffectModel) -> Uncertainty:
    """The test has found nothing, but the intervals are those of terms that it may have missed."""
    training = Training.plain(single.training.rows, single.training.left())
    found = _search(training, single.direction, constant)[0]
    effect, missed = _effect(training, pruned := Pruned.of(found)), missed_product(found)
    return _about_sum(training, effect, pruned.variances(), missed)
