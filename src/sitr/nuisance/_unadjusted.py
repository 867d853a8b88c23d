"""Shrinking covariate adjustment toward the unadjusted estimate, where covariates do not help.

Any outcome model leaves an AIPW score unbiased, but a noisy one adds to its variance. So the model
is shrunk toward each arm's mean, by the factor that minimises the variance of the average treatment
effect. At a factor of 0, that average is the difference in Hajek's weighted means, or the
stratified difference if there are strata.

Hajek's weighted means of the arms are an instrumental-variable regression on (1, T), with (1 - e'L,
L) as instruments. Here e is the propensity score and L the loading. That form also works for a
dose.
"""

from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial
from sitr.trial.design._design import leverage_factor
from sitr.trial.design._units import ALL, Positions, members_of


def _propensity(block: Trial) -> Array:
    """Return e, or 0 in a stabilised working trial, whose outcome no longer has the term e'g."""
    mean = block.design.propensity.mean
    return mean if block.stabiliser is None else 0 * mean


def _regressors_and_instruments(block: Trial, loading: Array) -> tuple[Array, Array]:
    propensity = _propensity(block)
    regressors = np.c_[np.ones(block.n), block.centred + propensity]
    return regressors, np.c_[1 - row_dot(loading, propensity), loading]


def _members(groups: Array | None, count: int) -> list[Positions]:
    return [ALL] if groups is None else [*members_of(groups, count)]


def _equations(
    block: Trial, loading: Array, response: Array, groups: Array | None = None, count: int = 1
) -> tuple[Array, Array]:
    """Return each group's instruments times its regressors and response; and its weight."""
    regressors, instruments = _regressors_and_instruments(block, loading)
    sides, w, each = np.c_[regressors, response], block.design.w, _members(groups, count)
    products = [(instruments[at].T * w[at]) @ sides[at] for at in each]
    return np.array(products), np.array([w[at].sum() for at in each])


def _solve(products: Array) -> tuple[Array, Array]:
    """Return each group's inverse matrix and coefficients. A group may lack an arm."""
    inverse = np.linalg.pinv(products[:, :, :-1], 1e-12)
    return inverse, row_dot(inverse, products[:, None, :, -1])


@dataclass(frozen=True)
class _Shrinkage:
    share: float  # of the outcome model that is kept
    means: Array  # (1 + K,): what is added to it, on (1, T)

    def scores(self, block: Trial, residual: Array, effect: Array) -> BlockScores:
        left = self.share * residual
        left += (1 - self.share) * block.y
        left -= self.means[0] + _propensity(block) @ self.means[1:]
        shrunk = self.share * effect + self.means[1:]
        return BlockScores.of(block.design, block.centred, left, shrunk)


def _best_shrinkage(
    trial: Trial, residual: Array, effect: Array, added: Array | float
) -> _Shrinkage:
    fitted = BlockScores.of(trial.design, trial.centred, residual, effect)
    design, loading, means, errors = fitted.design, fitted.loading, [], []
    for share, left in enumerate((trial.y, residual - row_dot(trial.centred, effect))):
        means.append(_solve(_equations(trial, loading, left)[0])[1][0])
        values = _Shrinkage(share, means[-1]).scores(trial, residual, effect).values + added
        errors.append(design.unit_sums((values - design.w @ values / trial.n) * design.w[:, None]))
    step = errors[0] - errors[1]
    # Scaled by S, the result is the same whichever arm is the control.
    scaled = step @ design.propensity.variance.mean(axis=0)
    gain, length = float(np.vdot(errors[0], scaled)), float(np.vdot(step, scaled))
    # An estimated propensity may be wrong, and the outcome model then guards against bias.
    best = 1.0 if gain >= length or design.propensity.estimated else max(0.0, gain / length)
    return _Shrinkage(best, (1 - best) * means[0] + best * means[1])


def _score_equations(
    block: Trial, scores: BlockScores, groups: Array | None, count: int
) -> tuple[Array, Array]:
    return _equations(block, scores.loading, scores.noise, groups, count)


def _normalised(
    block: Trial, scores: BlockScores, groups: Array | None, products: Array, sizes: Array
) -> BlockScores:
    design, (inverses, means) = scores.design, _solve(products)
    regressors, influence = _regressors_and_instruments(block, scores.loading)
    effect, noise, leverage = scores.effect.copy(), scores.noise.copy(), np.empty(block.n)
    for at, inverse, mean, size in zip(
        _members(groups, len(sizes)), inverses, means, sizes, strict=True
    ):
        influence[at] = influence[at] @ inverse.T * size
        leverage[at] = (row_dot(regressors[at], influence[at]) - 1) / size
        if groups is not None:  # The whole trial's means are in its scores already.
            effect[at] += mean[1:]
            noise[at] -= regressors[at] @ mean
    restoring = design.to_rows(leverage_factor(design.unit_sums(design.w * leverage)))
    # A group may cut across strata, whose means cancel only under the original loadings.
    loading = influence[:, 1:] if groups is None or design.strata is None else scores.loading
    return BlockScores(design, effect, loading, noise, restoring)


def normalised(scores: AIPW, groups: ByRow[Array] | None = None, count: int = 1) -> AIPW:
    """Normalise the weights within each arm of each group (Hajek), and correct for leverage."""
    rows = scores.rows
    sums = rows.reduce(_score_equations, scores.blocks, groups, count).result()
    return replace(scores, blocks=rows.by_row(_normalised, scores.blocks, groups, *sums))


def _with_term(scores: BlockScores, added: Array) -> BlockScores:
    return replace(scores, effect=scores.effect + added)


def shrunk_scores(
    rows: Rows, residual: ByRow[Array], effect: ByRow[Array], added: ByRow[Array] | None = None
) -> AIPW:
    """Return the AIPW scores for a held-out residual and a held-out (n, K) effect.

    Any (n, K) term that is `added` to the scores counts in the variance that is minimised.
    """
    sample, some = rows.sample(VARIANCE_ROWS), rows.sampled(VARIANCE_ROWS)
    given = residual.held[some], effect.held[some], added.held[some] if added else 0.0
    shrinkage = _best_shrinkage(sample.held, *given)
    scores = AIPW(rows, rows.by_row(shrinkage.scores, residual, effect), effect)
    # In a trial that is large enough to be sampled, normalising would change almost nothing.
    scores = normalised(scores) if sample is rows else scores
    return scores.mapped(_with_term, added) if added else scores
