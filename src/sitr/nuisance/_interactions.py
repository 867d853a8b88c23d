"""Treatment-by-covariate interactions. One statistic both selects a covariate and tests it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc

from sitr._arrays import TINY, row_dot
from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.nuisance._adjusted import Adjusted, adjust
from sitr.nuisance._dictionary import CLIP
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import FUSED_COLUMNS
from sitr.trial._trial import Trial
from sitr.trial.design._variance import Slopes

_PAIR_LEVEL = 0.005  # the family-wise error rate at which a pair of covariates is picked


def arm_contrasts(trial: Trial) -> Array:
    """Return (K + 1, K) weights on D for each arm against the rest. Their squares sum to S^-1.

    No arm is singled out as the control. With two arms the second would repeat the first.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(trial.centred.T @ trial.centred / trial.n))
    if trial.k == 1:
        return whiten
    sums = np.array([np.bincount(trial.arm, d) for d in trial.centred.T])
    arms = whiten @ sums / np.sqrt(np.bincount(trial.arm) + 1e-9)
    left, _, right = np.linalg.svd(arms.T, full_matrices=False)
    return left @ right @ whiten


def _times_treatment(block: Trial, factor: Array, covariates: Array, bends: bool) -> list[Columns]:
    limit = CLIP if bends else np.inf
    return [
        Columns(block.one_hot.column(block.x, j)[:, None], factor, limit, bends) for j in covariates
    ]


def _contrasted(block: Trial, contrast: Array) -> Array:
    return row_dot(block.centred, contrast)


def interactions(
    rows: Rows, response: ByRow[Array], weights: ByRow[Array], bends: bool = False
) -> Future[list[tuple[float, Slopes]]]:
    """Regress the response on each contrast of D times each covariate, one covariate at a time.

    For each of the `arm_contrasts`, return its share of the K degrees of freedom, and its slopes.
    With `bends`, only covariates that have more than two values are used, and each is replaced by
    its absolute distance from its mean.
    """
    trial = rows.held
    used = np.flatnonzero(trial.can_bend) if bends else np.arange(len(trial.one_hot))
    spread = trial.centred.T @ trial.centred / trial.n
    width = FUSED_COLUMNS // 2
    groups = [used[start : start + width] for start in range(0, len(used), width)]

    def slopes(factor: ByRow[Array], some: Array) -> Future[Slopes]:
        columns = rows.by_row(_times_treatment, factor, some, bends)
        return adjust(rows, columns, response, weights).then(Adjusted.slopes)

    def of(contrast: Array) -> Future[tuple[float, Slopes]]:
        factor, share = rows.by_row(_contrasted, contrast), float(contrast @ spread @ contrast)
        parts = gather(*(slopes(factor, some) for some in groups))
        return parts.then(lambda each: (share, _joined(each)))

    return gather(*map(of, arm_contrasts(trial) if groups else []))


def chi_squared(each: list[tuple[float, Slopes]]) -> Array:
    """Return each covariate's statistic, on K degrees of freedom, from its `interactions`."""
    return np.sum([share * slopes.z**2 for share, slopes in each], axis=0)


def _joined(parts: list[Slopes]) -> Slopes:
    z, dispersion, freedom = np.hstack([(part.z, part.dispersion, part.freedom) for part in parts])
    return Slopes(z, dispersion, freedom, partial(_side_by_side, [part.terms for part in parts]))


def _signals(block: Trial, contrasts: Array, response: Array) -> Array:
    return block.centred @ contrasts.T * (block.design.w * response)[:, None]


def _pair_sums(block: Trial, signals: Array, unit: float) -> list[Array]:
    def sums(at: slice) -> tuple[Array, Array]:
        x = block.one_hot.expand(block.x[at]).clip(-CLIP, CLIP).astype(np.float32)
        signal = (signals[at] / unit).astype(np.float32)
        scores = np.array([(x.T * each) @ x for each in signal.T])
        return scores, (x.T**2 * row_dot(signal, signal)) @ x**2

    return totals(map(sums, row_blocks(block.n, block.p)))


def significant_pairs(rows: Rows, response: ByRow[Array]) -> Future[Array]:
    """Return the covariates of up to three products that interact significantly with treatment.

    Neither covariate of a pair need interact with treatment on its own.
    """
    k, p = rows.held.k, len(rows.held.one_hot)
    signals = rows.by_row(_signals, arm_contrasts(rows.held), response)

    def pairs(sums: list[Array]) -> Array:
        squares = np.triu((sums[0] ** 2).sum(axis=0) / (sums[1] + TINY) * k, 1)
        best = np.argsort(-squares, axis=None, kind="stable")[:3]
        best = best[chdtrc(k, squares.flat[best]) * p**2 / 2 < _PAIR_LEVEL]
        return np.transpose(np.divmod(best, p)).ravel()

    return rows.reduce(_pair_sums, signals, np.abs(signals.held).max() + TINY).then(pairs)


def _side_by_side(parts: list[Callable[[], Array]]) -> Array:
    return np.hstack([part() for part in parts])
