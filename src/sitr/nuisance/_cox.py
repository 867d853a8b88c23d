"""A sparse Cox model with a baseline hazard for each arm, in time linear in the rows."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.trial._design import TINY, sums_by
from sitr.trial._trial import Trial

_COVARIATES = 12  # the most that a model may use
_CELLS = 100  # of time, within which the partial likelihood takes exits as tied
_STEPS = 4  # of Newton's method. The model need only be close.
_EXPECTED = 5  # real columns, before the data are seen
_WILD = 4.0  # the log of a relative hazard that is not believed


def cell_edges(times: Array, count: int) -> Array:
    """Return every distinct time; or, if those are more than `count`, their quantiles."""
    distinct = np.unique(times)
    if len(distinct) <= count:
        return distinct
    return np.unique(np.quantile(times, np.arange(count) / count, method="lower"))


def _columns(trial: Trial, used: Array, bent: Array, rows: Array | slice) -> Array:
    """Return (J, rows) lines, bends, D, and each line's product with D."""
    lines, d = trial.x[rows].T[used].clip(-CLIP, CLIP), trial.centred[rows].T
    return np.vstack([lines, np.abs(lines[bent]) - 0.8, d, *(d[:, None] * lines)])


@dataclass(frozen=True)
class _Risks:
    """Who is at risk when. A row is at risk in its own cell, and in its arm's earlier ones."""

    cell: Array  # (n,): arm * cells + its time's cell
    shape: tuple[int, int]  # arms, cells
    exits: Array  # (n,) weights of the rows that have the event
    weights: Array

    def _sums(self, values: Array) -> Array:
        sums = sums_by(values, self.cell, count=self.shape[0] * self.shape[1])
        return sums.reshape(*self.shape, *values.shape[1:])

    def _at_risk(self, values: Array) -> Array:
        return self._sums(values)[:, ::-1].cumsum(axis=1)[:, ::-1]

    def expected(self, risk: Array) -> Array:
        """Return each row's weighted events, as Breslow's estimator expects them."""
        hazard = self._sums(self.exits) / (self._at_risk(self.weights * risk) + 1e-100)
        return self.weights * risk * hazard.cumsum(axis=1).ravel()[self.cell]

    def linearise(self, columns: Array, risk: Array) -> tuple[Array, Array]:
        """Return the partial likelihood's information and score."""
        expected, mass = self.expected(risk), self.weights * risk
        means = self._at_risk((columns * mass).T) / (self._at_risk(mass)[:, :, None] + 1e-100)
        means = (means * np.sqrt(self._sums(self.exits))[:, :, None]).reshape(-1, len(columns))
        return (columns * expected) @ columns.T - means.T @ means, columns @ (self.exits - expected)


@dataclass(frozen=True)
class Cox:
    used: Array  # covariates
    bent: Array  # which of those can bend
    coefficients: Array

    @classmethod
    def fit(cls, trial: Trial, time: Array, exits: Array, weights: Array) -> "Cox":
        """`exits` marks the rows that have the event. A row of weight 0 is left out."""
        edges = cell_edges(time[exits], _CELLS)
        shape = int(trial.arm.max()) + 1, len(edges) + 1
        cell = trial.arm * np.intp(shape[1]) + np.searchsorted(edges, time, "right")
        risks, used = _Risks(cell, shape, weights * exits, weights), np.arange(trial.p)
        left, x = risks.exits - risks.expected(np.ones(trial.n)), trial.x.clip(-CLIP, CLIP)
        if trial.p > _COVARIATES:
            merit = (left @ x) ** 2 + (left @ np.abs(x) / 0.6) ** 2
            used = np.sort(np.argsort(-merit, kind="stable")[:_COVARIATES])
        bent = trial.can_bend[used]
        columns = _columns(trial, used, bent, slice(None))
        inflation = trial.design.inflation(columns.T, left / (weights + TINY), weights)
        bars = 2 * np.log(1 + len(columns) / _EXPECTED) * inflation
        coefficients, most = np.zeros(len(columns)), int(np.count_nonzero(risks.exits)) // 5
        floor = 1e-9 * risks.exits.sum() * np.eye(len(columns))  # for a column that an arm fixes
        for _ in range(_STEPS if most else 0):
            risk = np.exp((coefficients @ columns).clip(-_WILD, _WILD))
            gram, score = risks.linearise(columns, risk)
            gram += floor
            grams, cross = Grams(np.diag(gram)[None], gram.__getitem__), score + gram @ coefficients
            step = sparse_regression(grams, cross[None], np.ones(1), bars, most)[0] - coefficients
            coefficients += step / max(1, np.std(step @ columns))  # A long step overshoots.
        return cls(used, bent, coefficients)

    def log_risk(self, trial: Trial, rows: Array | slice) -> Array:
        if not self.coefficients.any():
            return np.zeros(len(trial.y[rows]))
        return (self.coefficients @ _columns(trial, self.used, self.bent, rows)).clip(-_WILD, _WILD)


def cumulative_hazard(last: Array, exits: Array, weights: Array, risk: Array) -> Array:
    """Return the baseline's value after each row, for one arm's rows in the order that they leave.

    `last` marks the last of each run of ties. Without covariates it is Kaplan and Meier's.
    """
    starts = np.flatnonzero(np.r_[True, last[:-1]])
    count, mass = (own[::-1].cumsum()[::-1][starts] + 1e-100 for own in (weights, weights * risk))
    share = np.add.reduceat(weights * exits, starts) / count
    jumps = np.zeros(len(last))
    jumps[last] = -np.log1p(-np.minimum(share, 1 - 1e-6)) * count / mass
    return jumps.cumsum()
