"""The weight of the paper's index in its average with the sums: step 5 of docs/method.md."""

import numpy as np

from sitr.learners._weights import OVERWHELMING, ramp
from sitr.learners.index._learner import IndexCandidate
from sitr.learners.terms._average import Average
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._indexes import fit_indexes
from sitr.learners.terms._search import index_cost
from sitr.learners.terms._sum import fit_alone

# Log odds against a constant effect. Weaker evidence singles out no index.
_ESTABLISHED = (5.0, 15.0)
_CLEAR = (0.0, 3.0)  # log odds of a line against a curve, or the reverse
_ENOUGH = (-3.0, 0.0)  # log odds against the sums, between which the index's weight rises


def _plain(single: IndexCandidate, covariates: Covariates) -> float:
    """Return, from 0 to 1, how clearly the index's link is a line, or a curve that suits a kernel.

    A curve in one covariate is often a step, or very skewed. Several levels of one column are
    better pooled than selected. A line and a curve that nearly tie are better averaged, as the sums
    do.
    """
    weights = covariates.one_hot.weights(single.direction)
    suits = single.solver.linear or covariates.distinct(weights)
    is_plain = bool(suits and ((weights != 0) @ covariates.membership).max() == 1)
    return is_plain * float(ramp(single.lead, *_CLEAR))


def weight_without_sums(single: IndexCandidate, covariates: Covariates) -> float:
    """Return the least weight of the index, in a fit that is reported as a single index.

    Where its evidence is overwhelming, projecting the sums on one index would only find it again.
    """
    sought = covariates.one_index * _plain(single, covariates)
    return sought * float(ramp(single.log_odds, *OVERWHELMING))


def weight_against_sums(single: IndexCandidate, covariates: Covariates, average: Average) -> float:
    """Return the index's weight, from its marginal likelihood against that of the sums.

    For that it is refitted as a sum whose one term is a line or a smooth curve. An index of one
    covariate gets no weight, since it is a term of the sums already.
    """
    established = float(ramp(single.log_odds, *_ESTABLISHED)) * bool(single.solution.converged[0])
    weights, tables = covariates.one_hot.weights(single.direction), average.plain.fit.tables
    established *= _plain(single, covariates)
    if not (established and np.count_nonzero(weights) > 1):
        return 0.0
    alone = fit_indexes(tables, covariates, weights[None], turns=2)
    (axis,), instrument = alone.fit.axes, tables.instrument
    log_odds = fit_alone(tables, [axis.smooth()], alone.fit.curves).log_evidence
    if single.solver.linear:  # It gets no credit for a bend that its own search has missed.
        line = instrument.axes([instrument.binning.along(axis.direction, bends=False)])
        log_odds = min(log_odds, fit_alone(tables, line).log_evidence)
    return established * float(ramp(log_odds - index_cost(alone) - average.log_odds, *_ENOUGH))
