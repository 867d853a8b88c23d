"""A checked trial, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sitr._typing import Array
from sitr.trial._randomization import Randomization


@dataclass(frozen=True)
class Trial:
    x: Array  # (n, p), standardised on the whole trial
    centre: Array  # (p,): the encoded columns are centre + scale * x
    scale: Array  # (p,)
    correlation: Array  # (p, p)
    y: Array  # (n,)
    centred: Array  # (n, K): D, the treatment basis less its mean given the covariates
    randomization: Randomization
    arm: Array  # (n,) uint8: the arm, or the dose's bin
    weights: Array | None = None  # (n,), positive, with mean 1
    groups: Array | None = None  # (n,) codes from 0, of clusters
    strata: Array | None = None  # (n,) codes from 0
    known_baseline: Array | None = None  # (n,): the user's f*
    has_baseline: bool = True  # False for plain regression, where D is 1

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
    def w(self) -> Array:
        """The weights, as an array even where they are equal."""
        return np.ones(self.n) if self.weights is None else self.weights

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.n if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def noise_floor(self) -> float:
        """A variance to assume where the fit is exact, so that ratios to noise stay finite."""
        return 1e-14 * float(self.y.var()) + 1e-300

    def to_rows(self, by_unit: Array) -> Array:
        """Give each row its unit's value, along the last axis."""
        return by_unit if self.groups is None else by_unit[..., self.groups]

    def unit_sums(self, values: Array) -> Array:
        """Sum (n, ...) values within units, ready for a variance that respects clustering."""
        return cluster_sums(values, self.groups)

    def take(self, rows: Array) -> "Trial":
        def recode(codes: Array | None) -> Array | None:
            return None if codes is None else np.unique(codes[rows], return_inverse=True)[1]

        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            centred=self.centred[rows],
            randomization=self.randomization.take(rows),
            arm=self.arm[rows],
            weights=None
            if self.weights is None
            else self.weights[rows] / self.weights[rows].mean(),
            groups=recode(self.groups),
            strata=recode(self.strata),
            known_baseline=None if self.known_baseline is None else self.known_baseline[rows],
        )


def cluster_sums(values: Array, groups: Array | None) -> Array:
    if groups is None:
        return values
    n = len(groups)
    membership = sparse.csc_array((np.ones(n), groups, np.arange(n + 1)))
    return (membership @ values.reshape(n, -1)).reshape(-1, *values.shape[1:])
