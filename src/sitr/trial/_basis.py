"""The treatment as K columns, all zero for the control: arm indicators, or a polynomial in dose."""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from math import comb
from typing import Any

import numpy as np

from sitr._blocks import row_blocks
from sitr._checks import as_finite, check_count, require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._polynomials import highest
from sitr.trial.tables._columns import Column, Label, is_number, plain

MAX_ARMS = 20
MAX_DEGREE = 10  # Beyond this, moments of order 2K keep too few digits.
_CONTROLS = ("placebo", "control", "none", "sham", "usual care", "standard care", "tau")
_DOSE_CONTRASTS = 4  # doses, evenly spread, at which a dose's effect is reported and tested


def _shown(label: Label) -> Label:
    return plain(label) if isinstance(label, float) and not label.is_integer() else label


@dataclass(frozen=True)
class Arms:
    """Arms, with the control first. A treatment's value is its position among `labels`."""

    labels: tuple[Label, ...]

    @property
    def k(self) -> int:
        return len(self.labels) - 1

    def matching(self, label: Any) -> Any:
        """Return the label as the trial had it, which may be in another precision."""
        if not isinstance(label, float | np.float32) or label in self.labels:
            return label
        return next((arm for arm in self.labels if plain(arm) == plain(label)), label)

    def expand(self, values: Array) -> Array:
        return np.eye(self.k + 1)[:, 1:].take(values, axis=0)

    def to_link(self) -> Array:
        """Return the (K, K) matrix that takes a row of curves to the user's g_1..g_K."""
        return np.eye(self.k)

    def contrasts(self) -> tuple[list[Label], Array]:
        """Return the comparisons to report: their names, and their (J, K) weights on the curves."""
        return list(self.labels[1:]), np.eye(self.k)

    def comparisons(self) -> list[str]:
        control, *others = map(_shown, self.labels)
        return [f"{label} vs {control}" for label in others]

    def singles(self) -> Array:
        """Return the treatments that results list: the control, and then each other arm."""
        return np.arange(self.k + 1)

    def bins(self, values: Array) -> Array:
        return values.astype(np.uint8)

    def name(self, value: Any) -> str:
        label = self.labels[value]
        return label if isinstance(label, str) else f"arm {_shown(label)}"

    def label(self, values: Array) -> Array:
        mixed = len({isinstance(label, str) for label in self.labels}) > 1
        return np.array(self.labels, dtype=object if mixed else None)[values]

    def read(self, column: Column) -> Array:
        codes, levels = column.coded()
        levels = tuple(map(self.matching, levels))
        if unknown := [level for level in levels if level not in self.labels]:
            raise ValueError(f"treatment {unknown[0]!r} is not among the arms {list(self.labels)}")
        return np.array([self.labels.index(level) for level in levels], np.uint8)[codes]

    def best(self, benefit: Array, cost: Array | float = 0) -> Array:
        """Return the arm with the most (m, K) benefit, less its cost. Ties go to the control."""
        costs = np.broadcast_to(np.asarray(cost, float), (len(benefit), self.k + 1)).T
        best = np.zeros(len(benefit), np.uint8)
        for rows in row_blocks(len(benefit)):
            most = -costs[0, rows]
            for arm, net in enumerate(benefit[rows].T - costs[1:, rows], 1):
                np.maximum(best[rows], np.uint8(arm) * (net > most), out=best[rows])
                np.maximum(most, net, out=most)
        return best


@dataclass(frozen=True)
class Dose:
    """The basis for a dose z: (s^k - s_0^k) @ mix, for k = 1..K.

    Here s = (z - centre) / scale, and s_0 is its value at z = 0. `mix` makes the columns
    uncorrelated, with unit variance, in the trial.
    """

    centre: float
    scale: float
    mix: Array  # (K, K)
    low: float  # the range of recommendations
    high: float

    @property
    def k(self) -> int:
        return len(self.mix)

    def standardise(self, doses: Array) -> Array:
        return (np.asarray(doses, float) - self.centre) / self.scale

    def restore(self, s: Array, ends: Array) -> Array:
        """Undo `standardise`, clipping to `ends`. A dose at either end is returned exactly."""
        (low, high), doses = self.standardise(ends), (s * self.scale + self.centre).clip(*ends)
        return np.where(s <= low, ends[0], np.where(s >= high, ends[1], doses))

    def polynomials(self, benefit: Array) -> Array:
        """Return the coefficients of 1, s, .., s^K in (m, K) benefits, less a constant."""
        return np.vstack([np.zeros(self.k), self.mix]) @ benefit.T

    def _powers(self, doses: Array) -> Array:
        powers = np.empty((self.k, np.size(doses)))
        powers[0] = self.standardise(doses).ravel()
        for lower, power in pairwise(powers):
            np.multiply(lower, powers[0], out=power)
        return powers.T

    def expand(self, values: Array) -> Array:
        powers = self._powers(values)
        return np.subtract(powers, self._powers(np.zeros(1)), out=powers) @ self.mix

    def _binomial(self, order: int) -> Array:
        """Return M with s^k = sum_j M[k, j] z^j, for k and j from 0 to `order`."""
        terms = range(order + 1)
        rows = [[comb(k, j) * (-self.centre) ** max(k - j, 0) for j in terms] for k in terms]
        return np.array(rows) / self.scale ** np.arange(order + 1.0)[:, None]

    def to_link(self) -> Array:
        """Return the (K, K) matrix that takes a row of curves to the coefficients of z..z^K."""
        return self.mix.T @ self._binomial(self.k)[1:, 1:]

    def moments(self, raw: Array) -> tuple[Array, Array]:
        """Return the columns' mean and covariance, given rows of E(z^k) for k = 1..2K."""
        scaled = np.insert(raw, 0, 1, axis=1) @ self._binomial(2 * self.k).T
        order = np.arange(1, self.k + 1)
        mean = scaled[:, order]
        covariance = scaled[:, order + order[:, None]] - mean[:, :, None] * mean[:, None, :]
        return (mean - self._powers(np.zeros(1))) @ self.mix, self.mix.T @ covariance @ self.mix

    def contrasts(self) -> tuple[list[Label], Array]:
        """Return doses across the range, and (J, K) weights that compare each with the lowest."""
        columns = self.expand(doses := self.singles())
        return doses[1:].tolist(), columns[1:] - columns[0]

    def comparisons(self) -> list[str]:
        return [f"dose {dose:.3g} vs {self.low:.3g}" for dose in self.singles()[1:]]

    def singles(self) -> Array:
        return np.linspace(self.low, self.high, (1 if self.k == 1 else _DOSE_CONTRASTS) + 1)

    def bins(self, values: Array) -> Array:
        """Cut doses into K + 1 groups of similar size.

        A window that has patients from each group identifies a polynomial of degree K.
        """
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        # A common dose, such as 0, fills one group and no more: the others share what is left.
        left = len(values) - np.r_[0, np.sort(counts)[::-1][: self.k].cumsum()]
        mass = np.minimum(counts, (left / (self.k + 1 - np.arange(len(left)))).min())
        bins = ((mass.cumsum() - mass / 2) / mass.sum() * (self.k + 1)).astype(np.uint8)
        return _rebalanced(bins, counts, self.k + 1)[which]

    def name(self, value: Any) -> str:
        return f"dose {value:.3g}"

    def label(self, values: Array) -> Array:
        return values

    def read(self, column: Column) -> Array:
        return _read_doses(column)

    def best(self, benefit: Array, cost: Array | float = 0) -> Array:
        """Return the dose with the most benefit, less `cost` a unit: an end, or a turning point."""
        polynomials, ends = self.polynomials(benefit), np.array([self.low, self.high])
        polynomials[1] -= cost * self.scale
        return self.restore(highest(polynomials, *self.standardise(ends)), ends)


Basis = Arms | Dose


def _read_doses(column: Column) -> Array:
    return as_finite(column.numbers("treatment, as a dose,"), "treatment")


def _rebalanced(bins: Array, counts: Array, n_groups: int) -> Array:
    """Return each distinct dose's group, cut again if that can make the smallest group larger."""
    below = np.r_[0, counts.cumsum()]

    def ends(size: int) -> list[int]:
        """Give each group in turn the fewest doses that hold so many patients."""
        found = [0]
        while len(found) <= n_groups and found[-1] <= len(counts):
            found.append(int(np.searchsorted(below, below[found[-1]] + size)))
        return found[1:]

    sizes = range(int(np.bincount(bins, counts, n_groups).min()) + 1, below[-1])
    possible = bisect_left(sizes, True, key=lambda size: ends(size)[-1] > len(counts))
    if not possible:
        return bins
    cuts = ends(sizes[possible - 1])[:-1]
    return np.searchsorted(cuts, np.arange(len(counts)), "right").astype(np.uint8)


def require_present(column: Column, name: str, among: Array | None = None) -> None:
    """Refuse missing values: in every row, or only in those that `among` marks."""
    missing = column.missing if among is None else column.missing & among
    require(~missing, np.broadcast_to("missing", missing.shape), name, "have a value in every row")


def _warn_if_another_is_the_control(labels: tuple[Label, ...]) -> None:
    usual = [label for label in labels if str(label).strip().casefold() in _CONTROLS]
    if usual and usual[0] != labels[0]:
        warn(
            f"the control is {labels[0]!r}, the first arm in order, though another is called "
            f"{usual[0]!r}. Effects are against the control: to choose it, pass control",
            DataWarning,
        )


def learn_arms(column: Column, control: Any) -> Arms:
    _, labels = column.coded()
    if len(labels) < 2:
        raise ValueError(f"treatment has one arm only, {labels[0]!r}; a trial needs at least two")
    if len(labels) > MAX_ARMS:
        numeric = not any(isinstance(label, str) for label in labels)
        raise ValueError(
            f"treatment has {len(labels)} different values, and the limit is {MAX_ARMS} arms"
            + (". If it is a dose, set dose_degree (1 for linear, 2 for quadratic)" * numeric)
        )
    if control is None:
        _warn_if_another_is_the_control(labels)
        return Arms(labels)
    if (control := Arms(labels).matching(control)) not in labels:
        raise ValueError(f"control is {control!r}, which is not among the arms {list(labels)}")
    first = labels.index(control)
    return Arms((labels[first], *labels[:first], *labels[first + 1 :]))


def learn_dose(column: Column, degree: Any, dose_range: Any) -> Dose:
    k = check_count(degree, "dose_degree")
    if k > MAX_DEGREE:
        raise ValueError(f"dose_degree is {k}, and the limit is {MAX_DEGREE}")
    doses = _read_doses(column)
    if (distinct := len(np.unique(doses))) <= k:
        raise ValueError(
            f"dose_degree={k} needs at least {k + 1} different doses; treatment has {distinct}"
        )
    ends = (doses.min(), doses.max()) if dose_range is None else dose_range
    if np.shape(ends) != (2,) or not (
        all(map(is_number, ends)) and -np.inf < ends[0] < ends[1] < np.inf
    ):
        raise ValueError(f"dose_range must be (low, high), with low < high; got {dose_range!r}")
    centre, scale = float(doses.mean()), float(doses.std())
    powers = np.vander((doses - centre) / scale, k + 1, increasing=True)[:, 1:]
    triangle = np.linalg.qr((powers - powers.mean(axis=0)) / np.sqrt(len(doses)), mode="r")
    mix = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return Dose(centre, scale, mix, float(ends[0]), float(ends[1]))


def learn_basis(control: Any, dose_degree: Any, dose_range: Any, column: Column) -> Basis:
    if dose_degree is None and dose_range is not None:
        raise ValueError("dose_range applies to a dose; set dose_degree as well")
    if dose_degree is None:
        return learn_arms(column, control)
    if control is not None:
        raise ValueError("control applies to arms; a dose is always compared with dose 0")
    return learn_dose(column, dose_degree, dose_range)
