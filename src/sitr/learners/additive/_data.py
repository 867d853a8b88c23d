"""One training set, as the terms see it: the rows, and what they say of a curve along an index."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, index_of, row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners.additive._posterior import CurvePrior, KnotInformation
from sitr.learners.additive._shapes import Shapes
from sitr.nuisance._adjusted import less_average
from sitr.nuisance._dictionary import CLIP
from sitr.rows._rows import Rows
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import at_knots, column_products, knot_moments
from sitr.trial._trial import Trial
from sitr.trial.design._variance import simple_slopes

_PIECES = (64, 512)  # the fewest and most. Between, they grow as a step's place becomes sure.
_FEW_ROWS = 1600  # up to which the fewest will do


@dataclass(frozen=True)
class Axis:
    """An index, ready for a curve along it to be fitted to a residual."""

    direction: Array
    shapes: Shapes
    instrument: Array  # (n, J): what the curve's columns multiply
    smoother: CurvePrior
    inflation: float  # of a slope's variance, by the design and by uneven noise


@dataclass(frozen=True)
class TermData:
    rows: Rows
    response: Array  # (n,): the outcome less the baseline

    @property
    def trial(self) -> Trial:
        return self.rows.held

    @cached_property
    def whiten(self) -> Array:
        """(K, K): from curves on `instrument` to curves on D. No arm is then singled out."""
        spread = column_products([Columns(self.trial.centred)], self.trial.design.w) / self.trial.n
        strengths, turn = np.linalg.eigh(spread)
        return (turn / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]) + TINY)) @ turn.T

    @cached_property
    def instrument(self) -> Array:
        return np.asfortranarray(self.trial.centred @ self.whiten.T)

    @cached_property
    def variation(self) -> Array:
        """(n,): what a constant effect leaves."""
        return less_average(self.trial, self.response)

    @cached_property
    def freedom(self) -> float:
        """The rows that are left to tell of the noise."""
        strata = self.trial.design.strata
        return max(1, self.trial.n - self.trial.k - (0 if strata is None else strata.max() + 1))

    @property
    def some(self) -> Array | slice:
        """Enough rows for knots and variances."""
        return self.rows.sampled(VARIANCE_ROWS)

    @property
    def sample(self) -> Trial:
        return self.rows.sample(VARIANCE_ROWS).held

    def fewer(self, size: int) -> "TermData":
        """Return a sample of about this size; or these rows, if they are not many more."""
        if (sample := self.rows.sample(size)) is self.rows:
            return self
        return TermData(sample, self.response[self.rows.sampled(size)])

    def weighted(self, values: Array) -> Array:
        weights = self.trial.design.weights
        return values if weights is None else values * weights

    def shapes(self, direction: Array) -> Shapes:
        x = self.trial.x
        pieces = int(np.clip(_PIECES[0] * np.sqrt(self.trial.n / _FEW_ROWS), *_PIECES))
        index = index_of(x, direction)
        return Shapes.on(np.r_[index[self.some], index.min(), index.max()], pieces)

    def axis(
        self, direction: Array, shapes: Shapes, residual: Array, instrument: Array | None = None
    ) -> Axis:
        instrument = self.instrument if instrument is None else instrument
        line = np.clip(index_of(self.sample.x, direction), -CLIP, CLIP)
        kept, inflation = self.design_effect(instrument[self.some] * line[:, None], residual)

        def information(columns: Array, weights: Array, scale: float) -> KnotInformation:
            each = (Columns(columns, column * weights) for column in columns.T)
            moments = [
                knot_moments(shapes.knots, self.trial.x, direction, [columns]).T for columns in each
            ]
            return KnotInformation.of(scale * np.stack(moments, axis=-1))

        variance = inflation * self.variance(residual) * instrument.shape[1]
        meat = information(
            self.weighted(residual)[:, None], row_dot(instrument, instrument), 1 / variance
        )
        smoother = CurvePrior(shapes, information(instrument, self.trial.design.w, kept), meat)
        return Axis(direction, shapes, instrument, smoother, inflation)

    def design_effect(self, columns: Array, residual: Array) -> tuple[float, float]:
        """Return what the design does to slopes on a sample's columns, on average.

        That is the share of their information which strata leave, and their variances' inflation.
        """
        design, noise = self.sample.design, residual[self.some]
        within = design.centre(columns)
        sizes = design.w @ within**2 + TINY
        kept = float(sizes.sum() / (np.sum(design.w @ columns**2) + TINY))
        freedom = self.freedom * design.n / self.trial.n
        variance = design.w @ noise**2 / freedom + self.trial.noise_floor
        seen = simple_slopes(design, within, noise, sizes).dispersion
        # A variance that rests on a few large residuals is as often too small as too large.
        inflation = np.maximum(seen / variance, design.inflation(within, noise, design.w))
        return max(kept, 0.5), float(np.average(inflation, weights=sizes))

    def score(self, axis: Axis, residual: Array) -> Array:
        """Return the (m, J) products of a residual with each knot's share of the instrument."""
        columns = Columns(axis.instrument, self.weighted(residual))
        return at_knots(knot_moments(axis.shapes.knots, self.trial.x, axis.direction, [columns])).T

    def variance(self, residual: Array) -> float:
        return float(self.weighted(residual) @ residual) / self.freedom + self.trial.noise_floor
