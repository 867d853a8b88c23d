"""The test of covariate balance: whether arms differ by more than randomization allows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from sitr._arrays import TINY, row_dot
from sitr._blocks import rows_at_once, totals
from sitr._typing import Array
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._assemble import randomized_by_cluster
from sitr.trial._trial import Trial
from sitr.trial.design._centring import WithinStrata
from sitr.trial.design._units import Positions, UnitBlock


@dataclass(frozen=True)
class Balance:
    z: Array  # (L,): each covariate's largest statistic, of an arm against the rest
    tests: int

    @property
    def pvalues(self) -> Array:
        """(L,): each is adjusted for all of the tests, by Sidak's correction."""
        with np.errstate(divide="ignore"):
            return -np.expm1(self.tests * np.log1p(-2 * ndtr(-self.z)))


def _covariates(block: Trial) -> Iterator[tuple[UnitBlock, Array]]:
    """Yield blocks of whole units, and their covariates less any strata's means."""
    design, width = block.design, len(block.one_hot)

    def values(rows: Positions) -> Array:
        return block.one_hot.expand(block.x[rows])

    if design.strata is None:
        return ((at, values(at.rows)) for at in design.unit_blocks(rows_at_once(width)))
    return ((at, centred) for at, _, centred in WithinStrata(design, values, width, design.w))


def _sums(block: Trial) -> Array:
    """Return (3, arms, L): the sums of x D, their empirical variance, and their design variance."""
    design, k = block.design, block.k
    arms = np.eye(k) if k == 1 else np.vstack([np.eye(k), -np.ones(k)])
    whole = not design.propensity.estimated and randomized_by_cluster(block.arm, design.clusters)

    def of(at: UnitBlock, x: Array) -> tuple[Array]:
        w, variance = design.w[at.rows, None], design.propensity.block(at.rows).variance
        d, spread = block.centred[at.rows] @ arms.T * w, row_dot(arms @ variance, arms) * w**2
        sums, x = d.T @ x, design.restored(x, at.rows)
        if at.units is None:
            return (np.array([sums, (d**2).T @ (squares := x**2), spread.T @ squares]),)

        def by_unit(factors: Array) -> Array:
            return np.array([np.sum(at.unit_sums(x * f[:, None]) ** 2, axis=0) for f in factors.T])

        expected = by_unit(np.sqrt(spread.clip(0))) if whole else spread.T @ x**2
        return (np.array([sums, by_unit(d), expected]),)

    return totals(of(*each) for each in _covariates(block))[0]


def _balance(sums: Array) -> Balance:
    # For a rare level in a rare arm the sum is far from normal. Each variance is then too small in
    # one tail, so the larger is used.
    variance = sums[1:].max(axis=0)
    is_tested = variance > 1e-12 * variance.max() + TINY  # Strata may fix a covariate.
    z = np.abs(sums[0]) * is_tested / np.sqrt(variance + TINY)
    return Balance(z.max(axis=0), max(1, int(is_tested.sum())))


def balance_test(rows: Rows) -> Future[Balance]:
    return rows.reduce(_sums).then(_balance)
