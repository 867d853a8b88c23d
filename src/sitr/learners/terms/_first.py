"""Where a search starts: an axis for each covariate and for baseline risk, and their prior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._axis import Axes, Axis
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._risk import Risk
from sitr.learners.terms._tables import Tables
from sitr.smoothing._sum_types import SharedPrior

_PROGNOSTIC = 0.7  # the share of the covariates' prior that follows their prognostic strength
_RISK = 0.3  # the share of the whole prior that goes to baseline risk
# The most covariates with a nonlinear term. Those with the least sign of one enter as lines.
_CURVES = 32


def covariate_axes(tables: Tables, directions: Array, can_bend: Array) -> list[Axis]:
    """Return an axis for each covariate, of which at most `_CURVES` may be nonlinear."""
    instrument, bends, binned = tables.instrument, can_bend.copy(), tables.instrument.binning
    if bends.sum() > _CURVES:
        smooth = [binned.of_covariate(each, True, atoms=False) for each in directions[bends]]
        axes = Axes(instrument.axes(smooth))
        scores = tables.residuals(tables.average, axes.each).scores
        merit = np.sum(axes.sums(axes.shared[:, :, None] * scores[:, None]) ** 2, axis=(1, 2))
        bends[bends] = merit >= np.sort(merit)[-_CURVES]
    return instrument.axes(list(map(binned.of_covariate, directions, bends.tolist())))


@dataclass(frozen=True)
class First:
    """The tables, axes and prior of the first sum, which has no products or searched indexes."""

    tables: Tables
    covariates: Covariates
    risk: Risk | None
    known: list[Axis] | None = None  # `of_covariates`, if they are already computed
    shared: Array | None = None  # a leading block of `coupling`, if it is already computed
    known_risk: Axis | None = None

    @cached_property
    def of_covariates(self) -> list[Axis]:
        covariates = self.covariates
        return self.known or covariate_axes(self.tables, covariates.directions, covariates.can_bend)

    @cached_property
    def of_risk(self) -> Axis | None:
        if self.risk is None or self.known_risk:
            return self.known_risk
        instrument = self.tables.instrument
        return instrument.axes([instrument.binning.along(self.risk.mean.direction)])[0]

    def given(self, response: Array, risk: Risk | None) -> "First":
        """Swap in another residual and prognostic index. Call `under` to rebuild the tables."""
        count = Axes(self.of_covariates).widths.sum()
        tables, shared = replace(self.tables, response=response), self.coupling[:count, :count]
        return First(tables, self.covariates, risk, self.of_covariates, shared)

    def under(self, weights: Array, passes: int) -> "First":
        """Return the same start for a random part of the rows, given by their `weights`.

        The axes are reused, since those of the covariates do not depend on the outcome. But where
        over `_CURVES` covariates could be nonlinear, the outcome chose among them, so they are
        built again.
        """
        tables = Tables.of(self.tables.instrument.under(weights), self.tables.response)
        tables = replace(tables, passes=passes)
        if self.covariates.can_bend.sum() > _CURVES:
            return First(tables, self.covariates, self.risk)
        share = tables.instrument.total / self.tables.instrument.total
        axes = [axis.in_part(share) for axis in self.of_covariates]
        of_risk = self.of_risk and self.of_risk.in_part(share)
        return First(tables, self.covariates, self.risk, axes, self.coupling, of_risk)

    @cached_property
    def _risk_share(self) -> float:
        risk = self.risk
        return (
            _RISK * risk.credibility * float(self.covariates.distinct(risk.weights))
            if risk
            else 0.0
        )

    @cached_property
    def axes(self) -> Axes:
        if not (self.risk and self.of_risk and self._risk_share):
            return Axes(self.of_covariates)
        of_risk = self.of_risk.including(
            self.risk.mean.curve(self.of_risk.knots), np.array([_RISK])
        )
        return Axes([*self.of_covariates, of_risk])

    @cached_property
    def coupling(self) -> Array:
        return self.tables.instrument.coupling(self.axes, self.shared)

    @property
    def prior(self) -> SharedPrior:
        prior, risk, risk_share = self.covariates.prior, self.risk, self._risk_share
        if risk is None:
            return prior
        strengths = np.abs(risk.weights) / np.abs(risk.weights).sum()
        shares = prior.shares + _PROGNOSTIC * risk.credibility * (strengths - prior.shares)
        prior = replace(prior, shares=(1 - risk_share) * shares)
        return prior.with_more(np.array([risk_share])) if risk_share else prior

    @property
    def weights(self) -> tuple[Array, tuple[Array, ...]]:
        """The (J, L) weights of each axis, and the covariance of any that were estimated."""
        each = np.eye(len(self.of_covariates))
        if not (self.risk and self._risk_share):
            return each, ()
        return np.vstack([each, self.risk.weights]), (self.risk.index.covariances[0],)
