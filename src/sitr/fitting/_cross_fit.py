"""Cross-fitting: the baseline and an index without each fold, and the test of heterogeneity."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sitr._typing import Array
from sitr.fitting._heterogeneity import heterogeneity_test
from sitr.learners._held_out import HeldOut
from sitr.learners._settings import Settings
from sitr.learners.index._evidence import Evidence, weigh
from sitr.learners.index._links import LinkFit, follow_links, search_links
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rules._effect import EffectModel
from sitr.scores._score import Working


def _judge_folds(
    training: Training, residual: ByRow[Array], shrink: bool, fits: list[list[LinkFit]]
) -> Future[HeldOut]:
    def conclude(fold: int, evidence: Evidence) -> Future[tuple[Evidence, EffectModel]]:
        # With no backfit to undo a stratum's flattening, more than all may be kept.
        effect = evidence.best.effect.shrunk(evidence.kept if shrink else 1)
        return training.centre(effect, fold).then(lambda centred: (evidence, centred))

    def collect(results: list[Any]) -> HeldOut:
        evidence, effects = map(list, zip(*results[:-1], strict=True))
        forms = [each.best.effect for each in evidence]
        rows, test = training.rows, results[-1]
        return HeldOut(
            rows, residual, training.prognostic, evidence, rows.fold, forms, effects, test
        )

    folds = [weigh(training, j, each).then(partial(conclude, j)) for j, each in enumerate(fits)]
    test = heterogeneity_test(training.rows, residual, [each[-1].effect for each in fits])
    return gather(*folds, test).then(collect)


def _cross_fit(
    training: Training,
    residual: ByRow[Array],
    settings: Settings,
    stage: Callable[[str], object] = str,
) -> HeldOut:
    fits = search_links(training, settings)
    stage("testing")
    return _judge_folds(training, residual, settings.regularize, fits).result()


def cross_fit(
    working: Working, settings: Settings, stage: Callable[[str], object] = str
) -> tuple[Baseline, HeldOut, Future[HeldOut]]:
    """Return the baseline, fits for the learners to start from, and the fits without each fold.

    The last two are the same, unless a pilot sample has found the basin. The folds then go on in
    the passes that the learners make.
    """
    training, residual = (baseline := working.baseline()).for_folds()
    if training.rows.effort.pilot:
        first = _cross_fit(training.pilot(), residual, settings, stage)
        if first.is_beyond_doubt:
            fits = follow_links(training, settings, [each.fits[-1] for each in first.evidence])
            return baseline, first, fits.then(partial(_judge_folds, training, residual, True))
    held_out = _cross_fit(training, residual, settings, stage)
    return baseline, held_out, Future.of(held_out)
