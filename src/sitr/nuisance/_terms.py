"""The built-in baseline's training rows, the terms that pass a screen, and their cross products."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sitr._arrays import sums_by
from sitr._blocks import columns_at_once
from sitr._sizes import BASELINE_ROWS
from sitr._typing import Array
from sitr.nuisance._dictionary import Dictionary
from sitr.rows._rows import Rows
from sitr.smoothing._engine import current_engine
from sitr.trial._folds import PARTS
from sitr.trial._trial import Trial
from sitr.trial.design._centring import WithinStrata
from sitr.trial.design._units import ALL, Positions, members_of

_LANES = 2  # runs under way at once. The GIL would leave more of them waiting.
_RUN = 3000  # rows whose columns are made at once: fewer would leave numpy mostly overhead
FORCED = 1e-9  # a z^2 threshold that any term passes
# The most linear terms that are forced into the baseline, and the rows that each needs.
_CONFOUNDERS, _ROWS_EACH = 100, 10


def _confounders(trial: Trial) -> Array:
    """Return the covariates that differ most between the arms, if the propensity is estimated.

    Selection on the outcome alone would leave out many covariates that each confound a little, and
    the more so once the propensity score is a term (Belloni, Chernozhukov and Hansen).
    """
    if not (trial.design.propensity.estimated and trial.centred.any()):
        return np.empty(0, int)
    sums = trial.one_hot.expand(sums_by(trial.x - trial.x.mean(axis=0), trial.arm))
    apart = (1 / np.bincount(trial.arm).clip(1)) @ sums**2
    order = np.argsort(-apart, kind="stable")
    # In a fit without its few rows, a very rare level's indicator is collinear with the constant,
    # and gives those rows extreme predictions.
    order = order[trial.indicator_odds[order] * trial.n >= _ROWS_EACH]
    return order[: min(_CONFOUNDERS, trial.n // _ROWS_EACH)]


class _Products(NamedTuple):
    weights: Array
    grams: Array  # by part
    blocks: list[Array]  # the columns by part, if they are kept


class Terms:
    """The columns: the dictionary's terms, 1, D, and then those that the caller adds.

    Terms are screened without each fold, so a fit that leaves out a part owes nothing to that
    part's outcomes. The rows are in order of their parts.
    """

    def __init__(self, rows: Rows, screened: bool, size: int = BASELINE_ROWS):
        some = np.arange(rows.held.n)[rows.sampled(size)]
        self.rows, folds = rows, rows.folds
        self.positions = some[np.argsort(folds.part[some], kind="stable")]  # among the held rows
        sample, self.part = rows.held.take(self.positions), folds.part[self.positions]
        self.design, self._centred = sample.design.before_levelling(), sample.centred
        self.edges = np.searchsorted(self.part, np.arange(PARTS + 1))
        self._x = np.asfortranarray(sample.x)
        self.dictionary = Dictionary.of(self._x, sample.one_hot)
        weights, centred = self.without_each(folds.count, sample.y, self.design.w)
        signals = list(weights * centred) if screened else []
        screens = current_engine().map(partial(self.dictionary.screen, self._x), signals, sample.n)
        self.forced = self.dictionary.lines(_confounders(sample) if screened else np.empty(0, int))
        self.terms = np.unique(np.concatenate([self.forced, *(picked for picked, _ in screens)]))
        self.one = len(self.terms)  # the constant's place
        self.fixed = self.one + 1 + sample.k  # columns that are not the caller's

        # Centring on rough means prevents cancellation in the cross products.
        rough = self._x[:: max(1, sample.n // _RUN)]
        self.means = self.dictionary.columns(rough, self.terms).mean(axis=1)
        self.thresholds = np.full(
            (folds.count, self.one), np.inf
        )  # the z^2 that each term must pass
        for fold, (picked, thresholds) in enumerate(screens):
            self.thresholds[fold, np.searchsorted(self.terms, picked)] = thresholds
        self.thresholds[:, np.searchsorted(self.terms, self.forced)] = FORCED
        self._kept: _Products | None = None

    def without_each(self, count: int, target: Array, weights: Array) -> tuple[Array, Array]:
        """Return (count, rows) weights that leave out each fold, and the target centred on them."""
        weights = (self.part % count != np.arange(count)[:, None]) * weights
        centred = target - (weights @ target / weights.sum(axis=1))[:, None]
        return weights, np.stack(list(map(self.design.centre, centred, weights)))

    def values(
        self, added: Array, chosen: Array, rows: Positions = ALL, room: Array | None = None
    ) -> Array:
        """Return the (chosen, rows) values of some columns, whose numbers must be sorted."""
        terms, x = chosen[chosen < self.one], self._x[rows]
        values = np.empty((len(chosen), len(x))) if room is None else room[:, : len(x)]
        self.dictionary.columns(x, self.terms[terms], self.means[terms], values[: len(terms)])
        rest = np.vstack([np.ones(len(x)), self._centred[rows].T, added[:, rows]])
        values[len(terms) :] = rest[chosen[len(terms) :] - self.one]
        return values

    @cached_property
    def inflation(self) -> Array:
        """(folds, fixed): the design effect on the variance of each column's slope."""
        if self.design.units is None and self.design.weights is None:
            return np.ones((1, self.fixed))
        target, size = self.rows.held.y[self.positions], columns_at_once(self.design.n)
        folds = list(
            zip(*self.without_each(len(self.thresholds), target, self.design.w), strict=True)
        )

        def of(columns: Array) -> list[Array]:
            values = self.values(np.empty((0, self.design.n)), columns).T
            return [self.design.inflation(values, centred, weights) for weights, centred in folds]

        return np.hstack([*map(of, np.split(np.arange(self.fixed), range(size, self.fixed, size)))])

    def _within(self, values: Array, weights: Array, rows: slice = slice(None)) -> Array:
        values = self.design.centre(values.T, weights).T
        return values if (weights[rows] == 1).all() else values * np.sqrt(weights[rows])

    def times(self, added: Array, sides: Array) -> Array:
        """Return the products of (B, rows) values with every column."""
        columns = np.arange(self.fixed + len(added))
        runs = (slice(start, start + _RUN) for start in range(0, self.design.n, _RUN))
        return np.sum([sides[:, at] @ self.values(added, columns, at).T for at in runs], axis=0)

    def _products_in_strata(self, added: Array, columns: Array, weights: Array) -> Array:
        grams = np.zeros((PARTS, len(columns), len(columns)))
        for block, _, values in WithinStrata(
            self.design, lambda rows: self.values(added, columns, rows).T, len(columns), weights
        ):
            values *= np.sqrt(weights[block.rows, None])
            for gram, rows in zip(grams, members_of(self.part[block.rows], PARTS), strict=True):
                gram += (some := values[rows]).T @ some
        return grams

    def products(self, added: Array, weights: Array) -> tuple[Array, list[Array]]:
        """Return each part's weighted cross products, within strata, and any columns behind them.

        Those columns are kept only in a small trial. The next call overwrites both.
        """
        columns, last = np.arange(self.fixed + len(added)), slice(self.fixed, None)
        kept, self._kept = self._kept, None
        if kept is not None and (kept.weights != weights).any():
            kept = None
        grams = np.empty((PARTS, len(columns), len(columns))) if kept is None else kept.grams

        def multiply(part: int, block: Array) -> None:
            if kept is None:
                np.matmul(block, block.T, out=grams[part])
            else:  # Only the caller's columns have changed.
                grams[part, :, last] = products = block @ block[last].T
                grams[part, last] = products.T

        if kept is not None and kept.blocks:
            new = np.hsplit(self._within(added, weights), self.edges[1:-1])
            for part, block in enumerate(kept.blocks):
                block[last] = new[part]
                multiply(part, block)
            self._kept = kept
            return kept.grams, kept.blocks

        keep = self.rows.effort.keeps_baseline_columns
        if not keep and self.design.strata is not None:
            return self._products_in_strata(added, columns, weights), []

        runs = np.array_split(
            np.arange(PARTS), 1 if keep else np.clip(self.design.n // _RUN, 1, PARTS)
        )
        edges = [self.edges[np.r_[parts, parts[-1] + 1]] for parts in runs]
        lanes = min(_LANES, len(runs))
        room = np.empty((lanes, len(columns), max(map(np.ptp, edges))))

        def make(lane: int) -> list[Array]:
            for parts, edge in list(zip(runs, edges, strict=True))[lane::lanes]:
                rows = slice(edge[0], edge[-1])
                values = self._within(self.values(added, columns, rows, room[lane]), weights, rows)
                blocks = np.hsplit(values, edge[1:-1] - edge[0])
                for part, block in zip(parts, blocks, strict=True):
                    multiply(part, block)
            return blocks

        blocks = current_engine().map(make, range(lanes), self.design.n)[0]
        self._kept = _Products(weights, grams, blocks if keep else [])
        return grams, self._kept.blocks
