"""Expectation propagation (Minka, 2001) among correlated axes.

Each shared component's prior is stood in for by a normal *site*. Under the others' sites the data
give it a score and an information, its *cavity*; the cavities give the exact posterior of each
curve; and the sites are then set to have that posterior's means and variances. Every axis is
updated at once, so their order is immaterial, and two that tell the same story share its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._axis import SHARED, Axis, KnotProducts
from sitr.learners.terms._curves import SIZES, Curves, Likelihood
from sitr.learners.terms._prior import SharedPrior, Weighed

_ROUNDS = 40  # at most
_SETTLED = 0.02  # standard errors: a change in the fit that ends them
_FLAT = 1e-7  # the least precision of a site, or of a cavity
_FIRST, _STEP = 0.1, 0.7  # a site's precision at the start; and the longest damped step


@dataclass(frozen=True)
class Sites:
    precision: Array  # (Q,)
    means: Array  # (Q, K), times the precision


@dataclass(frozen=True)
class Posterior:
    curves: list[tuple[Curves, int]]  # for each axis: its group's, and its place in them
    weighed: Weighed
    sites: Sites
    covariance: Array  # (Q, Q): of the shared components
    variances: Array  # (Q,): theirs in each curve's own posterior
    offset: Array  # (Q,): the share of each one's information that the others could take
    cost: float  # the log likelihood at the mean, less the log evidence


def _cavities(coupling: Array, scores: Array, sites: Sites) -> tuple[Array, Array, Array]:
    """Return each component's (Q, K) score and (Q,) information, and the (Q, Q) covariance."""
    covariance = np.linalg.inv(coupling + np.diag(sites.precision))
    means = covariance @ (scores + sites.means)
    information = np.einsum("ij,ij->i", coupling, covariance) / np.diag(covariance)
    information = information.clip(_FLAT, 1)
    return scores - coupling @ means + information[:, None] * means, information, covariance


def propagate(
    axes: Sequence[Axis],
    scores: Sequence[Array],
    meats: Sequence[KnotProducts],
    current: Sequence[Array],
    coupling: Array,
    errors: Array,
    prior: SharedPrior,
    sites: Sites | None,
) -> Posterior:
    """`scores` are the (m, K) sums of the residual that the `current` curves leave.

    Both are in units of the noise's standard deviation. `errors` are each axis's standard error,
    in those units. `coupling` is the correlation of all shared components.
    """
    k, widths = scores[0].shape[1], np.array([axis.shared.shape[1] for axis in axes])
    fitted = [axis.information(curve) for axis, curve in zip(axes, current, strict=True)]
    own = [(score + fit) / error for score, fit, error in zip(scores, fitted, errors, strict=True)]
    shared, now = (
        np.vstack([axis.shared.T @ sums for axis, sums in zip(axes, each, strict=True)])
        for each in (scores, fitted)
    )
    total, unit = shared + coupling @ now, errors.repeat(widths)[:, None]

    # Axes of one shape are worked on together.
    kinds = np.array([len(axis.prior) > 1 for axis in axes])
    groups = [np.flatnonzero(kinds == kind).tolist() for kind in np.unique(kinds)]
    likelihoods = [
        Likelihood.of([axes[j] for j in group], [own[j] for j in group], [meats[j] for j in group])
        for group in groups
    ]
    used = np.arange(SHARED) < widths[:, None]

    def tilted(score: Array, information: Array) -> tuple[list[Curves], Weighed, Array, Array]:
        scores, informations = np.zeros((len(axes), SHARED, k)), np.ones((len(axes), SHARED))
        scores[used], informations[used] = score / unit, information
        mixtures = [
            each.posterior(scores[group, :r], informations[group, :r])
            for each, group in zip(likelihoods, groups, strict=True)
            for r in [widths[group].max()]
        ]
        evidence = np.empty((len(axes), *mixtures[0].evidence.shape[1:]))
        for mixture, group in zip(mixtures, groups, strict=True):
            evidence[group] = mixture.evidence
        weighed, curves = prior.weigh(evidence), []
        for mixture, group in zip(mixtures, groups, strict=True):
            curves.append(found := mixture.given(weighed.kinds[group]))
            r = widths[group].max()
            scores[group, :r], informations[group, :r] = found.means[:, :r], found.variances
        return curves, weighed, scores[used] * unit, informations[used]

    sites = sites or Sites(np.full(len(total), _FIRST), np.zeros_like(total))
    score, information, covariance = _cavities(coupling, total, sites)
    step, last = 1.0, np.inf
    for _ in range(_ROUNDS):
        curves, weighed, means, variances = tilted(score, information)
        # Where two axes tell one story, each is either 0 or large, and matching that variance
        # would leave both sites flat and both cavities empty. So none is flatter than its prior.
        taken = weighed.kinds.sum(axis=1) @ (SIZES**2 / (1 + SIZES**2))
        least = (1 / taken.clip(_FLAT, 1 - 10 * _FLAT) - 1).repeat(widths)
        precision = np.maximum(1 / np.maximum(variances, _FLAT) - information, least)
        sites = Sites(precision, means * (information + precision)[:, None] - score)
        new_score, new_information, covariance = _cavities(coupling, total, sites)
        gap = covariance @ (total + sites.means) - means
        change = np.vdot(gap, coupling @ gap)
        change = max(change, np.vdot(gap, gap) / 100)
        if change < _SETTLED**2:
            break
        step = max(0.1, step / 2) if change > last else min(_STEP, step * 1.2)
        last = change
        score = score + step * (new_score - score)
        information = information + step * (new_information - information)

    placed: dict[int, tuple[Curves, int]] = {
        j: (found, at)
        for found, group in zip(curves, groups, strict=True)
        for at, j in enumerate(group)
    }
    likelihood = 0.0
    for j, axis in enumerate(axes):
        found, at = placed[j]
        curve, r = found.at_knots(at), slice(widths[j])
        mean, cavity = found.means[at, r], found.scores[at, r]
        likelihood += np.vdot(curve, own[j] - axis.information(curve) / 2)
        offset = (1 - found.information[at, r, None]) * mean / 2
        likelihood += np.vdot(mean, cavity - axis.shared.T @ own[j] + offset)
    entangled = -np.linalg.slogdet(covariance)[1] - np.log(information + sites.precision).sum()
    cost = likelihood - weighed.log_evidence + k / 2 * entangled
    each = [placed[j] for j in range(len(axes))]
    return Posterior(each, weighed, sites, covariance, variances, 1 - information, float(cost))
