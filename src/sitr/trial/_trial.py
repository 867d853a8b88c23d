"""A checked trial, as plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sitr._arrays import TINY, row_dot, sums_by
from sitr._typing import Array
from sitr.smoothing._rows import Columns
from sitr.trial._adjusted import Adjusted
from sitr.trial._design import Design, is_small
from sitr.trial._partitions import IN_MEMORY

_T = TypeVar("_T")
_SMALL = 12_000  # rows up to which five folds, sorted windows and a thorough search are quick


def empty_covariates(n: int, p: int) -> Array:
    """Return room for them as the kernel reads them: a small trial's by row, or else by column."""
    return np.empty((n, p), order="C" if n <= _SMALL else "F")


@dataclass(frozen=True)
class Trial:
    x: Array  # (n, p), standardised on the whole trial
    centre: Array  # (p,): the encoded columns are centre + scale * x
    scale: Array  # (p,)
    correlation: Array  # (p, p)
    y: Array  # (n,)
    centred: Array  # (n, K): D, the treatment basis less its mean given the covariates
    arm: Array  # (n,) uint8: the arm, or the dose's bin
    design: Design
    known_baseline: Array | None = None  # (n,): the user's f*
    has_baseline: bool = True  # False for plain regression, where D is 1
    emphasis: Array | None = None  # (n,): for a ratio, the factor in D. See nuisance/_ratio.py

    @property
    def n(self) -> int:
        """The rows in memory."""
        return len(self.y)

    @property
    def size(self) -> int:
        """The rows in all partitions."""
        return self.design.size

    @property
    def in_memory(self) -> bool:
        return not self.design.partitions.rows

    @property
    def held(self) -> "Trial":
        """The rows in memory, as a trial by themselves."""
        if self.in_memory:
            return self
        return replace(self, design=replace(self.design, partitions=IN_MEMORY))

    def each(self, make: Callable[[], _T]) -> _T:
        """Return values by row. This and the next two are explained in `_partitions.py`."""
        return self.design.partitions.each(make)

    def total(self, sums: Callable[[], _T]) -> _T:
        return self.design.partitions.total(sums)

    def together(self, *steps: Callable[[], Any]) -> list[Any]:
        return self.design.partitions.together(steps)

    @property
    def p(self) -> int:
        return self.x.shape[1]

    @property
    def k(self) -> int:
        return self.centred.shape[1]

    @property
    def small(self) -> bool:
        return self.n <= _SMALL

    @property
    def less_known_baseline(self) -> Array:
        known = self.known_baseline
        return self.y if known is None else self.each(lambda: self.y - known)

    @cached_property
    def noise_floor(self) -> float:
        """A variance to assume where the fit is exact, so that ratios to noise stay finite."""
        return 1e-14 * float(self.y.var()) + TINY

    @cached_property
    def can_bend(self) -> Array:
        """(p,): whether each covariate has more than two values. Most show it in a few rows."""

        def many(x: Array) -> Array:
            return ((x != x.min(axis=0)) & (x != x.max(axis=0))).any(axis=0)

        return np.array([own or many(self.x[:, j]) for j, own in enumerate(many(self.x[:100]))])

    @cached_property
    def rows_alike(self) -> float:
        """A unit's mean size, times the largest share of a covariate's variance between units."""
        if self.design.units is None:
            return 1.0
        sizes, x = np.bincount(self.design.units), self.x - self.x.mean(axis=0)
        between = (1 / sizes) @ self.design.unit_sums(x) ** 2 / self.n
        return self.n / len(sizes) * float((between / (self.x.var(axis=0) + TINY)).max())

    def own_chance(self) -> Array:
        """Return each patient's chance of the arm that was given, (n,)."""
        others = self.design.chances.mean
        each = np.broadcast_to(np.c_[1 - others.sum(axis=1), others], (self.n, self.k + 1))
        return np.take_along_axis(each, self.arm[:, None], 1)[:, 0]

    def treatment_variance(self) -> Array | None:
        """Return D's (n, K, K) covariance given x, or None if it is the same for everyone."""
        chances = self.design.chances
        if self.emphasis is not None:
            return chances.variance * self.emphasis[:, None, None] ** 2
        return np.ascontiguousarray(chances.variance) if chances.varies else None

    def adjusted(self, columns: Sequence[Columns], response: Array, weights: Array) -> Adjusted:
        """Return columns, then an (n,) response, less their least squares on D within strata."""
        return Adjusted.of(self.design, self.centred, columns, response, weights)

    def regress(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return least squares of (n,) values on D within strata: coefficients, residuals."""
        adjusted = self.adjusted([], values, weights)
        return adjusted.coefficients[:, 0], adjusted.last()

    def levelled(self, residual: Array, weights: Array | None = None) -> Array:
        """Return an (n,) residual less the level of each stratum that spans partitions.

        The level is then a part of the baseline, and nothing else need know of the strata. A row's
        is from the other rows, arm by arm. So it holds none of that row's effect, whether arms were
        drawn one by one or in fixed numbers. A stratum as small as a pair keeps its level.
        """
        if (strata := self.design.wide_strata) is None:
            return residual
        own, count = self.design.w if weights is None else weights, self.design.partitions.strata
        within = replace(self, design=self.held.design.before_levelling())
        average, arms = within.regress(residual, own)[0], np.arange(self.k + 1)

        def by_arm() -> Array:
            terms = np.c_[own * (residual - self.centred @ average), own, np.ones(self.n)]
            return (self.arm[:, None] == arms)[:, :, None] * terms[:, None]

        sums = self.total(lambda: sums_by(by_arm(), strata, count=count))
        # Observed chances fix the numbers, so a row that is alone in its arm must serve no other.
        usable = sums[..., 2] > (not self.design.chances.stated)
        usable &= ~is_small(sums[..., 2].sum(axis=1, keepdims=True), len(arms))

        def levels() -> Array:
            noise, mass, _ = np.moveaxis(sums[strata] - by_arm(), 2, 0)
            chances = self.design.chances.mean
            shares = np.c_[1 - chances.sum(axis=1), chances] * (usable[strata] & (mass > 0))
            means = noise / np.where(mass > 0, mass, 1)
            return row_dot(shares, means) / (shares.sum(axis=1) + TINY)

        return self.each(lambda: residual - levels())

    def signal(self, effect: Array) -> Columns:
        """Return D times an (n, K) effect, as one column."""
        if self.k == 1:
            return self.each(lambda: Columns(effect, self.centred[:, 0]))
        return self.each(lambda: Columns(row_dot(self.centred, effect)[:, None]))

    def length(self, directions: Array) -> Array:
        """Return the standard deviation of each direction's index."""
        return np.sqrt(np.maximum(row_dot(directions @ self.correlation, directions), TINY))

    def normalise(self, directions: Array) -> Array:
        """Rescale to unit variance. A direction of nothing at all becomes the first covariate."""
        length = self.length(directions)[..., None]
        return np.where(length > 1e-100, directions / length, np.arange(self.p) == 0)

    def take(self, rows: Array) -> "Trial":
        def some(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        x = empty_covariates(len(rows), self.p)
        x[:] = self.x[rows] if self.small else np.take(self.x.T, rows, axis=1).T
        return replace(
            self,
            x=x,
            y=self.y[rows],
            centred=self.centred[rows],
            arm=self.arm[rows],
            design=self.design.take(rows),
            known_baseline=some(self.known_baseline),
            emphasis=some(self.emphasis),
        )
