"""The best trees of depth 1 and 2 for a table of rewards, by an exact search over binned columns.

A pair of columns gives a two-way table of sums. Its running totals hold the reward of every tree
that splits on one and then on the other. Tables add, so one pass serves the trial and its folds.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array

MOST_COLUMNS = 24  # that are paired. Of more, those along which the rewards vary most.


@dataclass(frozen=True)
class Split:
    """Rows whose bin is over `cut` go `above`. A leaf is an action: 0, or 1 + a row of rewards."""

    column: int
    cut: int
    below: "Tree"
    above: "Tree"


Tree = int | Split


def splits_of(tree: Tree) -> list[Split]:
    return [tree, *splits_of(tree.above), *splits_of(tree.below)] if isinstance(tree, Split) else []


def follow(tree: Tree, passes: Callable[[Split], Array], m: int) -> Array:
    """Return the actions of m rows, given which of them go above at a split."""
    if not isinstance(tree, Split):
        return np.full(m, tree, np.uint8)
    return np.where(passes(tree), follow(tree.above, passes, m), follow(tree.below, passes, m))


def _best(sums: Array) -> Array:
    """Return the best action's reward, from (A, ...) sums. Action 0 has none."""
    return sums.max(axis=0, initial=0)


def _action(sums: Array) -> int:
    return int(np.argmax(np.r_[0, sums]))


@dataclass(frozen=True)
class _Rewards:
    bins: list[Array]  # (n,) for each column, from 0
    sizes: list[int]
    values: Array  # (A, n)
    fold: Array  # (n,)
    folds: int

    def running(self, *columns: int) -> Array:
        """Return (A, sets, bins, ...) running sums, for all rows and then without each fold."""
        shape, cell = (self.folds, *(self.sizes[j] for j in columns)), self.fold.astype(np.uint16)
        for j in columns:
            cell = cell * np.uint16(self.sizes[j]) + self.bins[j]
        cell = cell.astype(np.intp)
        sums = np.array([np.bincount(cell, values, np.prod(shape)) for values in self.values])
        sums = sums.reshape(-1, *shape)
        for axis in range(2, sums.ndim):
            sums = sums.cumsum(axis=axis)
        total = sums.sum(axis=1, keepdims=True)
        return np.concatenate([total, total - sums], axis=1)


@dataclass
class _Children:
    """For each side of every cut in one column, the best second split: (2, sets, bins) arrays."""

    reward: Array
    column: Array
    cut: Array

    @classmethod
    def none(cls, sets: int, size: int) -> "_Children":
        return cls(np.full((2, sets, size), -np.inf), *np.zeros((2, 2, sets, size), int))

    def offer(self, running: Array, column: int, allowed: Array) -> None:
        """`running` is (A, sets, own bins, that column's bins)."""
        sides = np.stack([running, running[:, :, -1:] - running], axis=1)
        rewards = _best(sides) + _best(sides[..., -1:] - sides)
        reward = rewards.max(axis=-1)
        better = (reward > self.reward) & allowed[:, None]
        self.reward[better], self.column[better] = reward[better], column
        self.cut[better] = rewards.argmax(axis=-1)[better]


def _screen(rewards: _Rewards, margins: list[Array]) -> Array:
    """Return (columns, sets) marks of those along which a set's rewards stray most from even."""
    if len(margins) <= MOST_COLUMNS:
        return np.ones((len(margins), rewards.folds + 1), bool)
    strays = []
    for bins, margin in zip(rewards.bins, margins, strict=True):
        even = np.bincount(bins, minlength=margin.shape[-1]).cumsum() / len(bins) * margin[..., -1:]
        strays.append(np.square(margin - even).sum(axis=0).max(axis=-1))
    return np.argsort(np.argsort(-np.array(strays), axis=0), axis=0) < MOST_COLUMNS


def _search_pairs(rewards: _Rewards, margins: list[Array]) -> dict[int, _Children]:
    allowed = _screen(rewards, margins)
    used = np.flatnonzero(allowed.any(axis=1)).tolist()
    children = {j: _Children.none(rewards.folds + 1, rewards.sizes[j]) for j in used}
    for j, child in children.items():
        steps = np.arange(rewards.sizes[j])
        child.offer(margins[j][..., np.minimum.outer(steps, steps)], j, allowed[j])
    for a, b in itertools.combinations(used, 2):
        if (both := allowed[a] & allowed[b]).any():
            children[a].offer(running := rewards.running(a, b), b, both)
            children[b].offer(running.swapaxes(2, 3), a, both)
    return children


def _shapes(margins: list[Array], children: dict[int, _Children], s: int) -> list[Tree]:
    """Return set s's best tree with each number of splits. Their actions are yet to be chosen."""
    best: dict[int, tuple[float, Tree]] = {0: (0, 0)}
    for j, margin in enumerate(margins):
        leaves = np.array([_best(margin[:, s]), _best(margin[:, s, -1:] - margin[:, s])])
        child = children.get(j)
        for deeper in itertools.product([False, True] if child else [False], repeat=2):
            sides = [child.reward[i, s] if child and deeper[i] else leaves[i] for i in (0, 1)]
            reward, size = (sides[0] + sides[1])[:-1], 1 + sum(deeper)
            if reward[cut := int(reward.argmax())] > best.get(size, (-np.inf,))[0]:
                below, above = (
                    Split(int(child.column[i, s, cut]), int(child.cut[i, s, cut]), 0, 0)
                    if child and deeper[i]
                    else 0
                    for i in (0, 1)
                )
                best[size] = reward[cut], Split(j, cut, below, above)
    return [best[size][1] for size in sorted(best)]


@dataclass(frozen=True)
class Search:
    """`shapes[0]` is of all rows, and `shapes[1 + k]` of those outside fold k."""

    rewards: _Rewards
    shapes: list[list[Tree]]

    @classmethod
    def run(cls, bins: list[Array], values: Array, fold: Array, depth: int) -> "Search":
        """`values` are (A, n) rewards over action 0. Each column has 2 to 101 bins."""
        sizes = [max(2, int(codes.max()) + 1) for codes in bins]
        rewards = _Rewards(bins, sizes, values, fold, int(fold.max()) + 1)
        margins = [rewards.running(j) for j in range(len(bins))]
        children = _search_pairs(rewards, margins) if depth > 1 else {}
        return cls(rewards, [_shapes(margins, children, s) for s in range(rewards.folds + 1)])

    def tree(self, size: int, without: int | None = None) -> Tree:
        """Return the best tree of at most so many splits, for all rows or those outside a fold."""
        rewards = self.rewards
        rows = np.ones(len(rewards.fold), bool) if without is None else rewards.fold != without
        return self._settle(self.shapes[0 if without is None else 1 + without][size], rows)

    def _settle(self, shape: Tree, rows: Array) -> Tree:
        """Give each leaf its best action, and drop any split that decides nothing."""
        if not isinstance(shape, Split):
            return _action(self.rewards.values @ rows)
        over = self._passes(shape)
        if not (rows & over).any() or not (rows & ~over).any():
            return self._settle(shape.above if (rows & over).any() else shape.below, rows)
        below = self._settle(shape.below, rows & ~over)
        above = self._settle(shape.above, rows & over)
        return below if below == above else replace(shape, below=below, above=above)

    def _passes(self, split: Split) -> Array:
        return self.rewards.bins[split.column] > split.cut

    def actions(self, tree: Tree) -> Array:
        return follow(tree, self._passes, len(self.rewards.fold))
