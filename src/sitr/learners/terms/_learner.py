"""The posterior mean of a sum of terms, as a candidate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._constant import OfAverage
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._uncertainty import Uncertainty, mixed
from sitr.learners._weights import believed
from sitr.learners.index._learner import BACKFITS, index_among
from sitr.learners.terms._average import Average
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._fit import disturbance, fit_sums, noise_left, reported_effect
from sitr.learners.terms._ratio import RatioVariance
from sitr.learners.terms._rival import contested, unopposed
from sitr.learners.terms._tables import Tables
from sitr.learners.terms._variance import SumVariance
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._score import Working

_PROGRESS = 0.8  # A sum that leaves less of the noise than this has the baseline refitted.
_AMPLE = 5000.0  # log odds. A fold's fit needs no more rows than give it half of that.


@dataclass(frozen=True)
class AboutSums(Uncertainty):
    """The average effect's variance, that within each sum, and that between the sums."""

    average: Array
    members: tuple[tuple[float, EffectModel, SumVariance, RatioVariance | None], ...]

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, of_average: Array, *curves: Array
    ) -> tuple[Array, Array]:
        each, average = [], row_dot(contrasts, self.average)
        for weight, variation, within, ratio in self.members:
            variance = within(x, contrasts) + (ratio(x, average, of_average) if ratio else 0)
            each.append((weight, row_dot(contrasts, variation(x)[:, None]), variance))
        centre, variance = mixed(each)
        return centre + average, variance + of_average


@dataclass(frozen=True, eq=False)
class SumCandidate(Candidate):
    working: Working
    covariates: Covariates
    average: Average
    of_index: float  # the share of the weight that it yields to the paper's one index

    @property
    def form(self) -> str:
        return "additive"

    @property
    def shown(self) -> float:
        """The share of its variation that is reported."""
        return believed(self.log_odds, self.covariates.one_index)

    @cached_property
    def effect(self) -> EffectModel:
        return reported_effect(self.training, self.average)

    @property
    def probabilities(self) -> tuple[float, ...]:
        return tuple(probability for _, probability in self.average.reported)

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        return self.average.term_variance(self.terms[j], x, contrasts)

    def uncertainty(self) -> Uncertainty:
        # The terms are centred on these patients, so the effect's own spread is no part of this.
        left = Tables.of(self.training).less(self.terms).response
        scores = Training.plain(self.training.rows, left).scores(self.effect.shrunk(0))
        overall, variations = OfAverage.of(scores), self.average.variations(self.training.held)
        each = zip(self.average.weighed, variations, strict=True)
        members = tuple((w, values, own.variance, own.of_ratio) for (w, own), values in each)
        errors = overall.direction, overall.covariance, overall.freedom
        return AboutSums(*errors, self.effect.average, members)

    def cross_fitted(
        self, folds: HeldOut, report: Callable[[EffectModel], EffectModel] = replace
    ) -> HeldOut:
        """Fit the sums again without each fold, from that fold's own baseline and index."""
        if not (rows := folds.rows).effort.thorough_sums:
            return folds
        residuals = replace(self.working, rows=rows).baseline().for_folds()[0].uncentred.held
        size = max(VARIANCE_ROWS, int(rows.size * _AMPLE / max(self.log_odds, 1)))
        enough, whole, reported = np.arange(rows.size)[rows.sampled(size)], [], []
        for j, (index, residual) in enumerate(zip(folds.evidence, residuals, strict=True)):
            some = enough[rows.fold.held[enough] != j]
            training = Training.plain(Rows(rows.held.take(some), rows.seed), ByRow(residual[some]))
            known = index.best.effect.shrunk(disturbance(training, index.best.effect))
            hint, bounds = index.best.direction, self.working.bounds
            average, _ = fit_sums(training, self.covariates, known, hint, bounds)
            whole.append(effect := report(reported_effect(training, average)))
            reported.append(effect.shrunk(believed(average.log_odds, self.covariates.one_index)))
        return replace(folds, likeliest_forms=whole, effects=reported)


def _between(first: Array, second: Array, share: float) -> Array:
    return (1 - share) * first + share * second


class TermsLearner:
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        single, working, rows = index_among(earlier), task.working, task.working.rows
        if task.held_out is None or task.settings.is_prescribed:
            return None
        covariates = Covariates.of(rows.held, task.settings.one_index)
        if (of_index := unopposed(single, covariates)) == 1:
            return None
        task.stage("averaging")
        training = Training.plain(rows, task.held_out.result().residual)
        share = disturbance(training, single.unshrunk)
        residual = rows.apply(_between, training.left(), single.training.left(), share)
        known, hint = single.unshrunk.shrunk(share), single.direction
        for left in range(BACKFITS if rows.held.stabiliser is None else 1)[::-1]:
            training = Training.plain(rows, residual)
            average, tables = fit_sums(training, covariates, known, hint, working.bounds)
            before, known = noise_left(training, known), reported_effect(training, average)
            if not left or noise_left(training, known) > _PROGRESS * before:
                break
            residual = task.baseline.residual(rows.at(known))
        of_index = max(of_index, contested(single, covariates, average, tables))
        return SumCandidate(training, average.log_odds, working, covariates, average, of_index)
