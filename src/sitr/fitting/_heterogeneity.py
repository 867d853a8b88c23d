"""The test of heterogeneity, whose null is a constant CATE. It does not assume a single index."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from sitr._typing import Array
from sitr.learners._held_out import Heterogeneity, out_of_fold
from sitr.learners._pvalues import sum_of_squares_pvalue
from sitr.learners.index._evidence import capped_weights, signals
from sitr.nuisance._adjusted import Adjusted, adjust
from sitr.nuisance._interactions import chi_squared, interactions
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.trial.design._variance import Slopes


def _largest_and_sum(each: list[tuple[float, Slopes]], k: int) -> tuple[float, float]:
    """Return p-values for the strongest interaction with treatment, and for their sum."""
    errors = ((share, slopes.terms()) for share, slopes in each)
    return _largest(each, k), sum_of_squares_pvalue(chi_squared(each), k, errors)


def _largest(each: list[tuple[float, Slopes]], k: int) -> float:
    """Return the p-value of the strongest interaction, with Bonferroni's correction."""
    return float(min(1, len(squares := chi_squared(each)) * chdtrc(k, squares.max())))


def _calibration(rows: Rows, residual: ByRow[Array], variation: ByRow[Array]) -> Future[float]:
    """Return the one-sided p-value of the residual's slope on D times the held-out variation."""
    weights, signal = capped_weights(rows, variation, rows.weights), rows.by_row(signals, variation)
    slopes = adjust(rows, signal, residual, weights).then(Adjusted.slopes)
    # Each fold helps to train the others' curves, which can double the variance of their sum.
    return slopes.then(lambda found: float(ndtr(-found.z[0] / np.sqrt(2))))


def heterogeneity_test(
    rows: Rows, residual: ByRow[Array], curves: Sequence[EffectModel]
) -> Future[Heterogeneity]:
    """The residual is held out, and each of the `curves` was fitted without its fold."""
    k, tested = rows.held.k, partial(interactions, rows, residual, rows.weights)
    lines = tested().then(partial(_largest_and_sum, k=k))
    bends = tested(bends=True).then(lambda each: {"one bend": _largest(each, k)} if each else {})
    index = _calibration(
        rows, residual, out_of_fold(rows, rows.fold, [each.variation for each in curves])
    )

    def joined(parts: list[Any]) -> Heterogeneity:
        (one, every), bend, flexible = parts
        named = {"one covariate": one, "all covariates": every, **bend, "flexible index": flexible}
        return Heterogeneity(named)

    return gather(lines, bends, index).then(joined)
