"""The posterior mean of a sum of terms, as a candidate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners._constant import OfAverage
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._uncertainty import Uncertainty, mixed
from sitr.learners._weights import reported_share
from sitr.learners.index._learner import BACKFITS, index_among
from sitr.learners.terms._average import Average
from sitr.learners.terms._bins import Binning
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._fit import Nuisances, Sample, enough_rows, fit_sums
from sitr.learners.terms._ratio import RatioVariance
from sitr.learners.terms._rival import weight_against_sums, weight_without_sums
from sitr.learners.terms._variance import SumVariance
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel

_PROGRESS = 0.8  # The baseline is refitted if a sum lowers the residual variance below this share.


@dataclass(frozen=True)
class AboutSums(Uncertainty):
    """The variance of the average treatment effect, plus that within and between the sums."""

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
    bounds: tuple[float, float]  # of a mean outcome
    nuisances: Nuisances
    average: Average
    of_index: float  # the weight of the paper's index in the final average

    @property
    def form(self) -> str:
        return "additive"

    @property
    def variation_share(self) -> float:
        """The weight of the sums against a constant effect, in the estimate."""
        return reported_share(self.log_odds, self.nuisances.covariates.one_index)

    @cached_property
    def effect(self) -> EffectModel:
        return self.training.centre(self.average.effect)

    @property
    def probabilities(self) -> tuple[float, ...]:
        return self.average.probabilities

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        return self.average.term_variance(self.terms[j], x, contrasts)

    def uncertainty(self) -> Uncertainty:
        # The terms are centred on these patients, so the CATE's variation between patients is left
        # out of the average effect's variance.
        trial = self.training.held
        left = self.training.left().held - row_dot(trial.centred, self.effect.variation(trial.x))
        scores = Training.plain(self.training.rows, ByRow(left)).scores(self.effect.shrunk(0))
        overall, variations = OfAverage.of(scores), self.average.variations(trial)
        each = zip(self.average.weighed, variations, self.average.variances, strict=True)
        members = tuple((weight, values, *within) for (weight, _), values, within in each)
        errors = overall.direction, overall.covariance, overall.freedom
        return AboutSums(*errors, self.effect.average, members)

    def cross_fitted(
        self, folds: HeldOut, report: Callable[[EffectModel], EffectModel] = replace
    ) -> HeldOut:
        """Fit the sums again without each fold, from that fold's own baseline and index.

        A large trial has only two folds for those models. Each is split into smaller folds for the
        sums, which share its baseline and index.
        """
        rows, first, whole = folds.rows, self.average.first, self.nuisances
        some = rows.sampled(size := enough_rows(rows, self.log_odds))
        if not isinstance(some, slice):
            part = rows.sample(size)
            binning = Binning.of(part, self.log_odds * part.size / rows.size)
            first = whole.first(binning, self.training.left().held[some])
        count, binning = rows.folds.finer_count, first.tables.instrument.binning
        fold = rows.in_folds(count)
        weights, scope, outers = binning.rows.weights.held, self.average.scope, len(folds.evidence)
        # The last pass of the fit to all rows only confirmed convergence, so a fold skips it.
        passes = max(1, *(member.model.fit.passes - 1 for _, member in self.average.weighed))

        forms, effects = {}, {}
        for outer in range(outers):
            index, residual = folds.evidence[outer].best, folds.left[outer][some]
            sample = Sample(binning, weights * (rows.fold.held[some] != outer))
            known = index.effect.shrunk(sample.disturbance(residual, index.effect))
            nuisances = Nuisances.of(sample, residual, whole.covariates, known, whole)
            if whole.variance is None:
                start = first.given(residual, nuisances.risk)
            else:
                start = nuisances.first(binning, residual)
            for j in range(outer, count, outers):
                inner = start.under(weights * (fold.held[some] != j), passes)
                average = fit_sums(inner, index.direction, self.bounds, scope)
                forms[j] = report(average.reported(binning.sample)[0])
                effects[j] = forms[j].shrunk(
                    reported_share(average.log_odds, whole.covariates.one_index)
                )
        likeliest, reported = ([each[j] for j in range(count)] for each in (forms, effects))
        return replace(folds, fold=fold, likeliest_forms=likeliest, effects=reported)


class TermsLearner:
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        single, bounds, rows = index_among(earlier), task.working.bounds, task.working.rows
        if task.held_out is None or task.settings.is_prescribed:
            return None
        covariates = Covariates.of(rows.held, task.settings.one_index)
        if (of_index := weight_without_sums(single, covariates)) == 1:
            return None
        task.stage("averaging")
        binning, residual = Binning.of(rows, single.log_odds), task.held_out.residual.held
        sample = Sample(binning, rows.weights.held)
        if share := sample.disturbance(residual, single.unshrunk):
            residual = (1 - share) * residual + share * single.training.left().held
        known = single.unshrunk.shrunk(share)
        for left in range(BACKFITS if rows.held.stabiliser is None else 1)[::-1]:
            nuisances = Nuisances.of(sample, residual, covariates, known)
            average = fit_sums(nuisances.first(binning, residual), single.direction, bounds)
            before, known = sample.less(residual, known).noise, average.effect
            if not left or sample.less(residual, known).noise > _PROGRESS * before:
                break
            residual = task.baseline.residual(rows.at(known)).held
            binning = Binning.of(rows, average.log_odds)
        of_index = max(of_index, weight_against_sums(single, covariates, average))
        training = Training.plain(rows, ByRow(residual))
        return SumCandidate(training, average.log_odds, bounds, nuisances, average, of_index)
