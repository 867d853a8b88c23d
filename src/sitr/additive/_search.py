"""Fit sums from several starts: single covariates, one index, and a few indexes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.additive._backfit import Part, Sum
from sitr.additive._indexes import index_part, starts, turn_indexes
from sitr.additive._products import add_products
from sitr.additive._rows import Rows
from sitr.nuisance._interactions import interactions

_CANDIDATES = 20  # covariates that may have a term of their own. More than a reader can use.
_SAME = 0.98  # a correlation between two starts, above which they lead to one fit


@dataclass(frozen=True)
class Search:
    """The losses are counted down from a constant effect's, so that they are log Bayes factors."""

    best: Sum
    evidence: float
    evidence_of_hint: float  # as the only term. It is -inf for a lone covariate.


def _candidates(rows: Rows, hint: Array, noise: Array) -> Array:
    """Return the hint's main covariates, and those with the strongest lines or bends beside it."""
    trial, merit = rows.trial, np.zeros(rows.trial.p)
    if trial.p > _CANDIDATES:
        for bends in (False, True):
            for share, slopes in interactions(trial, noise, trial.design.w, bends):
                merit[trial.can_bend if bends else slice(None)] += share * slopes.z**2
        main = np.argsort(-np.abs(hint), kind="stable")[: _CANDIDATES // 2]
        merit[main[hint[main] != 0]] = np.inf
    return np.sort(np.argsort(-merit, kind="stable")[:_CANDIDATES])


def search(rows: Rows, hint: Array, noise: Array) -> Search:
    """`hint` is the direction of the best single index, and `noise` is what its curve leaves."""
    empty, trial = Sum(rows, rows.less_average(rows.response)), rows.trial
    chosen = _candidates(rows, hint, noise)
    free = np.union1d(chosen, np.flatnonzero(hint))
    lone = [1.0 * (np.arange(trial.p) == j) for j in chosen]
    covariates = [Part(rows.axis(own, rows.shapes(own), noise)) for own in lone]

    def indexes(directions: Sequence[Array]) -> Sum:
        fit = empty.copy()
        for direction in directions:
            fit.add(index_part(rows, direction, noise))
        return turn_indexes(fit, free)

    def completed(start: Sum) -> Sum:
        fit = start.copy()
        fit.parts += covariates
        fit.settle()
        if len(fit.likely) > len(start.likely) > 0:
            fit = turn_indexes(fit, free)
        return fit

    additive = completed(empty)
    several, hinted = starts(additive), [indexes([hint])] if np.count_nonzero(hint) > 1 else []
    repeated = bool(several and abs(several[0] @ trial.correlation @ hint) > _SAME)
    others = [indexes(several[: j + 1]) for j in range(repeated, len(several))]
    with_indexes = [completed(own) for own in hinted + others if own.likely]
    sums = [additive, *sorted(with_indexes, key=Sum.loss)[:1]]
    for fit in sums:
        add_products(fit)
    best, null = min(sums, key=Sum.loss), empty.loss()
    return Search(best, null - best.loss(), null - hinted[0].loss() if hinted else -np.inf)
