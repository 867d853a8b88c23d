"""The best trees of depth 1 and 2 for a table of rewards, by an exact search over binned columns.

A pair of columns gives a two-way table of sums. Its running totals hold the reward of every tree
that splits on one and then on the other.
"""

import itertools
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


@dataclass(frozen=True)
class _Rewards:
    bins: list[Array]  # (n,) for each column, from 0
    sizes: list[int]
    values: Array  # (A, n)
    least: int  # rows in a leaf

    def running(self, *columns: int) -> Array:
        """Return (A, bins, ...) running sums. Where leaves have a least size, last are counts."""
        shape, cell = [self.sizes[j] for j in columns], self.bins[columns[0]].astype(np.uint16)
        for j in columns[1:]:
            cell = cell * np.uint16(self.sizes[j]) + self.bins[j]
        cell, each = cell.astype(np.intp), [*self.values, *[None] * (self.least > 1)]
        sums = np.array([np.bincount(cell, values, np.prod(shape)) for values in each], float)
        sums = sums.reshape(-1, *shape)
        for axis in range(1, sums.ndim):
            sums = sums.cumsum(axis=axis)
        return sums

    def best(self, sums: Array) -> Array:
        """Return a leaf's best reward. Action 0 has none."""
        reward = sums[: len(self.values)].max(axis=0, initial=0)
        return reward if self.least == 1 else np.where(sums[-1] >= self.least, reward, -np.inf)

    def settled(self, shape: Tree, rows: Array) -> Tree:
        """Give each leaf its best action, and drop any split that decides nothing."""
        if not isinstance(shape, Split):
            return int(np.argmax(np.r_[0, self.values @ rows]))
        over = self.bins[shape.column] > shape.cut
        if not (rows & over).any() or not (rows & ~over).any():
            return self.settled(shape.above if (rows & over).any() else shape.below, rows)
        below, above = (
            self.settled(shape.below, rows & ~over),
            self.settled(shape.above, rows & over),
        )
        return below if below == above else replace(shape, below=below, above=above)


class _Children:
    """For each side of every cut in one column, the best second split: (2, bins) arrays."""

    def __init__(self, size: int):
        self.reward = np.full((2, size), -np.inf)
        self.column, self.cut = np.zeros((2, 2, size), int)

    def offer(self, rewards: _Rewards, running: Array, column: int) -> None:
        """`running` is (A, own bins, that column's bins)."""
        sides = np.stack([running, running[:, -1:] - running], axis=1)
        each = rewards.best(sides) + rewards.best(sides[..., -1:] - sides)
        better = (reward := each.max(axis=-1)) > self.reward
        self.reward[better], self.column[better] = reward[better], column
        self.cut[better] = each.argmax(axis=-1)[better]


def _screen(rewards: _Rewards, margins: list[Array]) -> list[int]:
    """Return the columns with the largest CUSUM statistics of the rewards."""
    if len(margins) <= MOST_COLUMNS:
        return list(range(len(margins)))
    strays = []
    for bins, margin in zip(rewards.bins, margins, strict=True):
        even = np.bincount(bins, minlength=margin.shape[1]).cumsum() / len(bins) * margin[:, -1:]
        strays.append(np.square(margin - even).sum(axis=0).max())
    return sorted(np.argsort(-np.array(strays))[:MOST_COLUMNS].tolist())


def _search_pairs(rewards: _Rewards, margins: list[Array]) -> dict[int, _Children]:
    children = {j: _Children(rewards.sizes[j]) for j in _screen(rewards, margins)}
    for j, child in children.items():
        steps = np.arange(rewards.sizes[j])
        child.offer(rewards, margins[j][:, np.minimum.outer(steps, steps)], j)
    for a, b in itertools.combinations(children, 2):
        children[a].offer(rewards, running := rewards.running(a, b), b)
        children[b].offer(rewards, running.swapaxes(1, 2), a)
    return children


def best_trees(bins: list[Array], values: Array, depth: int, least: int = 1) -> list[Tree]:
    """Return the best with at most no split, one split, and so on, and `least` rows in each leaf.

    `values` are (A, n) rewards over action 0. Each column has at most 101 bins.
    """
    rewards = _Rewards(bins, [max(2, int(codes.max()) + 1) for codes in bins], values, least)
    margins = [rewards.running(j) for j in range(len(bins))]
    children = _search_pairs(rewards, margins) if depth > 1 else {}
    best: list[tuple[float, Tree]] = [(-np.inf, 0)] * 2**depth
    for j, margin in enumerate(margins):
        leaves, child = (
            (rewards.best(margin), rewards.best(margin[:, -1:] - margin)),
            children.get(j),
        )
        for deeper in itertools.product([False, True] if child else [False], repeat=2):
            sides = [child.reward[i] if child and deeper[i] else leaves[i] for i in (0, 1)]
            reward = (sides[0] + sides[1])[:-1]
            cut = int(reward.argmax())
            below, above = (
                Split(int(child.column[i, cut]), int(child.cut[i, cut]), 0, 0)
                if child and deeper[i]
                else 0
                for i in (0, 1)
            )
            for size in range(1 + sum(deeper), len(best)):
                if reward[cut] > best[size][0]:
                    best[size] = reward[cut], Split(j, cut, below, above)
    return [rewards.settled(shape, np.ones(values.shape[1], bool)) for _, shape in best]
