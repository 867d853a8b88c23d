"""Cross-fitting: the baseline and an index without each fold, and the test of heterogeneity."""

from collections.abc import Callable

from sitr.fitting._heterogeneity import heterogeneity_test
from sitr.learners._held_out import HeldOut
from sitr.learners._settings import Settings
from sitr.learners.index._evidence import weigh
from sitr.learners.index._links import search_links
from sitr.nuisance._baseline import Baseline


def cross_fit(
    baseline: Baseline, settings: Settings, stage: Callable[[str], object] = str
) -> HeldOut:
    training, residual = baseline.for_folds()
    fits, rows = search_links(training, settings), training.rows
    stage("testing")
    evidence = [weigh(training, j, each) for j, each in enumerate(fits)]
    forms = [each.best.effect for each in evidence]
    # Centring within strata attenuates a fit, and no backfitting undoes that here. So the factor
    # `kept` may exceed 1.
    effects = [
        training.centre(form.shrunk(each.kept if settings.regularize else 1), j)
        for j, (form, each) in enumerate(zip(forms, evidence, strict=True))
    ]
    left, prognostic = training.uncentred.held, training.prognostic
    test = heterogeneity_test(rows, residual, [each[-1].effect for each in fits])
    return HeldOut(rows, residual, left, prognostic, evidence, rows.fold, forms, effects, test)
