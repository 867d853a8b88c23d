"""Where each of m polynomials is highest in a range. Coefficients are (degree + 1, m), from s^0 up.

Roots are isolated by Descartes' rule of signs in the Bernstein basis, and refined by Newton's
method. An interval's ends are points (s, 1) of the projective line, scaled to length 1, so a range
may be as wide as a float allows.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array

_HALVINGS = 30  # Roots that this many bisections do not separate count as one root, or none.
_FAR = 1e300  # No root is sought further out, so that differences stay finite.
_LAST_STEP = 1e-6  # Newton's method stops at this step, which leaves an error of about its square.


def values_at(coefficients: Array, s: Array) -> Array:
    values = np.empty(s.shape)
    values[:] = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        values *= s
        values += coefficient
    return values


def _derivative(coefficients: Array) -> Array:
    return coefficients[1:] * np.arange(1.0, len(coefficients))[:, None]


def _midway(low: Array, high: Array) -> Array:
    """Return a point between them: on the log scale, where they are large."""
    return np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2).clip(low, high)


def _solve(coefficients: Array, low: Array, high: Array, first: Array, last: Array) -> Array:
    """Return each polynomial's root between ends at which its values are `first` > 0 >= `last`.

    A Newton step that leaves the bracket, or is over half of the last step, is replaced by
    bisection.
    """
    # The secant, but not at an end, where another root may make the sign a matter of rounding.
    s = low + (high - low) * np.nan_to_num(first / (first - last)).clip(0.01, 0.99)
    roots, rows, step = np.empty(len(s)), np.arange(len(s)), np.full(len(s), np.inf)
    slopes = _derivative(coefficients)
    while len(rows):
        values = values_at(coefficients, s)
        before = values > 0
        low, high = np.where(before, s, low), np.where(before, high, s)
        values /= values_at(slopes, s)
        moved = s - values
        trusted = (low <= moved) & (moved <= high) & (np.abs(values) <= (step / 2).clip(_LAST_STEP))
        if len(lost := np.flatnonzero(~trusted)):
            moved[lost] = _midway(low[lost], high[lost])
        step, s = np.abs(moved - s), moved
        going = step > _LAST_STEP * (1 + np.abs(s))
        if 2 * np.count_nonzero(going) <= len(rows):
            roots[rows], left = s, np.flatnonzero(going)
            rows, s, low, high, step = rows[left], s[left], low[left], high[left], step[left]
            coefficients, slopes = coefficients.take(left, axis=1), slopes.take(left, axis=1)
    return roots


@lru_cache(maxsize=64)
def _bernstein(degree: int, low: float, high: float) -> tuple[Array, Array, Array]:
    """Cut a range into as many equal arcs as the degree. Return their ends, and two matrices.

    The first takes a polynomial's coefficients to its Bernstein coefficients on each arc in turn.
    The second takes an arc's Bernstein coefficients to those of its two halves. Neighbouring arcs
    share a row, so that they agree on the sign at their common end.
    """
    angles, terms = np.linspace(np.arctan(low), np.arctan(high), degree + 1), range(degree + 1)
    points = np.array([np.sin(angles), np.cos(angles)])
    points[:, [0, -1]] = [[low, high], [1, 1]] / np.hypot([low, high], 1)
    matrix = np.empty((degree**2 + 1, degree + 1))
    for power in terms:
        products = np.ones((1, degree))
        for side in points[[0] * power + [1] * (degree - power)]:
            start, end = (
                np.pad(products * each, ((1, 1), (0, 0))) for each in (side[:-1], side[1:])
            )
            products = start[1:] + end[:-1]
        products /= [[comb(degree, j)] for j in terms]
        matrix[:, power] = np.r_[products[:-1].T.ravel(), products[-1, -1]]
    left = np.array([[comb(i, j) / 2**i for j in terms] for i in terms])
    return points, matrix, np.vstack([left, left[-2::-1, ::-1]])


def _isolate(coefficients: Array, low: float, high: float) -> tuple[Array, Array, Array]:
    """Return intervals with one sign change: their polynomials, (2, r) ends, and which fall."""
    degree, m = len(coefficients) - 1, coefficients.shape[1]
    points, matrix, halves = _bernstein(degree, low, high)
    values, rows, found = matrix @ coefficients, np.arange(m), []
    points = np.broadcast_to(points[:, :, None], (*points.shape, m))
    for halvings in range(_HALVINGS + 1):
        positive = values > 0
        changes = (positive[1:] != positive[:-1]).reshape(-1, degree, len(rows))
        count = changes.sum(axis=1, dtype=np.uint8)
        if halvings == _HALVINGS:
            count %= 2
        arc, at = np.divmod(np.flatnonzero(count == 1), len(rows))
        ends = points[:, [arc, arc + 1], at]
        found.append((rows[at], ends[0] / ends[1], positive[arc * degree, at]))
        arc, at = np.divmod(np.flatnonzero(count > 1), len(rows))
        if not len(at):
            break
        rows, values = rows[at], halves @ values[arc * degree + np.arange(degree + 1)[:, None], at]
        first, last = points[:, arc, at], points[:, arc + 1, at]
        points = np.stack([first, (first + last) / 2, last], axis=1)
    rows, ends, falls = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
    return rows, ends.clip(low, high), falls


def _roots(
    coefficients: Array, low: float, high: float, rising: bool = False
) -> tuple[Array, Array]:
    """Return the roots at which polynomials fall through 0: each one's polynomial, and its place.

    With `rising`, also return those at which they rise through 0.
    """
    if len(coefficients) <= 1:
        return np.empty(0, np.intp), np.empty(0)
    if len(coefficients) == 2:
        roots = -coefficients[0] / coefficients[1]
        return (rows := np.flatnonzero((low < roots) & (roots < high))), roots[rows]
    rows, ends, falls = _isolate(coefficients, low, high)
    if not rising:
        rows, ends = rows[falls], ends[:, falls]
    coefficients = coefficients.take(rows, axis=1)
    if rising:
        coefficients *= 2.0 * falls - 1
    return rows, _solve(coefficients, *ends, *values_at(coefficients, ends))


def _best(coefficients: Array, ends: Array, rows: Array, peaks: Array) -> Array:
    """Return where each polynomial is highest, among its (2, m) ends and its local maxima.

    `rows` says which polynomial each of `peaks` belongs to. Ties go to the lower end.
    """
    first, last = values_at(coefficients, ends.clip(-_FAR, _FAR))
    best, most = np.where(last > first, ends[1], ends[0]), np.maximum(first, last)
    heights = values_at(coefficients.take(rows, axis=1), peaks)
    higher = heights > most[rows]
    np.fmax.at(most, rows, heights)
    higher = np.flatnonzero(higher & (heights == most[rows]))
    best[rows[higher]] = peaks[higher]
    return best


@np.errstate(all="ignore")  # An unbounded range has huge ends, at which values overflow.
def highest(coefficients: Array, low: float, high: float) -> Array:
    """Return where each polynomial is highest: at an end of the range, or at a turning point."""
    best = np.empty(coefficients.shape[1])
    for at in row_blocks(len(best)):
        some = coefficients[:, at]
        rows, peaks = _roots(_derivative(some), max(low, -_FAR), min(high, _FAR))
        ends = np.broadcast_to([[low], [high]], (2, some.shape[1]))
        best[at] = _best(some, ends, rows, peaks)
    return best


@dataclass(frozen=True)
class Concave:
    """Polynomials, and the pieces of a range on which they are concave.

    Subtracting a straight line changes no piece, and a piece has at most one local maximum.
    """

    coefficients: Array
    rows: Array  # (pieces,)
    ends: Array  # (2, pieces)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, coefficients: Array, low: float, high: float) -> "Concave":
        low, high, found = max(low, -_FAR), min(high, _FAR), []
        for at in row_blocks(coefficients.shape[1]):
            slopes = _derivative(coefficients[:, at])
            rows, starts = _roots(_derivative(slopes), low, high, rising=True)
            every = np.arange(slopes.shape[1])
            rows, starts = np.r_[every, rows], np.r_[np.full(len(every), low), starts]
            order = np.lexsort((starts, rows))
            rows, starts = rows[order], starts[order]
            ends = np.array([starts, np.where(np.diff(rows, append=-1), high, np.roll(starts, -1))])
            concave = np.greater(*values_at(slopes.take(rows, axis=1), ends))
            found.append((at.start + rows[concave], ends[:, concave]))
        rows, ends = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
        return cls(coefficients, rows, ends)

    def take(self, rows: Array) -> "Concave":
        place = np.full(self.coefficients.shape[1], -1)
        place[rows] = np.arange(len(rows))
        kept = np.flatnonzero((place := place[self.rows]) >= 0)
        coefficients = self.coefficients.take(rows, axis=1)
        return Concave(coefficients, place[kept], self.ends.take(kept, axis=1))

    @np.errstate(all="ignore")
    def highest(self, slope: Array, ends: Array) -> Array:
        """Return where each, less a line of this slope, is highest between its (2, m) ends."""
        tilted = self.coefficients.copy()
        tilted[1] -= slope
        within = ends.take(self.rows, axis=1).clip(*self.ends)
        some = np.flatnonzero(within[0] < within[1])
        rows, within = self.rows[some], within.take(some, axis=1)
        first, last = values_at(slopes := _derivative(tilted).take(rows, axis=1), within)
        some = np.flatnonzero((first > 0) & (last <= 0))
        rows, slopes = rows[some], slopes.take(some, axis=1)
        peaks = _solve(slopes, within[0][some], within[1][some], first[some], last[some])
        return _best(tilted, ends, rows, peaks)
