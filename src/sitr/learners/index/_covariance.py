"""The sandwich covariance A^-1 B A^-T of a direction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sitr._arrays import ROUNDING, TINY, index_of
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.nuisance._training import Training
from sitr.trial._trial import Trial

_ROWS_PER_BIN, _MAX_BINS = 60, 50  # a bin's means then cost under 2% of the information
_ROWS_PER_COVARIATE = 10  # with fewer, only the selected covariates' joint covariance is usable


@dataclass(frozen=True)
class Influence:
    """Row i adds error_i'(x_il I - u_l) loading_i to the score; u is weighted by `metric`."""

    error: Array  # (n, K)
    loading: Array  # (n, K)
    metric: Array  # (n or 1, K, K)
    sensitivity: Array | None  # (n, K): in place of `error`, gives J for A = sum J J'
    curved: bool = True  # whether u may be nonlinear in the index


@dataclass(frozen=True)
class Covariance:
    """The covariance of a direction.

    In a large enough trial `joint` has every covariate, whether or not it was selected.
    """

    joint: Array  # (p, p)
    alone: Array  # (p,): for each covariate that is not in `joint`, its variance if added alone


def tangent_basis(correlation: Array, direction: Array, support: Array) -> Array:
    """Return (p, s - 1) changes on the support: uncorrelated, of unit variance, not rescalings.

    The support is the (s, p) directions of some covariates.
    """
    block = support @ correlation @ support.T
    factor = np.linalg.cholesky(block + 1e-10 * np.eye(len(block)))
    weights = np.linalg.solve(support @ support.T, support @ direction)
    rotation = np.linalg.qr((factor.T @ weights)[:, None], mode="complete")[0]
    return support.T @ np.linalg.solve(factor.T, rotation[:, 1:])


@dataclass(frozen=True)
class _Centring:
    """The estimate of u: the covariates' linear trend in the index, plus the rest's binned means.

    The fit's own bandwidth, if wide, would leave part of the trend in J, and so make the standard
    errors too small.
    """

    direction: Array
    edges: Array  # (bins - 1,): the greatest index in each bin but the last
    means: Array  # (bins, p, K * K)

    @classmethod
    def of(cls, training: Training, direction: Array, influence: Influence) -> "_Centring":
        sample, rows = _sample(training)
        index, k = np.sort(index_of(sample.x, direction)), sample.k
        bins = min(_MAX_BINS, sample.n // _ROWS_PER_BIN + 1) if influence.curved else 1
        edges = np.unique(index[np.arange(1, bins) * sample.n // bins]) + ROUNDING
        centring = cls(direction, edges, np.zeros((len(edges) + 1, sample.p, k * k)))
        for cell, some, x in centring._bins(sample):
            metric = influence.metric[rows[some] if len(influence.metric) > 1 else [0]]
            metric = metric.reshape(-1, k * k) * training.weights.held[0, rows[some], None]
            total = metric.sum(axis=0).reshape(k, k)
            inverse = np.linalg.inv(total + (1e-10 * total.trace() + TINY) * np.eye(k))
            centring.means[cell] = (inverse @ (x @ metric).reshape(-1, k, k)).reshape(-1, k * k)
        return centring

    def _bins(self, trial: Trial) -> Iterator[tuple[int, Array, Array]]:
        """Yield each bin that has rows, with those rows and their (p, rows) x less its trend."""
        index, by_column = index_of(trial.x, self.direction), np.ascontiguousarray(trial.x.T)
        bins = np.searchsorted(self.edges, index).astype(np.uint8)
        members = np.split(np.argsort(bins, kind="stable"), np.bincount(bins).cumsum()[:-1])
        for cell, some in enumerate(members):
            if len(some):
                trend = np.outer(trial.correlation @ self.direction, index[some])
                yield cell, some, by_column.take(some, axis=1) - trend

    def products(
        self,
        block: Trial,
        weights: Array,
        influence: Influence,
        sample: tuple[Trial, Array] | None,
    ) -> tuple[Array, Array, Array]:
        """Return the covariance of the score, the sum of J J', and the score itself.

        A `sample` of the block may stand for it, with its rows' positions.
        """
        part, rows = sample or (block, np.arange(block.n))
        weights, order, start = weights[rows], np.empty(part.n, int), 0
        terms, jacobians = np.zeros((2, part.p, part.n))
        for cell, some, x in self._bins(part):
            place, at = slice(start, start := start + len(some)), rows[some]
            order[place] = some
            sides = (terms, influence.error, 1), (jacobians, influence.sensitivity, 1 / 2)
            for out, left, power in sides:
                if left is not None:
                    left = left[at] * weights[some, None] ** power
                    outer = left[:, :, None] * influence.loading[at, None]
                    np.multiply(x, np.einsum("naa->n", outer), out=out[:, place])
                    out[:, place] -= np.dot(self.means[cell], outer.reshape(len(at), -1).T)
        if not influence.curved and block.design.strata is not None:
            root = np.sqrt(weights)[:, None]
            jacobians = (part.design.centre(jacobians.T / root) * root).T
        meat = block.design.covariance(terms.T, rows[order])
        return meat, jacobians @ jacobians.T, terms.sum(axis=1)


def _sample(training: Training) -> tuple[Trial, Array]:
    rows = training.rows
    return rows.sample(VARIANCE_ROWS).held, np.arange(rows.held.n)[rows.sampled(VARIANCE_ROWS)]


def direction_covariance(
    training: Training,
    direction: Array,
    support: Array,
    influence: Influence,
    score_slope: Callable[[Array], Array] | None = None,
    biased: bool = False,
) -> Covariance:
    """Return the sandwich covariance. Any `score_slope` gives the Jacobian in a tangent basis.

    The score is `biased` if smoothing leaves an error in it that the influence function omits.
    """
    rows, (sample, positions) = training.rows, _sample(training)
    centring, weights = _Centring.of(training, direction, influence), training.weights.held[0]
    # A sample with a low variance lacks some rare level, and then all rows are used.
    some = (sample, positions) if sample.x.var(axis=0).min() > 1 / 2 else None
    trial, share = rows.held, (sample.n / rows.size if some else 1)
    meat, information, total = centring.products(trial, weights, influence, some)
    meat = meat / max(1 / 2, 1 - (len(support) + trial.k) / rows.n_units)
    if biased:  # At the root, the influence terms sum to that smoothing error.
        meat += np.outer(total, total)
    if rows.size >= _ROWS_PER_COVARIATE * trial.p:
        support = np.eye(trial.p)
    basis = tangent_basis(trial.correlation, direction, support)
    alone = np.minimum(1, share * np.diag(meat) / (np.diag(information) ** 2 + TINY))
    alone[support.any(axis=0)] = 0
    if not basis.size:
        return Covariance(np.zeros((trial.p, trial.p)), alone)
    # Noise in the fitted slopes inflates sum J J'. The score's own Jacobian is free of that, but
    # noisy itself. Where there are both, their mean gives intervals of the right coverage.
    slopes = [basis.T @ information @ basis] if influence.sensitivity is not None else []
    slope = np.mean(slopes + ([] if score_slope is None else [share * score_slope(basis)]), axis=0)
    meat = basis.T @ meat @ basis
    # A direction with no information must come out as unknown, never as exact: the floor keeps
    # the bread finite, and its square in the meat then gives a variance far over the cap.
    floor = 1e-12 * (np.abs(slope).max() + np.sqrt(np.abs(meat).max())) + 1e-150
    bread = np.linalg.inv(slope + floor * np.eye(len(slope)))
    meat = share * meat + 1e6 * floor**2 * np.eye(len(slope))
    values, vectors = np.linalg.eigh(bread @ meat @ bread.T)
    # A direction that the data do not determine is still on the sphere, so no variance is over 1.
    return Covariance((basis @ vectors * np.clip(values, 0, 1)) @ (basis @ vectors).T, alone)
