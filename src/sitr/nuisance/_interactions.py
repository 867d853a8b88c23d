"""Each covariate's interaction with treatment: the one statistic that both selects and tests it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc

from sitr._arrays import TINY, row_dot
from sitr._blocks import columns_at_once, row_blocks, totals
from sitr._typing import Array
from sitr.nuisance._dictionary import CLIP
from sitr.smoothing._rows import FUSED_COLUMNS, Columns
from sitr.trial._design import Slopes
from sitr.trial._trial import Trial

_STRIKING = 0.005  # the chance that noise makes any pair stand out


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


def interactions(
    trial: Trial, response: Array, weights: Array, bends: bool = False
) -> list[tuple[float, Slopes]]:
    """For each contrast, give its share of K and the response's slope on it times each covariate.

    With `bends`, each covariate that can bend is replaced by its distance from its mean.
    """
    used = np.flatnonzero(trial.can_bend) if bends else np.arange(trial.p)
    spread = trial.centred.T @ trial.centred / trial.n
    stored = trial.design.units is not None or trial.design.strata is not None
    width = min(FUSED_COLUMNS // 2, columns_at_once(trial.n) if stored else trial.p)
    groups = [used[start : start + width] for start in range(0, len(used), width)]

    limit = CLIP if bends else np.inf

    def slopes(factor: Array, some: Array) -> Slopes:
        columns = trial.each(
            lambda: [Columns(trial.x[:, j : j + 1], factor, limit, bends) for j in some]
        )
        return trial.adjusted(columns, response, weights).slopes()

    def of(contrast: Array) -> tuple[float, Slopes]:
        factor = trial.each(lambda: row_dot(trial.centred, contrast))
        parts = trial.together(*(partial(slopes, factor, some) for some in groups))
        z, dispersion, freedom = np.hstack([(own.z, own.dispersion, own.freedom) for own in parts])
        terms = partial(_side_by_side, [own.terms for own in parts])
        return float(contrast @ spread @ contrast), Slopes(z, dispersion, freedom, terms)

    return trial.together(*(partial(of, own) for own in arm_contrasts(trial))) if groups else []


def striking_pairs(trial: Trial, response: Array) -> Array:
    """Return the covariates of up to three products that interact with treatment beyond chance.

    Neither of a pair need have a line or a bend of its own.
    """
    contrasts, w = arm_contrasts(trial), trial.design.w

    def unscaled() -> Array:
        return trial.centred @ contrasts.T * (w * response)[:, None]

    unit = np.abs(here := unscaled()).max() + TINY
    signals = trial.design.partitions.stand_in(here / unit, lambda: unscaled() / unit)

    def sums(rows: slice) -> tuple[Array, Array]:
        x = trial.x[rows].clip(-CLIP, CLIP).astype(np.float32)
        own = signals[rows].astype(np.float32)
        return np.array([(x.T * each) @ x for each in own.T]), (x.T**2 * row_dot(own, own)) @ x**2

    scores, variances = trial.total(lambda: totals(map(sums, row_blocks(trial.n, trial.p))))
    squares = np.triu((scores**2).sum(axis=0) / (variances + TINY) * trial.k, 1)
    best = np.argsort(-squares, axis=None, kind="stable")[:3]
    best = best[chdtrc(trial.k, squares.flat[best]) * trial.p**2 / 2 < _STRIKING]
    return np.transpose(np.divmod(best, trial.p)).ravel()


def _side_by_side(parts: list[Callable[[], Array]]) -> Array:
    return np.hstack([own() for own in parts])
