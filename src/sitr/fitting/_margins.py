"""The margins to which a sample is calibrated: sums of scores at knots, alone or times a factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from sitr._arrays import ROUNDING, index_of
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners.terms._sum import main_shape
from sitr.nuisance._dictionary import CLIP
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve, Term
from sitr.smoothing._sum_types import Bins
from sitr.smoothing._sums import bin_rows

_ROWS_PER_SUM = 8  # With fewer, the sample's own cross products would be too rough.
# The most intervals between knots: along a covariate, along a fitted curve, and in a pair.
_PIECES, _CURVE_PIECES, _PAIR_PIECES = 64, 256, 5
# The most covariates that are paired, and the most indexes whose direction is refined.
_PAIRED, _TURNED = 14, 4
_RARE = 0.02  # odds of an indicator, under which its cells with another's may be empty


@dataclass(frozen=True)
class Margins:
    axes: list[tuple[Array, Array]]  # a direction, and knots along it
    factors: list[Term]  # each of one column
    tables: list[tuple[int, int | None]]  # an axis, and any factor

    def bins(self, x: Array) -> list[Bins]:
        at = [bin_rows(knots, x, direction) for direction, knots in self.axes]
        by = [factor(x)[:, 0] for factor in self.factors]
        return [
            Bins(at[axis], len(self.axes[axis][1]), None if factor is None else by[factor])
            for axis, factor in self.tables
        ]


def _main(side: Term, curve: Curve) -> Term:
    return Term(side.direction, Curve(curve.knots, main_shape(curve.values)))


def margins_for(rows: Rows, terms: Sequence[Term], ranked: Array) -> Margins:
    """Return the margins of each covariate, of pairs, and those that would refine fitted terms.

    Each of the three kinds gets a third of the sums that a fold's rows can support. The covariates
    are `ranked` by how likely they are to matter.
    """
    held, x = rows.held, rows.sample(VARIANCE_ROWS).held.x
    room = held.n / rows.folds.finer_count / held.k / _ROWS_PER_SUM / 3
    margins = Margins([], [], [])
    directions = held.one_hot.directions(np.arange(len(ranked)))

    def axis(direction: Array, pieces: float) -> int:
        """Lay knots at quantiles, which are closer in the tails."""
        ordered = np.sort(index_of(x if pieces >= 2 else held.x, direction))
        ranks = (1 - np.cos(np.linspace(0, np.pi, 1 + max(1, int(pieces))))) / 2
        knots = ordered[np.rint(ranks * (len(ordered) - 1)).astype(int)]
        margins.axes.append((direction, knots[np.diff(knots, prepend=-np.inf) > ROUNDING]))
        return len(margins.axes) - 1

    def factor(term: Term) -> int:
        margins.factors.append(term)
        return len(margins.factors) - 1

    lines, bends = [axis(direction, 1) for direction in directions], np.flatnonzero(held.can_bend)
    margins.tables.extend((line, None) for line in lines)
    pieces = min(_PIECES, room / max(len(bends), 1))
    margins.tables.extend((axis(directions[j], pieces), None) for j in bends if pieces >= 2)

    common = ranked[held.indicator_odds[ranked] >= _RARE]
    paired = common[: min(_PAIRED, max(2, int(np.sqrt(room / _PAIR_PIECES))))].tolist()
    clipped = Curve(np.array([-CLIP, CLIP]), np.array([[-CLIP], [CLIP]]))
    coarse = {j: axis(directions[j], _PAIR_PIECES) for j in paired}
    slopes, source = {j: factor(Term(directions[j], clipped)) for j in paired}, held.one_hot.source
    pairs = permutations(paired, 2)
    margins.tables.extend((coarse[a], slopes[b]) for a, b in pairs if source[a] != source[b])

    sides = [pair for t in terms for pair in zip(t.sides, [t.factor, t.sides[0]], strict=False)]
    pieces, turned = min(_CURVE_PIECES, max(_PAIR_PIECES, room / max(len(sides), 1))), 0
    for side, other in sides:
        by = None if other is None else factor(_main(other, other.curve))
        margins.tables.append((axis(side.direction, pieces), by))
        if other is None and np.count_nonzero(side.direction) > 1 and turned < _TURNED:
            by, turned = factor(_main(side, side.curve.slope())), turned + 1
            margins.tables.extend((lines[j], by) for j in ranked[: max(_PAIRED, int(room / 4))])
    return margins
