"""Indexes of several covariates: where to start them, how they turn, and what they cost."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._blocks import totals
from sitr._typing import Array
from sitr.learners.additive._backfit import Part, Sum
from sitr.learners.additive._data import TermData
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._sparse import Grams, log_chance_of_index, sparse_regression
from sitr.smoothing._columns import Columns
from sitr.trial._trial import Trial

_MEMBERS = 7  # covariates whose subsets are tried as starts
_SAME = 0.95  # a correlation between two starts, above which they lead to one fit
_NEAR_COPY = 0.8  # a correlation
_CLOSE = 0.7  # of what the best start explains
_PROMISING = 8.0  # chi^2 beyond its mean, at which a start is worth a fit
_CHORD = 0.6  # standard deviations over which a slope is measured. A posterior mean has jags.
_TURNS, _STILL = 6, 0.2  # steps, and a fall in the loss too small to go on for


def _linear_fit(data: TermData, x: Array, correlation: Array) -> tuple[Array, Array]:
    """Return the direction of rough slopes on some covariates, and the (n,) values they leave."""
    d = data.instrument
    slopes = np.linalg.pinv(correlation, 1e-6) @ (x.T * data.weighted(data.variation)) @ d / len(x)
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, 0]
    return direction, data.variation - row_dot(d, x @ slopes)


def _proposals(x: Array, slopes: Array, signals: Array) -> Array:
    """Return (J, members) weights: subsets of the slopes, and axes of (K, n) signals' curvature."""
    each = range(len(slopes))
    found = [
        slopes * np.isin(each, subset) for size in each for subset in combinations(each, size + 2)
    ]
    curvatures = np.array([(x.T * signal) @ x for signal in signals])
    for count in each[1:]:
        strengths, axes = np.linalg.eigh(curvatures[:, : count + 1, : count + 1])
        ends = axes[np.abs(strengths).max(axis=1).argmax()][:, [0, -1]].T
        found += list(np.pad(ends, ((0, 0), (0, len(slopes) - count - 1))))
    return np.reshape(found, (-1, len(slopes)))


def likeliest_start(fit: Sum, residual: Array, tried: list[Array]) -> Array | None:
    """Return the new direction along which a residual bends most, if it is worth a fit.

    The residual holds no line, since a search for the whole effect sticks between two true indexes.
    """
    data, trial = fit.data, fit.data.trial
    ranked = sorted(fit.parts, key=lambda part: -part.log_odds)
    used = (j for part in ranked for j in np.flatnonzero(part.axis.direction))
    members = np.array([*dict.fromkeys(used)][:_MEMBERS])
    x, d = trial.x[:, members].clip(-CLIP, CLIP), data.instrument
    slopes, curved = _linear_fit(data, x, trial.correlation[np.ix_(members, members)])
    weights = _proposals(x, slopes, d.T * data.weighted(residual))
    directions = np.zeros((len(weights), trial.p))
    directions[:, members] = weights
    directions = trial.normalise(directions)
    directions = directions[is_new(directions, tried, trial)]
    if not len(directions):
        return None

    index = (directions[:, members] @ x.T).clip(-CLIP, CLIP)
    even, odd = index**2 - 1, np.tanh(2 * index)
    odd -= index * (row_dot(odd, index) / (row_dot(index, index) + TINY))[:, None]
    bends = np.stack([even, odd], axis=1)
    sizes = bends**2 @ data.weighted(row_dot(d, d) / trial.k) + TINY
    explained, in_all = (
        (((bends @ (d * data.weighted(target)[:, None])) ** 2).sum(axis=2) / sizes).sum(axis=1)
        for target in (residual, curved)
    )
    variance = fit.noise * np.mean([part.axis.inflation for part in ranked[:_MEMBERS]])
    if explained.max() < (_PROMISING + 2 * trial.k) * variance:
        return None
    # A product fits a sum and a difference alike. The covariates' own bends tell them apart.
    return directions[np.argmax(in_all * (explained >= _CLOSE * explained.max()))]


def among_near_copies(fit: Sum) -> Array | None:
    """Return the linear fit's direction in covariates that have a near copy, if it shows anything.

    Their difference, such as a change from baseline, may matter where neither seems to alone.
    """
    data, trial = fit.data, fit.data.trial
    members = np.array([part.axis.direction.argmax() for part in fit.parts])
    close = np.abs(trial.correlation[np.ix_(members, members)]) > _NEAR_COPY
    if not len(members := members[close.sum(axis=1) > 1]):
        return None
    columns = [Columns(trial.x[:, members], column) for column in data.instrument.T]
    gram = adjust_block(trial, data.variation, columns=columns).gram
    slopes = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-10)[0]
    if slopes @ gram[-1, :-1] < (_PROMISING + len(slopes)) * fit.noise:
        return None
    direction = np.zeros(trial.p)
    direction[members] = np.linalg.svd(slopes.reshape(trial.k, -1), full_matrices=False)[2][0]
    return trial.normalise(direction)


def is_new(directions: Array, tried: list[Array], trial: Trial) -> Array:
    """Mark the directions that have several covariates, and are unlike any that was tried."""
    alike = np.abs(directions @ trial.correlation @ np.reshape(tried, (-1, trial.p)).T) > _SAME
    return (np.count_nonzero(directions, axis=-1) > 1) & ~alike.any(axis=-1)


def _log_prior(direction: Array, information: Array) -> tuple[float, Array]:
    """Return an index's log odds, with Occam's factor for its weights, and their covariance."""
    p, weights = len(direction), direction[direction != 0]
    size = len(weights)
    across = np.linalg.svd(weights[None])[2][1:]  # Its length is no parameter.
    precision = across @ information @ across.T + np.eye(size - 1) * size / (weights @ weights)
    occam = np.linalg.slogdet(precision * (weights @ weights) / size)[1] / 2
    chance = log_chance_of_index(p, size)
    return float(chance - occam), across.T @ np.linalg.solve(precision, across)


def index_part(data: TermData, direction: Array, noise: Array) -> Part:
    return Part(data.axis(direction, data.shapes(direction), noise), 0.0)


def _linearise(fit: Sum, parts: list[Part], free: Array) -> tuple[Array, Array]:
    """Return cross products for a Gauss-Newton step, over the noise's variance.

    Each index has a column for each free covariate, then one for its shift.
    """
    data, design = fit.data, fit.data.trial.design
    slopes = [part.term().curve.slope(chord=_CHORD) for part in parts]

    def products(at: slice) -> tuple[Array]:
        x, columns = data.trial.x[at], []
        for part, slope in zip(parts, slopes, strict=True):
            pull = row_dot(data.instrument[at], slope.along(x, part.axis.direction))
            columns += [x.T[free] * pull, pull]
        values = design.block(at).centre(np.vstack([*columns, fit.residual[at]]).T).T
        values = values if design.weights is None else values * np.sqrt(design.w[at])
        return (values @ values.T,)

    gram = totals(map(products, design.blocks(len(free))))[0]
    gram /= fit.noise * np.mean([part.axis.inflation for part in parts])
    return gram[:-1, :-1], gram[-1, :-1]


def _turn(fit: Sum, free: Array) -> None:
    parts, trial = [part for part in fit.active if part.is_index], fit.data.trial
    gram, score = _linearise(fit, parts, free)
    now = np.array([np.r_[part.axis.direction[free], 0] for part in parts])
    bars = np.tile(np.r_[np.full(len(free), 2 * np.log(1 + trial.p)), 1e-9], len(parts))
    # A step in the curve says nothing of a direction's length, so its largest weight is held.
    held = now * (np.arange(now.shape[1]) == np.abs(now).argmax(axis=1)[:, None])
    bars[held.ravel() != 0], cross = np.inf, score + gram @ (now - held).ravel()
    grams = Grams(np.diag(gram)[None], lambda terms: gram[terms])
    new = held.ravel() + sparse_regression(grams, cross[None], np.ones(1), bars, len(bars))
    for j, (part, weights) in enumerate(zip(parts, new.reshape(now.shape), strict=True)):
        noise = fit.residual
        fit.remove(part)
        used, direction = np.flatnonzero(weights[:-1]), np.zeros(trial.p)
        if len(used) > 1:
            direction[free[used]], positions = weights[used], j * now.shape[1] + used
            direction = trial.normalise(direction)
            log_prior, covariance = _log_prior(direction, gram[np.ix_(positions, positions)])
            turned = index_part(fit.data, direction, noise)
            fit.add(replace(turned, log_prior=log_prior, direction_covariance=covariance), True)


def turn_indexes(fit: Sum, free: Array, steps: int = _TURNS) -> Sum:
    """Improve the indexes' directions and every curve in turn. A first step prices each index."""
    best = None
    for _ in range(steps):
        if not any(part.is_index for part in fit.active):
            break
        fit = fit.copy()
        _turn(fit, free)
        fit.sweep(fit.likely)
        gain = np.inf if best is None else best.loss() - fit.loss()
        best = fit if gain > 0 else best
        if gain < _STILL:
            break
    return best or fit
