"""The questions that a card may ask, and the best cards that can be made of them."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr._sizes import thinned
from sitr._typing import Array
from sitr.rules._card import Branch, Card, Node, Question
from sitr.rules._tree import Split, Tree, best_trees
from sitr.smoothing._rows import curve_along
from sitr.trial._basis import Basis
from sitr.trial._groups import has_more, round_cuts
from sitr.trial.tables._columns import Column, Label
from sitr.trial.tables._covariates import Covariates
from sitr.trial.tables._encoding import Source

_BINS = 100  # so that a cut falls between any two ages, or at any percentile
_MOST_PAIRED = 4  # treatments. Of more, levels are put in order only against the best one.


@dataclass(frozen=True)
class _Scale:
    """A column's values in order. Each cut between two bins is a question."""

    question: Question  # without its values
    bins: Array
    marks: tuple[tuple[Label, ...], ...] = ((),)  # each cut's number, or the levels just above it

    def at(self, cut: int) -> Question:
        if self.question.kind == "over":
            return replace(self.question, values=self.marks[cut])
        above = list(itertools.chain(*self.marks[cut:]))
        order = self.question.source.levels or above
        return replace(self.question, values=tuple(sorted(above, key=order.index)))


def _bins(values: Array, cuts: list[float]) -> Array:
    """Count the cuts below each value. The kernel finds the nearest faster than a search would."""
    knots = np.array(cuts, float)
    if len(knots) == 1:
        return (values > knots[0]).view(np.uint8)
    steps = np.arange(len(knots), dtype=float)[:, None]
    near = np.rint(curve_along(knots, steps, np.fmax(values, knots[0])[:, None], np.ones(1)))
    near = near[:, 0].astype(np.uint8)
    return near + (values > knots.take(near))


def _scales(source: Source, column: Column, is_flag: bool) -> Iterator[_Scale]:
    values, missing = column.values, column.missing
    gaps = bool(missing.any())
    known = values[~missing] if gaps else values
    if column.levels is None and (has_more(known, 2) or (known % 1).any()):
        some = known[thinned(len(known))]
        if cuts := round_cuts(some if has_more(some, _BINS) else known, _BINS):
            marks = tuple((cut,) for cut in cuts)
            yield _Scale(Question(source, "over", (), gaps), _bins(values, cuts), marks)
    else:
        codes = np.unique(known).tolist()
        for code in codes[len(codes) <= 2 and not gaps :]:  # Of two, one question tells both.
            label = column.levels[code] if column.levels else bool(code) if is_flag else code
            bins = (values == code).view(np.uint8)
            yield _Scale(Question(source, "in", (), gaps), bins, ((label,),))
    if gaps and not missing.all():
        yield _Scale(Question(source, "missing", (), gaps), missing.view(np.uint8))


def _in_order(source: Source, column: Column, rewards: Array, rows: Array) -> Iterator[_Scale]:
    """Sort the levels by each pair of treatments' effect: the best split cuts such an order."""
    levels, codes = source.levels or (), column.values[rows].astype(np.intp) + 1
    counts = np.bincount(codes, minlength=len(levels) + 1)
    means = sums_by(rewards.T, codes, None, len(counts)) / (counts[:, None] + TINY)
    means, gaps = np.insert(means[1:], 0, 0, axis=1), bool(column.missing.any())
    best, present = np.argmax(counts[1:] @ means), np.flatnonzero(counts[1:])
    # Whatever is missing takes the else, so either side may then have to be the if.
    pairs = (itertools.permutations if gaps else itertools.combinations)(range(means.shape[1]), 2)
    for a, b in pairs if len(present) > 1 else ():
        if means.shape[1] <= _MOST_PAIRED or best in (a, b):
            order = present[np.argsort((means[:, b] - means[:, a])[present], kind="stable")]
            runs, place = np.array_split(order, min(len(order), _BINS)), np.zeros(len(counts), "u1")
            for j, run in enumerate(runs):
                place[run] = j
            marks = tuple(tuple(levels[code] for code in run) for run in runs[1:])
            yield _Scale(Question(source, "in", (), gaps), place[column.values], marks)


@dataclass(frozen=True)
class Questions:
    """Those that a trial's covariates allow."""

    basis: Basis
    columns: dict[str, Column]
    scales: list[_Scale]
    many_levels: list[Source]  # that have sets which are neither one level nor all but one

    @classmethod
    def of(cls, covariates: Covariates, basis: Basis) -> "Questions":
        used = {
            f.source: covariates.encoding.sources[f.source] for f in covariates.encoding.features
        }
        columns = {source.name: covariates.column(j) for j, source in used.items()}
        each = (_scales(s, columns[s.name], j in covariates.flags) for j, s in used.items())
        many = [source for source in used.values() if len(source.levels or ()) > 3]
        return cls(basis, columns, list(itertools.chain(*each)), many)

    def best_cards(self, rewards: Array, rows: Array | slice, depth: int, least: int) -> list[Card]:
        """Return the best card with no split, with one, and so on, with `least` rows in each leaf.

        `rewards` are (A, rows): each of the basis's single treatments against the first.
        """
        at = np.arange(len(next(iter(self.columns.values())).values))[rows]
        sets = (_in_order(s, self.columns[s.name], rewards, at) for s in self.many_levels)
        scales, singles = [*self.scales, *itertools.chain(*sets)], self.basis.singles().tolist()

        def worded(tree: Tree) -> Node:
            if not isinstance(tree, Split):
                return singles[tree]
            return Branch(scales[tree.column].at(tree.cut), worded(tree.above), worded(tree.below))

        trees = best_trees([scale.bins[rows] for scale in scales], rewards, depth, least)
        return [Card(self.basis, worded(tree)) for tree in trees]
