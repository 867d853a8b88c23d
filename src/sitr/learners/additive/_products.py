"""Products of two curves: which pair is likeliest, and what shape each side has."""

import numpy as np
from scipy.special import softmax

from sitr._arrays import TINY, row_dot
from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.learners.additive._backfit import Part, Sum
from sitr.learners.additive._data import Axis
from sitr.learners.additive._posterior import SIZE_PRIOR, known_shape_evidence
from sitr.learners.additive._shapes import Shapes
from sitr.nuisance._dictionary import CLIP
from sitr.rules._effect import Curve, Term

_EXPECTED = 0.5  # products, before the outcomes are seen
_MOST = 6  # pairs that are fitted. Each costs a refit of the sum.
_PROMISING = -2.0  # log odds at which a pair's shapes are worth fitting
_SURE = 5.0  # log odds
_STEP = 0.25  # standard deviations either side of the mean, over which a guessed step rises


def _main_shape(term: Term) -> Array:
    """Return the (m,) shape that a curve's K columns mostly have."""
    values = term.curve.values
    return values @ np.linalg.svd(values, full_matrices=False)[2][0]


def _standard(fit: Sum, axis: Axis, shapes: Array) -> Term:
    """Return curves with these (m, J) values, shifted and scaled to mean 0 and variance 1."""
    seen = Curve(axis.shapes.knots, shapes).along(fit.data.sample.x, axis.direction).T.copy()
    shapes = (shapes - seen.mean(axis=1)) / (seen.std(axis=1) + 1e-150)
    return Term(axis.direction, Curve(axis.shapes.knots, shapes))


def _guesses(fit: Sum, part: Part) -> Term:
    knots = part.axis.shapes.knots
    shapes = [np.clip(knots, -CLIP, CLIP)]
    if len(knots) > 2:
        shapes += [np.clip(knots, -_STEP, _STEP), np.abs(shapes[0])]
        shapes += [] if part.probability < 0.5 else [_main_shape(part.term())]
    return _standard(fit, part.axis, np.column_stack(shapes))


def _prior(fit: Sum, sides: list[Part]) -> Array:
    """Return each pair's log odds. Sides that matter alone are likelier to matter together."""
    p, chances = fit.data.trial.p, np.array([side.probability for side in sides])
    pairs, total = np.outer(*[chances + 1 / p] * 2), chances.sum() + 1
    used = np.array([side.axis.direction != 0 for side in sides], int)
    return np.where(used @ used.T, -np.inf, np.log(2 * _EXPECTED * pairs / total**2))


def _inflation(sides: list[Part]) -> Array:
    return np.minimum.outer(*[[side.axis.inflation for side in sides]] * 2)


def _screen(fit: Sum, sides: list[Part], each: list[Term]) -> tuple[Array, Array]:
    """Return the residual's chi^2 on every product of two guessed shapes, and each shape's side."""
    data = fit.data
    signal = data.weighted(fit.residual / np.sqrt(fit.noise))
    owner = np.repeat(np.arange(len(sides)), [guess.curve.values.shape[1] for guess in each])

    def columns(x: Array) -> Array:
        return np.concatenate([guess(x).T for guess in each], dtype=np.float32)

    def products(at: slice) -> tuple[Array, ...]:
        values = columns(data.trial.x[at])
        signals = (data.instrument[at].T * signal[at]).astype(np.float32)
        return tuple(values * signal @ values.T for signal in signals)

    scores = np.array(totals(map(products, row_blocks(data.trial.n))))
    squares, instrument = columns(data.sample.x) ** 2, data.instrument[data.some]
    weights = data.sample.design.w * row_dot(instrument, instrument) / data.trial.k
    sizes = (squares * weights) @ squares.T * data.freedom / data.sample.n
    variances = sizes * _inflation(sides)[np.ix_(owner, owner)] + TINY
    return (scores**2).sum(axis=0) / variances, owner


def missed_product(fit: Sum) -> Array:
    """Return the (K, K) mean square, on D, of a product that the sum lacks.

    One is assumed to exist. Each candidate's own estimate counts by its prior and its likelihood.
    """
    data, sides = fit.data, [part for part in fit.parts if part.factor is None]
    if not np.isfinite(prior := _prior(fit, sides)).any():
        return np.zeros((data.trial.k, data.trial.k))
    squares, owner = _screen(fit, sides, [_guesses(fit, side) for side in sides])
    shapes, pairs = np.bincount(owner), np.ix_(owner, owner)
    weights = softmax((prior - np.log(np.outer(shapes, shapes)))[pairs] + squares / 2)
    explained = np.vdot(weights, squares * _inflation(sides)[pairs]) * fit.noise / data.freedom
    return explained / data.trial.k * data.whiten.T @ data.whiten


def _likeliest(fit: Sum) -> list[tuple[float, Part, Part, Term]]:
    """Return the promising pairs, best first: prior log odds, sides, and the second's shape."""
    sides = [part for part in fit.parts if part.factor is None]
    each, prior = [_guesses(fit, side) for side in sides], _prior(fit, sides)
    squares, owner = _screen(fit, sides, each)
    odds = known_shape_evidence(squares, fit.data.trial.k) + prior[np.ix_(owner, owner)]
    odds = np.triu(odds - np.log(np.bincount(owner)[owner]) - _PROMISING)
    pairs: dict[tuple[int, int], Term] = {}
    for at in np.argsort(-odds, axis=None, kind="stable")[: np.count_nonzero(odds > 0)]:
        left, right = divmod(at, len(owner))
        shape = each[owner[right]].times(np.eye(len(owner))[owner == owner[right]][:, [right]])
        pairs.setdefault((owner[left], owner[right]), shape)
    return [(prior[a, b], sides[a], sides[b], guess) for (a, b), guess in pairs.items()]


def _shapes(side: Part) -> Shapes:
    """A side that matters alone is as likely as not to keep its shape."""
    if side.probability < 0.5:
        return side.axis.shapes
    return side.axis.shapes.including(_main_shape(side.term())[:, None], np.array([0.5]))


def _shaped(fit: Sum, log_prior: float, left: Part, right: Part, factor: Term) -> Part:
    """Fit each side given the other. Having chosen the second's shape counts against the term."""
    data, noise, x = fit.data, fit.noise, fit.data.trial.x

    def given(side: Part, instrument: Array) -> tuple[Axis, Array, float]:
        axis = data.axis(side.axis.direction, _shapes(side), fit.residual, instrument)
        return axis, data.score(axis, fit.residual), float(np.sqrt(noise * axis.inflation))

    axis, score, error = given(left, data.instrument * factor(x))
    first = left.signal(x, axis.smoother(score, error, SIZE_PRIOR).mean)
    axis, score, error = given(right, (first / (first.std() + 1e-150))[:, None])
    second = axis.smoother(score, error, SIZE_PRIOR)
    size = np.vdot(second.mean, axis.smoother.information(second.mean)) + TINY
    known = known_shape_evidence(np.vdot(second.mean, score / error) ** 2 / size, 1)
    noise_left = fit.residual - (signal := Part(axis).signal(x, second.mean))
    factor = _standard(fit, axis, second.mean)
    scale = np.ptp(factor.curve.values) / (np.ptp(second.mean) + 1e-150)
    axis = data.axis(left.axis.direction, _shapes(left), noise_left, data.instrument * factor(x))
    log_prior -= max(0, float(known) - second.log_odds)
    # Two free shapes can pick out a few wild rows, which a score test's own variance allows for.
    sums = data.trial.design.unit_sums(data.weighted(signal * fit.residual))
    robust = known_shape_evidence(sums.sum() ** 2 / (sums @ sums + TINY), 1)
    if robust + log_prior < _SURE:
        log_prior -= max(0, float(known - robust))
    return Part(axis, log_prior, factor, second.covariance() * scale**2)


def add_products(fit: Sum, rounds: int = 3) -> None:
    tried: set[tuple[int, int]] = set()
    for _ in range(rounds):
        added = False
        for log_prior, left, right, guess in _likeliest(fit)[:_MOST]:
            if (pair := (id(left.axis), id(right.axis))) not in tried and len(tried) < _MOST:
                tried.add(pair)
                part = fit.add(_shaped(fit, log_prior, left, right, guess))
                added |= part.probability > 0.5
                if part.values is None:
                    fit.remove(part)
        if not added:
            break
        fit.settle()
