"""The targeting operator characteristic (TOC) of Yadlowsky et al., and its two areas.

TOC(q) is the mean score of the top share q less that of all. It and both areas are weighted means
of the scores. The quantile at which the top share is cut is estimated too, which adds a term of
mean 0 to each row's influence function.
"""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.trial.design._units import Positions

FRACTIONS = np.arange(1, 21) / 20
_WINDOW = 0.025  # of the patients on each side of a cut, whose mean score is the effect at it


@dataclass(frozen=True)
class Ranks:
    start: Array  # (n,): the share of its fold that comes before a row's ties
    width: Array  # (n,): the share of its fold that a row and its ties make up
    areas: Array  # (2, n): a row's weight in AUTOC, and in the Qini area
    shifts: Array  # (2, n): its term for the estimated quantiles, in each area
    at_cuts: Array  # (fractions,): the mean score near each cut

    @classmethod
    def of(
        cls, priority: Array, scores: Array, weights: Array, folds: list[Array], fractions: Array
    ) -> "Ranks":
        """The highest priority comes first. Each fold is ranked on its own."""
        each, at_cuts = np.empty((6, len(priority))), np.zeros(len(fractions))
        edges = (fractions + np.array([[-_WINDOW], [_WINDOW]])).clip(0, 1)
        for rows in folds:
            rows = rows[np.argsort(-priority[rows])]
            fields, running = _in_order(priority[rows], scores[rows], weights[rows])
            for target, field in zip(each, fields, strict=True):
                target[rows] = field
            slopes = np.diff(np.interp(edges, *running), axis=0) / np.diff(edges, axis=0)
            at_cuts += slopes[0] * len(rows) / len(priority)
        return cls(each[0], each[1], each[2:4], each[4:], at_cuts)

    def take(self, rows: Array) -> "Ranks":
        by_row = (each[..., rows] for each in (self.start, self.width, self.areas, self.shifts))
        return Ranks(*by_row, self.at_cuts)  # type: ignore[call-arg]

    def targets(self, rows: Positions, fractions: Array) -> tuple[Array, Array]:
        """Return some rows' weights, and their terms for the estimated quantiles.

        They are for the TOC at each fraction, then AUTOC and the Qini area, of one contrast.
        """
        start, width = self.start[rows], self.width[rows]
        weights = np.empty((len(fractions) + 2, len(start)))
        top = np.subtract(fractions[:, None], start, out=weights[:-2])
        np.clip(np.multiply(top, 1 / width, out=top), 0, 1, out=top)
        top *= 1 / fractions[:, None]
        top -= 1
        top[fractions == 1], weights[-2:] = 0, self.areas[:, rows]
        shifts = weights * np.r_[-self.at_cuts, 0, 0][:, None]
        shifts[-2:] = self.shifts[:, rows]
        return weights.T[:, :, None], shifts.T


def _in_order(
    priority: Array, scores: Array, weights: Array
) -> tuple[list[Array], tuple[Array, Array]]:
    """Return the six fields of `Ranks` for sorted rows, and the running share and score."""
    first = np.flatnonzero(np.r_[True, priority[1:] != priority[:-1]])
    counts = None if len(first) == len(priority) else np.diff(np.r_[first, len(priority)])

    def tied(values: Array) -> Array:
        """Give tied rows their mean, so that their order changes nothing."""
        return (
            values if counts is None else (np.add.reduceat(values, first) / counts).repeat(counts)
        )

    def weigh(steps: Array) -> Array:
        """Return each row's weight in the sum over k of steps_k TOC_k."""
        weight = steps / above
        np.cumsum(weight[::-1], out=weight[::-1])
        weight -= steps.sum()
        return tied(weight) if len(first) > 1 else 0 * weight  # Exactly 0 if all rows are tied.

    share = tied(weights := weights / weights.sum())
    above, gained = share.cumsum(), tied(weights * scores)
    start, width = above - share, share
    if counts is not None:
        start, width = start[first].repeat(counts), share * counts.repeat(counts)
    areas = map(weigh, (share, share * above, -gained, -gained * above))
    return [start, width, *areas], (np.r_[0, above], np.r_[0, gained.cumsum()])
