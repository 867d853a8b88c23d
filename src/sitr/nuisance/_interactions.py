"""Each covariate's interaction with treatment: the one statistic that both selects and tests it."""

from collections.abc import Callable, Iterator

import numpy as np

from sitr._typing import Array
from sitr.trial._design import Slopes
from sitr.trial._trial import Trial

Shape = Callable[[Array], Array]

_CELLS = 2**20  # of the covariates at once, which bounds the memory


def arm_contrasts(trial: Trial) -> Array:
    """Return each arm against the rest, (K + 1, n), with squares that sum to D' S^-1 D.

    No arm is singled out as the control. With two arms the second would repeat the first.
    """
    root = np.linalg.cholesky(trial.centred.T @ trial.centred / trial.n)
    whitened = np.linalg.inv(root) @ trial.centred.T
    if trial.k == 1:
        return whitened
    arms = [np.bincount(trial.arm, d) / np.sqrt(np.bincount(trial.arm) + 1e-9) for d in whitened]
    left, _, right = np.linalg.svd(np.transpose(arms), full_matrices=False)
    return left @ right @ whitened


def interactions(
    trial: Trial, noise: Array, weights: Array, shape: Shape = lambda x: x
) -> Iterator[tuple[float, Slopes]]:
    """For each contrast, yield its share of K and the noise's slope on it times each covariate.

    `shape` may turn some (n, J) covariates into other columns, or fewer.
    """
    width = max(1, _CELLS // trial.n)
    for contrast in arm_contrasts(trial):
        parts = []
        for start in range(0, trial.p, width):
            if not (x := shape(trial.x[:, start : start + width])).size:
                continue
            columns = trial.regress((np.asfortranarray(x).T * contrast).T, weights)[1]
            slopes = trial.design.slopes(columns, noise, weights)
            parts.append((slopes.z, slopes.dispersion, slopes.terms))
        if parts:
            yield float(np.mean(contrast**2)), Slopes(*map(np.hstack, zip(*parts, strict=True)))
