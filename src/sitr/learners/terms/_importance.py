"""Variable importance: each covariate's part in the variance of the CATE.

It comes from a sum of curves and their products. That sum's prior favours no covariate, and it has
no index, so that every term belongs to one covariate or two.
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
    """Return each covariate's importance, and the posterior probability that it has no term.

    The importance is the posterior mean square of its terms. Both are (L,), and are conditional on
    heterogeneity. The third value is the probability of heterogeneity, from even prior odds.
    """
    rows = fit.training.rows
    part = rows.sample(size := enough_rows(rows, fit.log_odds))
    residual = fit.training.left().held[rows.sampled(size)]
    covariates = Covariates.of(part.held, False)
    first = Nuisances(covariates, None).first(Binning(part), residual)
    (model,) = search(first, np.zeros(count := len(covariates.columns)), Scope(starts=0))
    # A term that is present has a posterior variance of about one squared standard error.
    probabilities = model.fit.probabilities
    squares = (model.fit.sizes + probabilities) * model.fit.units**2
    importance, without = squares[:count].copy(), 1 - probabilities[:count]
    for product, square, probability in zip(
        model.products, squares[count:], probabilities[count:], strict=True
    ):
        importance[list(product.sides)] += square / 2
        without[list(product.sides)] *= 1 - probability
    return importance, without, float(expit(model.log_odds))
