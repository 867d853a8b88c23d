"""A fit in two passes. The learners fit a calibrated sample, and the tests use all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.fitting._calibration import calibrated
from sitr.fitting._combination import Combination
from sitr.fitting._heterogeneity import heterogeneity_test
from sitr.fitting._margins import Margins, margins_for
from sitr.fitting._reach import furthest, reaching
from sitr.learners._held_out import HeldOut
from sitr.learners._specification import Specification, specification_test
from sitr.learners.index._learner import index_among
from sitr.learners.terms._precision import Variance, precision_factor
from sitr.nuisance._baseline import NoBaseline
from sitr.nuisance._strata import without_levels
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel, Term
from sitr.scores._fitted import Working
from sitr.trial._trial import Trial

_PASSES = 2  # The second adds the margins of what the first has found.


@dataclass(frozen=True)
class _PartitionedFit(Combination):
    """Its candidates were fitted to the sample, as were the folds' fits in `held_out`."""

    held_out: HeldOut
    of_sample: HeldOut
    furthest: Array  # the covariates of the rows at the ends of each term's index

    @property
    def beyond(self) -> Array:
        return self.furthest

    @cached_property
    def effect(self) -> EffectModel:
        effect = reaching(self.combined.effect, self.held_out.rows.held.x, self.furthest)
        if self.varies:
            return effect
        return replace(effect, average=self.held_out.scores.average.result())

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        if (refits := self.combined.cross_fitted(self.of_sample)) is self.of_sample:
            return folds
        fold = folds.rows.in_folds(len(refits.effects))
        return replace(
            folds, fold=fold, likeliest_forms=refits.likeliest_forms, effects=refits.effects
        )

    def specification(self) -> Future[Specification]:
        training = Training.plain(self.held_out.rows, self.held_out.residual)
        return specification_test(training, self.combined.unshrunk)


def _stabilised(block: Trial, variance: Variance | None, usual: float) -> Trial:
    if block.stabiliser is not None:
        return block
    factor = np.ones(block.n) if variance is None else precision_factor(block, variance) / usual
    return replace(block, centred=block.centred * factor[:, None], stabiliser=factor)


def _scaled(block: Trial, residual: Array, is_plain: bool) -> Array:
    return residual * block.stabiliser if is_plain else residual


def _variance_stabilised(rows: Rows, fit: Combination) -> Rows:
    """Return the rows scaled to a constant variance. Later weighting would undo calibration."""
    variance, usual = None if fit.sums is None else fit.sums.nuisances.variance, 1.0
    if variance is not None:
        usual = np.sqrt(np.mean(precision_factor(rows.sample(VARIANCE_ROWS).held, variance) ** 2))
    return rows.map(_stabilised, variance, usual)


def _found(fit: Combination) -> tuple[EffectModel, list[Term]]:
    """Return the best estimate of the effect, and the terms whose margins the next pass needs.

    Those are the best index, the paper's index, and the terms of the sums.
    """
    indexes = dict.fromkeys([fit.index, index_among(fit.candidates)])
    terms = [*(each.solved.terms[0] for each in indexes), *(fit.sums.terms if fit.sums else ())]
    return (fit.sums if fit.sums and fit.varies else fit.combined).effect, terms


def _margins(rows: Rows, terms: list[Term]) -> Margins:
    held, x = rows.held, rows.sample(VARIANCE_ROWS).held.x
    # A covariate is likelier to be in a product if it modifies the effect alone. Ties are broken by
    # how well it predicts the outcome.
    merit = (
        1e-9
        * np.abs(held.one_hot.expand((held.y - held.y.mean()) @ held.x))
        / held.y.std()
        / held.n
    )
    for term in terms:
        size = term(x).std(axis=0).sum() / held.y.std()
        merit += size * sum(np.abs(held.one_hot.weights(side.direction)) for side in term.sides)
    return margins_for(rows, terms, np.argsort(-merit, kind="stable"))


def fit_partitioned(working: Working, fit_held: Callable[[Working], Combination]) -> Combination:
    rows, baseline = working.rows, working.baseline()

    def fit_to(some: Rows, residual: Array) -> Combination:
        sample = some.holding(
            replace(some.held, design=replace(some.held.design, wide_strata=None))
        )
        return fit_held(Working(sample, partial(NoBaseline, left=ByRow(residual)), working.bounds))

    def so_far(effect: ByRow[Array] | None) -> tuple[ByRow[Array], Future[ByRow[Array]]]:
        """Return the residual with its strata's means, and without them, which may take a pass."""
        return (rough := baseline.with_levels(effect)), without_levels(rows, rough)

    rough, residual = so_far(None)
    if (known := working.start) is None:
        fit = fit_to(rows, (residual.result() if residual.done else rough).held)
        if fit.varies:
            rough, residual = so_far(rows.at(fit.effect))
        stabilised, (known, terms) = _variance_stabilised(rows, fit), _found(fit)
    else:  # The score's next step serves as the second pass, if one is needed.
        stabilised, terms = rows, list(known.terms)
    for _ in range(_PASSES):
        left = residual.result() if (levelled := residual.done) else rough
        left = stabilised.by_row(_scaled, left, rows.held.stabiliser is None)
        ends = rows.reduce(furthest, [term.direction for term in terms])
        fit = fit_to(
            stabilised, calibrated(stabilised, left, known, _margins(rows, terms)).result()
        )
        if levelled and (working.start or not fit.varies):
            break
        known, terms = _found(fit)
    of_sample = fit.held_out
    assert of_sample is not None
    curves = [each.fits[-1].effect for each in of_sample.evidence]
    test = heterogeneity_test(rows, residual.result(), curves)
    held_out = replace(of_sample, rows=rows, residual=residual.result(), fold=rows.fold, test=test)
    return _PartitionedFit(
        working, fit.candidates, fit.combined, held_out, of_sample, ends.result().x
    )
