"""A checked trial, or a block of its rows, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._sizes import SPECIFICATION_ROWS, effort_for, thinned
from sitr._typing import Array
from sitr.trial._one_hot import Levels, OneHot
from sitr.trial.design._design import Design


def empty_covariates(n: int, p: int) -> Array:
    """Return an empty (n, p) array, in the memory layout that the kernel will read."""
    return np.empty((n, p), order=effort_for(n).layout)  # type: ignore[call-overload]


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
    known_baseline: Array | None = None  # (n,): the user's own outcome model, f*
    has_baseline: bool = True  # False for plain regression, where D is 1
    # (n,): a function of x that y and D have been multiplied by, to make the noise homoscedastic
    stabiliser: Array | None = None
    imputed: Array | None = None  # (n,) bool: whether y is nothing but a model's prediction
    # (n,): the variance that one more event in the row's arm would give y. It is a floor for a
    # censored outcome, whose observed variance may be too small.
    least_variance: Array | None = None
    levels: tuple[Levels, ...] = ()  # of each text column
    columns: Mapping[str, Array] = field(default_factory=dict)  # the rest of the outcome, each (n,)
    is_dose: bool = False

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return self.x.shape[1]

    @property
    def k(self) -> int:
        return self.centred.shape[1]

    @property
    def less_known_baseline(self) -> Array:
        known = self.known_baseline
        return self.y if known is None else self.y - known

    @cached_property
    def noise_floor(self) -> float:
        """A variance to assume where the fit is exact, so that ratios to noise stay finite."""
        return 1e-14 * float(self.y.var()) + TINY

    @cached_property
    def one_hot(self) -> OneHot:
        """The L covariates that are selected or tested singly, among which is every level."""
        return OneHot.of(self.p, self.levels)

    @cached_property
    def can_bend(self) -> Array:
        """(L,): whether each covariate is numeric with over two values, and so may have a curve."""

        def many(x: Array) -> Array:
            return ((x != x.min(axis=0)) & (x != x.max(axis=0))).any(axis=0)

        early = many(self.x[:100])  # For most columns, the first rows settle it.
        each = zip(self.one_hot.source, self.one_hot.is_level, strict=True)
        return np.array([not level and (early[j] or many(self.x[:, j])) for j, level in each])

    @cached_property
    def indicator_odds(self) -> Array:
        """(L,): the odds of each indicator's rarer value. Other covariates have infinity."""
        # Standardised, its commoner value's square is those odds, and its rarer one's the inverse.
        x = self.one_hot.expand(self.x[thinned(self.n, SPECIFICATION_ROWS)])
        squares = np.abs(x).max(axis=0) ** 2
        return np.where(self.can_bend, np.inf, np.minimum(squares, 1 / (squares + TINY)))

    @cached_property
    def rows_alike(self) -> float:
        """About how many rows share a covariate's value because they share a unit.

        It is the units' mean size, times the largest share of any covariate's variance that lies
        between units.
        """
        if self.design.units is None:
            return 1.0
        sizes, shares = np.bincount(self.design.units), []
        for j in range(len(self.one_hot)):
            x = (column := self.one_hot.column(self.x, j)) - column.mean()
            shares.append((1 / sizes) @ self.design.unit_sums(x) ** 2 / (x @ x + TINY))
        return self.n / len(sizes) * float(max(shares))

    def assigned_propensity(self) -> Array:
        """Return each patient's propensity score for the arm that was given, (n,)."""
        each = np.broadcast_to(self.design.propensity.by_arm, (self.n, self.k + 1))
        return np.take_along_axis(each, self.arm[:, None], 1)[:, 0]

    def sums_by_arm(self, groups: Array, count: int, values: Array | None) -> Array:
        """Return (count, arms) sums of (n,) values, or else counts, by group and arm."""
        cells = groups.astype(np.intp) * (self.k + 1) + self.arm
        return np.bincount(cells, values, count * (self.k + 1)).reshape(count, -1)

    def treatment_variance(self) -> Array | None:
        """Return D's (n, K, K) covariance given x, or None if it is the same for everyone."""
        propensity = self.design.propensity
        if self.stabiliser is not None:
            return propensity.variance * self.stabiliser[:, None, None] ** 2
        return np.ascontiguousarray(propensity.variance) if propensity.varies else None

    def with_outcome(self, y: Array) -> "Trial":
        return replace(self, y=y)

    def length(self, directions: Array) -> Array:
        """Return the standard deviation of each direction's index."""
        return np.sqrt(np.maximum(row_dot(directions @ self.correlation, directions), TINY))

    def normalise(self, directions: Array) -> Array:
        """Rescale each index to variance 1. A zero direction becomes the first column."""
        length = self.length(directions)[..., None]
        return np.where(length > 1e-100, directions / length, np.arange(self.p) == 0)

    def take(self, rows: Array) -> "Trial":
        def some(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        x = empty_covariates(len(rows), self.p)
        x[:] = self.x[rows] if self.x.flags.c_contiguous else np.take(self.x.T, rows, axis=1).T
        return replace(
            self,
            x=x,
            y=self.y[rows],
            centred=self.centred[rows],
            arm=self.arm[rows],
            design=self.design.take(rows),
            known_baseline=some(self.known_baseline),
            stabiliser=some(self.stabiliser),
            imputed=some(self.imputed),
            least_variance=some(self.least_variance),
            columns={name: values[rows] for name, values in self.columns.items()},
        )
