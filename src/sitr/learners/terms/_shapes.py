"""The prior on a curve: one simple shape (an *atom*), plus a smooth deviation, both at knots."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from sitr._typing import Array
from sitr.learners.index._knots import FAR

_EVEN_KNOTS = 12  # evenly spaced in value, so that the tails have some
_PLACES = 15  # at which an atom may turn, other than a step, which may be in any piece
_RAMPS = (0.03, 0.08)  # of the patients: the scales of logistic rises
_RATES = np.outer([-1, 1], [0.4, 0.6, 0.85, 1.2]).ravel()  # of exponentials, per standard deviation
_MARGIN = FAR * np.array([0.25, 0.5, 1])  # knots past the data. Beyond, a prediction is warned of.
_KNOTS_PER_WAVE, _FEW_WAVES = 5, 16  # A deviation is smooth, so needs fewer waves than knots.


@dataclass(frozen=True)
class Shapes:
    knots: Array  # (m,), rising
    atoms: Array  # (m, A). The first is the straight line.
    prior: Array  # (A,): each atom's probability
    waves: Array  # (m, R): the deviation is a line, plus these times independent normal numbers

    @classmethod
    def line(cls, knots: Array) -> "Shapes":
        return cls(knots, knots[:, None], np.ones(1), np.empty((len(knots), 0)))

    @classmethod
    def on(cls, index: Array, pieces: int) -> "Shapes":
        """Lay knots on a sample of an index, with about `pieces` equal lots of patients between."""
        ordered = np.sort(index)
        knots = knots_on(ordered, pieces)
        if len(knots) == 2:
            return cls.line(knots + FAR * np.array([-1, 1]))
        knots = np.r_[knots[0] - _MARGIN[::-1], knots, knots[-1] + _MARGIN]
        below, upto = (np.searchsorted(ordered, knots, side) for side in ("left", "right"))
        ranks = np.asarray(below + upto) / (2 * len(ordered))
        places = (np.arange(_PLACES) + 0.5) / _PLACES
        ranks = ranks.clip(ranks[len(_MARGIN)], ranks[-1 - len(_MARGIN)])
        past = knots[:, None] - np.interp(places, ranks, knots.clip(ordered[0], ordered[-1]))
        # Each kind has its probability, its atoms, and their shares of that.
        kinds: list[tuple[float, Array, Array | float]] = [
            (0.3, knots[:, None], 1.0),
            (0.05, np.exp(np.outer(knots, _RATES).clip(-30, 30)), 1.0),
            (0.1, np.c_[ranks, ndtri(ranks)], 1.0),  # Lines in the ranks are immune to skew.
            (0.15, np.tri(len(knots), len(knots) - 1, -1), np.diff(ranks)),
            (0.2, np.hstack([expit((ranks[:, None] - places) / width) for width in _RAMPS]), 1.0),
            (0.1, np.hstack([np.maximum(past, 0), np.minimum(past, 0)]), 1.0),
            (0.1, np.hstack([past**2, np.abs(past)]), 1.0),
        ]
        shares = [np.broadcast_to(share, atoms.shape[1]) for _, atoms, share in kinds]
        prior = [kind[0] * share / share.sum() for kind, share in zip(kinds, shares, strict=True)]
        atoms = np.hstack([atoms for _, atoms, _ in kinds])
        return cls(knots, atoms, np.concatenate(prior), _waves(knots, ordered))


def knots_on(ordered: Array, pieces: int) -> Array:
    """Every knot is a patient's value, and they are the same from either end."""
    distinct = ordered[np.r_[True, np.diff(ordered) > 1e-9]]
    if len(distinct) <= pieces:
        return distinct if len(distinct) > 1 else np.r_[distinct, distinct + 1]
    ranks = np.arange(pieces // 2 + 1) * len(ordered) // pieces
    wanted = np.r_[
        ordered[ranks], ordered[-1 - ranks], np.linspace(ordered[0], ordered[-1], _EVEN_KNOTS)
    ]
    return distinct[np.unique(np.searchsorted((distinct[1:] + distinct[:-1]) / 2, wanted))]


def _waves(knots: Array, ordered: Array) -> Array:
    """Return a cubic spline's prior, on a scale that draws in heavy tails."""
    low, middle, high = np.quantile(ordered, [0.1, 0.5, 0.9])
    knots = knots.clip(ordered[0], ordered[-1])
    way = np.arcsinh((knots - middle) / ((high - low) or np.ptp(knots)))
    count = max(len(knots) // _KNOTS_PER_WAVE, min(_FEW_WAVES, len(np.unique(knots)) - 2))
    way, order = (way - way[0]) / np.ptp(way), np.arange(1, count + 1)
    return np.column_stack([way, np.sin(np.pi * np.outer(way, order)) / order**2])
