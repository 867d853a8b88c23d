"""The sandwich covariance A^-1 B A^-T of a direction."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.nuisance._training import Training
from sitr.trial._design import TINY, VARIANCE_ROWS
from sitr.trial._trial import index_of

_ROWS_PER_BIN, _MAX_BINS = 60, 50  # a bin's means then cost under 2% of the information
_ROWS_PER_COVARIATE = 10  # with fewer, only the selected covariates' joint covariance is usable


@dataclass(frozen=True)
class Influence:
    """Row i adds error_i'(x_il I - u_l) loading_i to the score; u is weighted by `metric`."""

    error: Array  # (n, K)
    loading: Array  # (n, K)
    metric: Array  # (n or 1, K, K)
    sensitivity: Array | None  # (n, K): in place of `error`, gives J for A = sum J J'
    curved: bool = True  # whether u may bend
    biased: bool = False  # whether smoothing leaves an error in the score that these terms omit


@dataclass(frozen=True)
class Covariance:
    """Of a direction. In a large enough trial `joint` has every covariate, dropped or not."""

    joint: Array  # (p, p)
    alone: Array  # (p,): for each covariate that is not in `joint`, its variance if added alone


def tangent_basis(correlation: Array, direction: Array, support: Array) -> Array:
    """Return (p, s - 1) changes on the support: uncorrelated, of unit variance, not rescalings."""
    block = correlation[np.ix_(support, support)]
    factor = np.linalg.cholesky(block + 1e-10 * np.eye(len(block)))
    rotation = np.linalg.qr((factor.T @ direction[support])[:, None], mode="complete")[0]
    basis = np.zeros((len(direction), len(block) - 1))
    basis[support] = np.linalg.solve(factor.T, rotation[:, 1:])
    return basis


def _centred_terms(
    training: Training, direction: Array, influence: Influence
) -> tuple[Array, Array, Array]:
    """Return a sample's rows, each one's term in the score, and its J, both (rows, p).

    u is the covariates' linear trend in the index, plus means of the rest in narrow bins. The fit's
    own bandwidth, if wide, would leave part of the trend in J and make the errors too small.
    """
    trial, sample = training.trial, training.plan.sample(VARIANCE_ROWS).trial
    index, k = index_of(sample.x, direction), trial.k
    bins = min(_MAX_BINS, sample.n // _ROWS_PER_BIN + 1) if influence.curved else 1
    order = np.argsort(index) if bins > 1 else np.arange(sample.n)
    index, rows = index[order], np.arange(trial.n)[training.plan.rows(VARIANCE_ROWS)][order]
    edges = np.searchsorted(index, index[np.arange(1, bins) * sample.n // bins], "right")
    weights, by_column = training.weights[0, rows], np.ascontiguousarray(sample.x.T)
    terms, jacobians = np.zeros((2, trial.p, sample.n))
    for start, stop in itertools.pairwise(np.unique([0, *edges, sample.n])):
        some, at = slice(start, stop), rows[start:stop]
        x = by_column.take(order[some], axis=1)
        x -= np.outer(trial.correlation @ direction, index[some])
        metric = influence.metric[at if len(influence.metric) > 1 else [0]]
        metric = metric.reshape(-1, k * k) * weights[some, None]
        total = metric.sum(axis=0).reshape(k, k)
        inverse = np.linalg.inv(total + (1e-10 * total.trace() + TINY) * np.eye(k))
        centring = (inverse @ (x @ metric).reshape(-1, k, k)).reshape(-1, k * k)
        sides = (terms, influence.error, 1), (jacobians, influence.sensitivity, 1 / 2)
        for out, left, power in sides:
            if left is not None:
                outer = (left[at] * weights[some, None] ** power)[:, :, None] * influence.loading[
                    at, None
                ]
                np.multiply(x, np.einsum("naa->n", outer), out=out[:, some])
                out[:, some] -= np.dot(centring, outer.reshape(len(at), -1).T)
    if not influence.curved and trial.design.strata is not None:
        root = np.sqrt(weights)[:, None]
        return rows, terms.T, sample.design.centre(jacobians.T / root) * root
    return rows, terms.T, jacobians.T


def direction_covariance(
    training: Training,
    direction: Array,
    support: Array,
    influence: Influence,
    score_slope: Callable[[Array], Array] | None = None,
) -> Covariance:
    """`score_slope` gives the score's Jacobian in a tangent basis."""
    trial, design = training.trial, training.trial.design
    rows, terms, jacobians = _centred_terms(training, direction, influence)
    share, spent = len(rows) / trial.n, len(support) + trial.k
    meat = design.covariance(terms, rows) / max(1 / 2, 1 - spent / design.n_units)
    if influence.biased:  # At the root, that error is what the terms sum to.
        meat += np.outer(terms.sum(axis=0), terms.sum(axis=0))
    if trial.n >= _ROWS_PER_COVARIATE * trial.p:
        support = np.arange(trial.p)
    information = jacobians.T @ jacobians
    basis = tangent_basis(trial.correlation, direction, support)
    alone = np.minimum(1, share * np.diag(meat) / (np.diag(information) ** 2 + TINY))
    alone[support] = 0
    if not basis.size:
        return Covariance(np.zeros((trial.p, trial.p)), alone)
    # Noise in the fitted slopes inflates sum J J'. The score's own Jacobian is free of that, but
    # noisy itself. Where there are both, their mean gives intervals of the right coverage.
    slopes = [] if influence.sensitivity is None else [basis.T @ information @ basis]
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
