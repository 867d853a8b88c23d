"""Baseline risk: a prognostic index fitted without regard to arm, and the mean outcome along it.

A model of the controls alone would create a spurious benefit at high risk (Abadie, Chingos and
West, 2018).
"""

from dataclasses import dataclass
from functools import cached_property

from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._indexes import Indexes, fit_indexes
from sitr.learners.terms._slopes import Slopes
from sitr.learners.terms._tables import Tables
from sitr.rules._effect import Term
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import column_products

_CREDIBLE = (0.0, 5.0)  # log Bayes factors between which `Risk.credibility` rises from 0 to 1


@dataclass(frozen=True)
class Risk:
    index: Indexes  # a single index
    credibility: float  # from 0 to 1: how clearly the covariates predict the outcome

    @property
    def weights(self) -> Array:
        return self.index.weights[0]

    @cached_property
    def mean(self) -> Term:
        """The mean outcome along the index, of one column."""
        return self.index.fit.effect.terms[0].less(-self.index.fit.effect.average)


def prognostic_slopes(outcome: Tables, covariates: Covariates) -> Slopes:
    """Regress the outcome on the covariates. The tables must have a constant instrument."""
    residual, each = outcome.residual(outcome.average), covariates.directions
    columns = [Columns(outcome.rows.held.x), Columns(residual[:, None])]
    products = column_products(columns, outcome.instrument.weights) / outcome.noise
    gram, cross = each @ products[:-1, :-1] @ each.T, each @ products[-1, :-1]
    return Slopes.of(gram, cross, covariates.prior)


def fit_risk(outcome: Tables, covariates: Covariates, slopes: Slopes, turns: int) -> Risk | None:
    """Return None if nothing predicts the outcome."""
    if not (credibility := float(ramp(slopes.log_evidence, *_CREDIBLE))) or not slopes.means.any():
        return None
    weights = covariates.normalised(slopes.means)
    if len(weights) == 1:
        return None
    return Risk(fit_indexes(outcome, covariates, weights[None], turns), credibility)
