"""Calibrating the held sample of a partitioned trial, so that it carries all rows' information.

Its residuals are scaled down until its means have the noise of means over all rows. They are then
changed as little as possible to make its mean scores equal those of all rows, on some `Margins`.
Deville and Särndal (1992) calibrate a survey's weights in the same way. Each fold is calibrated to
its own rows, so that cross-fitting stays valid.
"""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.fitting._margins import Margins
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.smoothing._sum_types import Bins
from sitr.smoothing._sums import knot_sums, subtract_curves
from sitr.trial._trial import Trial

# A ridge penalty, in rows at each knot. It relaxes a constraint that the sample has no rows for.
_RIDGE = 0.25
_STEPS, _CLOSE = 50, 1e-3  # of conjugate gradients: the most steps, and the relative tolerance


def _left(block: Trial, residual: Array, effect: EffectModel) -> Array:
    return residual - row_dot(block.centred, effect(block.x))


def _of_fold(
    block: Trial, some: Array, margins: Margins, whiten: Array
) -> tuple[list[Bins], Array, Array]:
    """Return some rows' bins, instrument and weights."""
    x = np.take(block.x.T, some, axis=1).T
    return margins.bins(x), block.centred[some] @ whiten, block.design.w[some]


def _sums(
    block: Trial, fold: Array, count: int, left: Array, margins: Margins, whiten: Array
) -> Array:
    members = (np.flatnonzero(fold == j) for j in range(count))
    return np.array(
        [knot_sums(*_of_fold(block, some, margins, whiten), left[some])[0] for some in members]
    )


def _moved(
    bins: list[Bins], instrument: Array, weights: Array, left: Array, target: Array
) -> Array:
    """Return the residuals that are nearest to `left`, and whose (M, K) sums are the target."""
    information, (knots, k) = knot_sums(bins, instrument, weights, None)[1], target.shape
    sizes = [each.knots for each in bins]
    masses = np.add.reduceat(information.mass, np.cumsum([0, *sizes[:-1]]))
    ridge = np.repeat(_RIDGE * masses / len(left) + TINY**0.5, sizes)
    root = cholesky_banded([information.diagonal + ridge, information.next], lower=True)

    def change(curves: Array) -> Array:
        return subtract_curves(bins, -curves.reshape(knots, k), np.zeros(k), instrument, 0 * left)

    def sums(curves: Array) -> Array:
        achieved = knot_sums(bins, instrument, weights, change(curves))[0]
        return achieved.ravel() + ridge.repeat(k) * curves

    def by_table(gaps: Array) -> Array:
        return cho_solve_banded((root, True), gaps.reshape(knots, k)).ravel()

    gaps = (target - knot_sums(bins, instrument, weights, left)[0]).ravel()
    gram, alone = (LinearOperator((gaps.size,) * 2, each, dtype=float) for each in (sums, by_table))
    return left + change(cg(gram, gaps, rtol=_CLOSE, maxiter=_STEPS, M=alone)[0])


def calibrated(
    rows: Rows, residual: ByRow[Array], known: EffectModel, margins: Margins
) -> Future[Array]:
    """Return the held rows' residuals, calibrated in one pass.

    The `known` effect is subtracted first, and added back at the end. So only the rest is scaled
    down, and has to be recovered by calibration.
    """
    held, count, share = rows.held, rows.folds.finer_count, rows.held.n / rows.size
    strengths, turn = np.linalg.eigh(held.centred.T @ held.centred / held.n)
    whiten = turn / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]))
    left, fold = rows.by_row(_left, residual, known), rows.in_folds(count)

    def restored(sums: Array) -> Array:
        values = residual.held - left.held
        for j, of_all_rows in enumerate(sums):
            some = np.flatnonzero(fold.held == j)
            move = partial(_moved, *_of_fold(held, some, margins, whiten))
            values[some] += move(np.sqrt(share) * left.held[some], share * of_all_rows)
        return values

    return rows.reduce(_sums, fold, count, left, margins, whiten).then(restored)
