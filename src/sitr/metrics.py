"""Evaluating any package's predictions, from plain arrays."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._checks import require
from sitr.fitting._ranking import Ranking
from sitr.fitting._toc import Ranks
from sitr.inference._ranking import AS_GIVEN, RankingCurve, read_fractions, summarise
from sitr.nuisance._aipw import BlockScores
from sitr.trial._arguments import read_codes, read_weights
from sitr.trial._origin import Origin
from sitr.trial.design._design import LEAST_UNITS, Design
from sitr.trial.design._randomization import Randomization
from sitr.trial.tables._columns import check_same_rows, read_column

__all__ = ["ranking_curve"]


def ranking_curve(
    scores: Any,
    priority: Any,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    fraction: ArrayLike | None = None,
) -> RankingCurve:
    """Estimate how much more than average the patients of highest priority benefit.

    Parameters
    ----------
    scores : (n,) array
        Unbiased estimates of each patient's benefit, such as the AIPW scores in a column of
        `sitr.effect_scores`.
    priority : (n,) array
        The highest comes first. It must be fitted without any of these patients' outcomes.
        Cross-fitting is not enough: folds that train each other make the test reject too often.
    sample_weight, groups : (n,) arrays, optional
        Sampling weights, and clusters. A row of weight 0 is left out.
    fraction : array, optional
        Where to give the curves. By default at every twentieth.

    Examples
    --------
    >>> import sitr
    >>> curve = sitr.metrics.ranking_curve([4, 2, 0, -2], [9, 7, 5, 3], fraction=[0.25, 0.5])
    >>> curve.toc.round(6), round(curve.autoc, 6)
    (array([3., 2.]), 1.5)
    """
    check_same_rows(scores=scores, priority=priority, sample_weight=sample_weight, groups=groups)
    scores = read_column(scores, "scores").numbers("scores")
    priority = read_column(priority, "priority").numbers("priority")
    if len(priority) != len(scores):
        raise ValueError(f"priority has {len(priority)} rows, but scores has {len(scores)}")
    weights = read_weights(sample_weight, n := len(scores))
    kept = np.ones(n, bool) if weights is None else weights > 0
    for name, values in (("scores", scores), ("priority", priority)):
        require(np.isfinite(values) | ~kept, values, name, "be finite, with no missing value")
    rows, fractions = np.flatnonzero(kept), read_fractions(fraction)
    clusters, names = read_codes(groups, "groups", Origin(n, rows))
    if (units := len(rows) if clusters is None else len(names)) < LEAST_UNITS:
        what = "rows" if clusters is None else "groups"
        raise ValueError(f"a ranking needs at least {LEAST_UNITS} {what}; got {units}")

    weights = None if weights is None else weights[rows] / weights[rows].mean()
    design = Design(len(rows), Randomization(np.zeros((1, 1)), None, True), weights, clusters)
    # Subtracting a constant changes no curve, and makes scores that are all equal exactly 0.
    scores, ones = scores[rows] - scores[rows[0]], np.ones((len(rows), 1))
    mean = np.average(scores, weights=design.w)
    ranks = Ranks.of(priority[rows], scores, design.w, [np.arange(len(rows))], fractions)
    targets = partial(ranks.targets, fractions=fractions)
    sums = BlockScores(design, mean * ones, ones, scores - mean).sums(targets, np.array([design.n]))
    return summarise(Ranking(sums.estimate()), fractions, AS_GIVEN)
