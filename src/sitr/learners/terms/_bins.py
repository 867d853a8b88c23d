"""The rows are binned once along each index, and every later pass reads only their bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import index_of
from sitr._sizes import START_ROWS
from sitr._typing import Array
from sitr.learners.terms._shapes import Shapes
from sitr.rows._rows import Rows
from sitr.smoothing._sum_types import Bins
from sitr.smoothing._sums import bin_rows
from sitr.trial._trial import Trial

# The fewest and most pieces in a curve. More evidence locates a step more precisely.
_PIECES = (64, 512)
_FEW_ROWS = 1600  # effective rows up to which the fewest pieces are enough
_ROWS_TO_ODDS = 16  # rows that add 1 to the log odds, if the effect is as large as the noise


@dataclass(frozen=True)
class Binned:
    direction: Array
    shapes: Shapes
    bins: Bins


@dataclass(frozen=True)
class Binning:
    rows: Rows
    pieces: int = _PIECES[0]

    @classmethod
    def of(cls, rows: Rows, log_odds: float) -> "Binning":
        """Choose the number of pieces from the log odds of heterogeneity.

        However strong the evidence, the number of rows limits how precisely a step can be located.
        """
        effective_rows = np.clip(_ROWS_TO_ODDS * log_odds, 0, 2 * rows.size)
        return cls(rows, int(np.clip(_PIECES[0] * np.sqrt(effective_rows / _FEW_ROWS), *_PIECES)))

    @property
    def some(self) -> Array | slice:
        """The positions of a sample of the held rows, for knots, design effects and term sizes."""
        return self.rows.sampled(START_ROWS)

    @property
    def sample(self) -> Trial:
        return self.rows.sample(START_ROWS).held

    @cached_property
    def _x(self) -> Array:
        """The covariates of the sample, and of the rows that hold a column's minimum or maximum."""
        if (x := self.rows.held.x) is self.sample.x:
            return x
        ends = [pick(column) for column in x.T for pick in (np.argmin, np.argmax)]
        return np.concatenate([self.sample.x.T, x[ends].T], axis=1).T

    @cached_property
    def _coarse(self) -> dict[int, "Binning"]:
        return {}

    def coarse(self, size: int) -> "Binning":
        """Return the binning of a sample of about `size` rows, with the fewest pieces."""
        if (binning := Binning(self.rows.sample(size))) == self:
            return self
        return self._coarse.setdefault(binning.rows.size, binning)

    @cached_property
    def _covariates(self) -> dict[tuple[bytes, bool, bool], Binned]:
        return {}

    def of_covariate(self, direction: Array, bends: bool, atoms: bool = True) -> Binned:
        """Return `along`, cached."""
        if (key := (direction.tobytes(), bends, atoms)) not in self._covariates:
            self._covariates[key] = self.along(direction, bends, atoms)
        return self._covariates[key]

    def along(self, direction: Array, bends: bool = True, atoms: bool = True) -> Binned:
        index = index_of(self._x, direction)
        if bends:
            shapes = Shapes.on(index, self.pieces, self.rows.size * _PIECES[0] // _FEW_ROWS, atoms)
        else:
            shapes = Shapes.line(index.min(), index.max())
        at = bin_rows(shapes.knots, self.rows.held.x, direction)
        return Binned(direction, shapes, Bins(at, len(shapes.knots)))
