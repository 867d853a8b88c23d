"""The prior on a curve: one simple shape (an *atom*), plus a smooth deviation, both at knots."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sitr._typing import Array
from sitr.learners.index._knots import FAR

_EVEN = np.linspace(0, 1, 12)  # knots evenly spaced in value, so that the tails have some
# Quantiles at which an atom may bend. A step may be in any piece.
_PLACES = (np.arange(15) + 0.5) / 15
# The scales of the logistic rises, as shares of the patients.
_RAMPS = np.array([0.03, 0.08]).repeat(len(_PLACES))
_RISES = np.tile(_PLACES, 2) / _RAMPS
_RATES = np.outer([-1, 1], [0.4, 0.6, 0.85, 1.2]).ravel()  # of exponentials, per standard deviation
# Knots beyond the data. A prediction past the last of them gets a warning.
_MARGIN = FAR * np.array([0.25, 0.5, 1])
_KNOTS_PER_WAVE, _FEW_WAVES = 5, 16  # A smooth deviation needs fewer basis functions than knots.

# The probability of each kind of atom, and how many there are: the line; exponentials; lines in the
# ranks, which are immune to skew; logistic rises; hinges; and U's and V's. Steps have the rest.
_KIND_PRIOR = np.array([0.3, 0.05, 0.1, 0.2, 0.1, 0.1])
_COUNTS = [1, len(_RATES), 2, *[len(_RAMPS)] * 3]
_PRIOR = np.repeat(_KIND_PRIOR / _COUNTS, _COUNTS)


@dataclass(frozen=True)
class Shapes:
    knots: Array  # (m,), rising
    atoms: Array  # (m, A). The first is the straight line.
    prior: Array  # (A,): each atom's probability
    # (m, R): smooth basis functions. The deviation is a line, plus these times independent normal
    # coefficients.
    waves: Array

    @classmethod
    def line(cls, low: float, high: float) -> "Shapes":
        """Return the straight line alone, for an index that runs from `low` to `high`."""
        knots = np.array([low - FAR, high + FAR])
        return cls(knots, knots[:, None], np.ones(1), np.empty((2, 0)))

    @classmethod
    def on(cls, index: Array, pieces: int, finest: int = 0, atoms: bool = True) -> "Shapes":
        """Return the shapes for a sample of an index. Without `atoms`, the line is the only one."""
        ordered = np.sort(index)
        inner = knots_on(ordered, pieces, finest)
        if len(inner) == 2:
            return cls.line(*inner)
        knots = np.concatenate([inner[0] - _MARGIN[::-1], inner, inner[-1] + _MARGIN])
        within = np.minimum(np.maximum(knots, inner[0]), inner[-1])
        waves = _waves(within, ordered)
        if not atoms:
            return cls(knots, knots[:, None], np.ones(1), waves)
        ranks = ordered.searchsorted(within) + ordered.searchsorted(within, "right")
        ranks = ranks / (2 * len(ordered))
        column, rank = knots[:, None], ranks[:, None]
        past = column - np.interp(_PLACES, ranks, within)
        size = np.abs(past)
        each = [
            column,
            np.exp(np.minimum(column * _RATES, 30)),
            *(rank, ndtri(rank)),
            1 / (1 + np.exp(_RISES - rank / _RAMPS)),
            *(past + size, past - size),
            *(past * past, size),
            np.tri(len(knots), len(knots) - 1, -1),
        ]
        steps = (ranks[1:] - ranks[:-1]) * ((1 - _KIND_PRIOR.sum()) / (ranks[-1] - ranks[0]))
        return cls(knots, np.concatenate(each, axis=1), np.concatenate([_PRIOR, steps]), waves)


def knots_on(ordered: Array, pieces: int, finest: int = 0) -> Array:
    """Return knots that divide sorted values into about `pieces` groups of equal size.

    The two end groups are halved repeatedly, down to about 1 / `finest` of the patients. Every knot
    is a patient's value, and reversing the sign of the values mirrors the knots.
    """
    distinct = ordered[np.concatenate([[True], ordered[1:] - ordered[:-1] > 1e-9])]
    if len(distinct) <= pieces:
        return distinct if len(distinct) > 1 else np.append(distinct, distinct + 1)
    lots = np.arange(pieces // 2 + 1) * len(ordered) // pieces
    ranks = np.append(lots, lots[1] >> np.arange((finest // pieces).bit_length()))
    even = ordered[0] + _EVEN * (ordered[-1] - ordered[0])
    wanted = np.sort(np.concatenate([ordered[ranks], ordered[-1 - ranks], even]))
    above = np.minimum(distinct.searchsorted(wanted), len(distinct) - 1)
    nearest = above - (distinct[above] - wanted >= np.abs(wanted - distinct[above - 1]))
    return distinct[nearest[np.concatenate([[True], nearest[1:] > nearest[:-1]])]]


def _waves(knots: Array, ordered: Array) -> Array:
    """Return a sine basis for a cubic spline's prior, on a scale that compresses heavy tails."""
    last, tenth = len(ordered) - 1, len(ordered) // 10
    middle = ordered[last // 2] + ordered[-1 - last // 2]
    spread = ordered[-1 - tenth] - ordered[tenth]
    way = np.arcsinh((knots - middle / 2) / (spread if spread > 1e-9 else knots[-1] - knots[0]))
    count = max(len(knots) // _KNOTS_PER_WAVE, min(_FEW_WAVES, len(knots) - 2 * len(_MARGIN) - 2))
    way, order = (way[:, None] - way[0]) / (way[-1] - way[0]), np.arange(1.0, count + 1)
    return np.concatenate([way, np.sin(way * (np.pi * order)) / order**2], axis=1)
