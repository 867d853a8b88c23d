"""The numpy reference for expectation propagation (Minka, 2001) among correlated curves.

Each shared component's prior is approximated by a normal *site*. Under the other sites, the data
give it a score and an information: its *cavity*. The cavities give the exact posterior of each
curve, and the sites are then set to match that posterior's means and variances. Every curve is
updated at once, so their order does not matter, and two collinear curves share their effect.
"""

import numpy as np

from sitr._typing import Array
from sitr.smoothing._mixture import Curves, Likelihood, Members
from sitr.smoothing._shared_prior import weigh
from sitr.smoothing._sum_types import SHARED, Hyperprior, SharedPrior, SumLikelihood, SumPosterior

_ROUNDS = 40  # at most
_SETTLED = 0.02  # the change in the fit, in standard errors, at which the rounds stop
_FLAT = 1e-7  # the least precision of a site, or of a cavity
_STEP = 0.7  # the longest damped step


def _cavities(coupling: Array, scores: Array, out: SumPosterior) -> tuple[Array, Array]:
    """Set the covariance under the sites. Return the (Q, K) scores and the (Q,) information."""
    covariance = out.covariance[:] = np.linalg.inv(coupling + np.diag(out.site_precision))
    means = covariance @ (scores + out.site_means)
    information = np.einsum("ij,ij->i", coupling, covariance) / np.diag(covariance)
    information = information.clip(_FLAT, 1)
    return scores - coupling @ means + information[:, None] * means, information


def propagate(
    data: SumLikelihood,
    prior: SharedPrior,
    grid: Hyperprior,
    out: SumPosterior,
    members: type[Members] = Members,
) -> None:
    bases, coupling, k = data.bases, data.coupling, data.scores.shape[1]
    widths = np.array([basis.shared.shape[1] for basis in bases])
    ends = np.cumsum([len(basis.atoms) for basis in bases])
    knots = list(map(slice, np.r_[0, ends[:-1]], ends))
    scores = [data.scores[at] for at in knots]
    fitted = [basis.information(data.current[at]) for basis, at in zip(bases, knots, strict=True)]
    partial_scores = [
        (score + fit) / by for score, fit, by in zip(scores, fitted, data.errors, strict=True)
    ]
    shared, now, alone = (
        np.vstack([basis.shared.T @ sums for basis, sums in zip(bases, each, strict=True)])
        for each in (scores, fitted, partial_scores)
    )
    total, unit = shared + coupling @ now, data.errors.repeat(widths)[:, None]

    # Lines are computed as one batch, and nonlinear curves as another.
    bends = np.array([len(basis.prior) > 1 for basis in bases])
    groups = [np.flatnonzero(bends == kind).tolist() for kind in np.unique(bends)]
    likelihoods = [
        Likelihood.of(grid, [(bases[j], partial_scores[j], data.meats[knots[j]]) for j in group])
        for group in groups
    ]
    used = np.arange(SHARED) < widths[:, None]

    def tilted(score: Array, information: Array) -> tuple[list[Curves], Array]:
        """Return each group's posterior under the cavities, and the shared components' means."""
        out.cavity_scores[:], out.information[:] = score / unit, information
        scores, informations = np.zeros((len(bases), SHARED, k)), np.ones((len(bases), SHARED))
        scores[used], informations[used] = out.cavity_scores, information
        mixtures = [
            each.posterior(scores[group, :r], informations[group, :r], members)
            for each, group in zip(likelihoods, groups, strict=True)
            for r in [widths[group].max()]
        ]
        evidence, curves = np.empty(out.kinds.shape), []
        for mixture, group in zip(mixtures, groups, strict=True):
            evidence[group] = mixture.evidence
        out.totals[0], out.kinds[:], out.totals[1] = weigh(prior, grid, evidence)
        for mixture, group in zip(mixtures, groups, strict=True):
            curves.append(found := mixture.given(out.kinds[group]))
            r = widths[group].max()
            scores[group, :r], informations[group, :r] = found.means[:, :r], found.variances
        out.variances[:] = informations[used]
        return curves, scores[used] * unit

    (score, information), step, last = _cavities(coupling, total, out), 1.0, np.inf
    for _ in range(_ROUNDS):
        curves, means = tilted(score, information)
        # Each of two collinear curves is either 0 or large. Matching that variance would leave both
        # sites flat and both cavities empty, so no site may be flatter than its prior.
        taken = out.kinds.sum(axis=1) @ (grid.sizes**2 / (1 + grid.sizes**2))
        least = (1 / taken.clip(_FLAT, 1 - 10 * _FLAT) - 1).repeat(widths)
        precision = np.maximum(1 / np.maximum(out.variances, _FLAT) - information, least)
        out.site_precision[:] = precision
        out.site_means[:] = means * (information + precision)[:, None] - score
        new_score, new_information = _cavities(coupling, total, out)
        gap = out.covariance @ (total + out.site_means) - means
        change = max(np.vdot(gap, coupling @ gap), np.vdot(gap, gap) / 100)
        if change < _SETTLED**2:
            break
        step = max(0.1, step / 2) if change > last else min(_STEP, step * 1.2)
        last = change
        score = score + step * (new_score - score)
        information = information + step * (new_information - information)

    means /= unit
    offset = (1 - out.information[:, None]) * means / 2
    likelihood = np.vdot(means, out.cavity_scores - alone + offset)
    for found, group in zip(curves, groups, strict=True):
        out.rough[group] = found.weights[:, 1:].sum(axis=(1, 2))
        for at, j in enumerate(group):
            curve = out.means[knots[j]] = found.at_knots(at)
            likelihood += np.vdot(curve, partial_scores[j] - bases[j].information(curve) / 2)
    entangled = -np.linalg.slogdet(out.covariance)[1] - np.log(out.information + precision).sum()
    out.totals[2] = likelihood - out.log_evidence + k / 2 * entangled
