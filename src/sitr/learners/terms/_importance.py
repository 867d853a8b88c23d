"""How much of the variation is each covariate's, by a sum of curves and products of two.

Its prior favours no covariate, and it has no index, so that each term is some covariates' own.
"""

import numpy as np
from scipy.special import expit

from sitr._typing import Array
from sitr.learners._learner import Candidate
from sitr.learners.terms._bins import Binning
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._fit import Nuisances, enough_rows
from sitr.learners.terms._search import Scope, search


def modifiers(fit: Candidate) -> tuple[Array, Array, float]:
    """Return (L,) each: the posterior mean square of its terms, and the probability of none.

    Both suppose that the effect varies. Last is the probability of that, from even odds.
    """
    rows = fit.training.rows
    part = rows.sample(size := enough_rows(rows, fit.log_odds))
    residual = fit.training.left().held[rows.sampled(size)]
    covariates = Covariates.of(part.held, False)
    first = Nuisances(covariates, None).first(Binning(part), residual)
    (model,) = search(first, np.zeros(count := len(covariates.columns)), Scope(starts=0))
    # A term that is there has about one squared standard error of doubt beside its size.
    probabilities = model.fit.probabilities
    squares = (model.fit.sizes + probabilities) * model.fit.units**2
    importance, without = squares[:count].copy(), 1 - probabilities[:count]
    for product, square, probability in zip(
        model.products, squares[count:], probabilities[count:], strict=True
    ):
        importance[list(product.sides)] += square / 2
        without[list(product.sides)] *= 1 - probability
    return importance, without, float(expit(model.log_odds))
