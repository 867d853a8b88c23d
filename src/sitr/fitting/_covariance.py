"""The sandwich covariance A^-1 B A^-T of a direction."""

import numpy as np

from sitr._typing import Array
from sitr.fitting._cross_fit import SMALL_TRIAL
from sitr.fitting._equations import Efficient, Influence
from sitr.fitting._profiler import LINEAR, Candidates
from sitr.fitting._roots import numerical_slope, tangent_basis
from sitr.fitting._sampling import sample_rows
from sitr.trial._trial import Trial, cluster_sums

_ROWS = 100_000  # gives a standard error to about 1%
_ROWS_PER_BIN = 60
_MAX_BINS = 50
_UNITS_PER_COVARIATE = 10  # with fewer, only the selected covariates' joint covariance is usable


def _centred_terms(
    trial: Trial, direction: Array, influence: Influence, rows: Array, bins: int
) -> tuple[Array, Array]:
    """Return each row's term in the score, and its J, both (rows, p).

    u is the covariates' linear trend in the index, plus means of the rest in narrow bins. The fit's
    own bandwidth, if wide, would leave part of the trend in J and make the errors too small.
    """
    x, weights = trial.x[rows], trial.w[rows]
    index = x @ direction
    x -= index[:, None] * (trial.correlation @ direction)
    edges = np.sort(index)[np.arange(1, bins) * len(rows) // bins]
    which = np.searchsorted(edges, index)
    terms, jacobians = np.zeros(x.shape), np.zeros(x.shape)
    for members in (np.flatnonzero(which == b) for b in np.unique(which)):
        at, part = rows[members], x[members]
        metric = influence.metric[at if len(influence.metric) > 1 else np.zeros(len(at), int)]
        metric = (metric * weights[members, None, None]).reshape(len(at), -1)
        k = trial.k
        inverse = np.linalg.pinv(metric.sum(axis=0).reshape(k, k), 1e-10, hermitian=True)
        centring = (inverse @ (part.T @ metric).reshape(-1, k, k)).reshape(-1, k * k)
        for out, left in ((terms, influence.error), (jacobians, influence.sensitivity)):
            if left is not None:
                outer = left[at, :, None] * influence.loading[at, None, :]
                own = np.einsum("naa->n", outer)[:, None] * part
                out[members] = own - outer.reshape(len(at), -1) @ centring.T
    return terms * weights[:, None], jacobians * np.sqrt(weights)[:, None]


def _capped(covariance: Array) -> Array:
    """Cap variances at 1: a direction that the data do not determine is still on the sphere."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.clip(values, 0, 1)) @ vectors.T


def direction_covariance(
    equation: Efficient, candidate: Candidates, support: Array
) -> tuple[Array, Array]:
    """Return the (p, p) covariance, and (p,) variances for covariates that it leaves out.

    Where the trial is large enough it covers every covariate, as if none had been dropped.
    Otherwise it covers the support, and each other covariate's variance is that of adding it alone.
    """
    trial, direction = equation.profiler.trial, candidate.directions[0]
    if trial.p == 1:
        return np.zeros((1, 1)), np.zeros(1)
    rows = sample_rows(trial, _ROWS, equation.settings.rng("covariance"))
    rows = np.arange(trial.n) if rows is None else rows
    bins = (
        1 if candidate.bandwidths[0] == LINEAR else min(_MAX_BINS, len(rows) // _ROWS_PER_BIN + 1)
    )
    influence = equation.influence(candidate)
    terms, jacobians = _centred_terms(trial, direction, influence, rows, bins)
    terms = cluster_sums(terms, None if trial.groups is None else trial.groups[rows])

    if trial.n_units >= _UNITS_PER_COVARIATE * trial.p or trial.n_units < trial.n:
        support = np.arange(trial.p)
    basis = tangent_basis(trial.correlation, direction, support)
    share, alone = len(rows) / trial.n, np.zeros(trial.p)
    if influence.sensitivity is None:
        slope = (
            share * numerical_slope(equation, candidate, basis, 0.1) if basis.size else np.eye(0)
        )
    else:
        information = jacobians.T @ jacobians
        slope = basis.T @ information @ basis
        alone = np.minimum(1, share * (terms**2).sum(axis=0) / (np.diag(information) ** 2 + 1e-300))
        alone[support] = 0
        if basis.size and trial.n <= SMALL_TRIAL and not equation.settings.regularize:
            # Noise in the fitted slopes inflates sum J J'. The score's own Jacobian is free of
            # that, but noisy itself. Their mean gives intervals of the right coverage.
            slope = (slope + numerical_slope(equation, candidate, basis, 0.1)) / 2
    if not basis.size:
        return np.zeros((trial.p, trial.p)), alone
    meat = basis.T @ (terms.T @ terms) @ basis
    meat *= trial.n_units / max(trial.n_units / 2, trial.n_units - len(support) - trial.k)
    if (remainder := equation.remainder(candidate)) is not None:
        meat += share * np.outer(remainder @ basis, remainder @ basis)
    # A direction with no information must come out as unknown, never as exact.
    floor = 1e-12 * (np.abs(slope).max() + np.sqrt(np.abs(meat).max())) + 1e-150
    bread = np.linalg.inv(slope + floor * np.eye(len(slope)))
    covariance = share * bread @ meat @ bread.T + 1e6 * floor**2 * bread @ bread.T
    return basis @ _capped(covariance) @ basis.T, alone
