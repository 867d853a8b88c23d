"""Fit sums from several starts: single covariates, one index, and a few indexes."""

from dataclasses import replace

import numpy as np

from sitr._sizes import TERM_SEARCH_ROWS
from sitr._typing import Array
from sitr.learners.additive._backfit import Part, Sum
from sitr.learners.additive._data import TermData
from sitr.learners.additive._indexes import (
    among_near_copies,
    index_part,
    is_new,
    likeliest_start,
    turn_indexes,
)
from sitr.learners.additive._products import add_products
from sitr.learners.additive._stairs import add_stairs
from sitr.nuisance._interactions import interactions, striking_pairs
from sitr.rows._by_row import ByRow

_CANDIDATES = 20  # covariates that may have a term of their own. More than a reader can use.
_LEVELS = 3  # covariates of two values that count as one: a text column may have many
_PLAIN = 100.0  # log odds: a sample with this much evidence has shown whether there is an index
_LAST_TURNS = 2  # of a sample's indexes, on all rows: they start close
_MINOR = 0.15  # of a start's largest weight: a smaller one is likely to be noise
_STARTS = 4  # for indexes. Each costs a refit of the sum.
_REACH = 10.0  # log odds by which a sum may trail the best, and still be built on


def _candidates(data: TermData, hint: Array, noise: Array) -> Array:
    """Return the hint's main covariates, and those that show the most beside it."""
    trial, merit = data.trial, np.zeros(data.trial.p)
    if trial.p > _CANDIDATES:
        for bends in (False, True):
            for share, slopes in interactions(
                data.rows, ByRow(noise), data.rows.weights, bends
            ).result():
                merit[trial.can_bend if bends else slice(None)] += share * slopes.z**2
        main = np.argsort(-np.abs(hint), kind="stable")[: _CANDIDATES // 2]
        merit[main[hint[main] != 0]] = np.inf
        merit[striking_pairs(data.rows, ByRow(noise)).result()] = np.inf
    ranked = np.argsort(-merit, kind="stable")
    room = np.where(trial.can_bend[ranked], _LEVELS, 1).cumsum() <= _LEVELS * _CANDIDATES
    return np.sort(ranked[room])


def _within(fit: Sum, direction: Array) -> list[Part]:
    """Return the likely parts whose covariates are all among a direction's main ones."""
    main = np.flatnonzero(np.abs(direction) > _MINOR * np.abs(direction).max())
    return [part for part in fit.likely if np.isin(part.term().covariates, main).all()]


def _with_index(start: Sum, direction: Array, free: Array) -> Sum:
    """Return the sum with an index, which has first call on what its covariates explained."""
    fit, rivals = start.copy(), _within(start, direction)
    for other in rivals:
        fit.remove(other)
    fit.add(index_part(start.data, direction, start.residual), first=True)
    fit.parts += [replace(other, values=None) for other in rivals if other.log_prior is None]
    fit.sweep(fit.likely)
    fit = turn_indexes(fit, free)
    fit.settle()
    return fit


def _unexplained(fit: Sum, tried: list[Array]) -> Array:
    """Return the residual, plus any products that no index has yet had a chance to replace."""
    bare, settled = fit.copy(), [start for direction in tried for start in _within(fit, direction)]
    for part in fit.active:
        if part.factor is not None and part not in settled:
            bare.remove(part)
    return bare.residual


def _afresh(data: TermData, covariates: list[Part], hint: Array, free: Array) -> Sum:
    best = last = additive = Sum(data, data.variation, covariates)
    additive.settle()
    if (contrast := among_near_copies(additive)) is not None:
        best = last = additive = min(additive, _with_index(additive, contrast, free), key=Sum.loss)
    add_products(additive)
    tried: list[Array] = []
    while len(tried) < _STARTS:
        if (start := likeliest_start(last, _unexplained(last, tried), tried)) is None:
            break
        tried.append(start)
        best = min(best, last := _with_index(last, start, free), key=Sum.loss)
        # Two indexes may pay only together, so a sum that has narrowly lost is built on too.
        last = last if last.loss() < best.loss() + _REACH else best
    if is_new(hint, [part.axis.direction for part in best.likely], data.trial):
        best = min(best, _with_index(additive, hint, free), key=Sum.loss)
    if best is not additive:
        add_products(best)
    return best


def _carried(start: Sum, data: TermData, covariates: list[Part], noise: Array, free: Array) -> Sum:
    """Go on from a sum that was fitted to a sample, or under another baseline."""
    fit, lone = (
        Sum(data, data.variation),
        {part.axis.direction.argmax(): part for part in covariates},
    )
    for old in start.likely:
        direction, factor = old.axis.direction, old.factor
        new = lone.pop(direction.argmax(), None) if old.log_prior is None else None
        if new is None:
            instrument = None if factor is None else data.instrument * factor(data.trial.x)
            new = replace(old, axis=data.axis(direction, data.shapes(direction), noise, instrument))
        fit.put(new, old.term().curve(new.axis.shapes.knots))
    fit.sweep(fit.active)
    fit = turn_indexes(fit, free, _LAST_TURNS)
    fit.parts += lone.values()
    fit.settle()
    for product in [part for part in fit.parts if part.factor is not None]:
        fit.remove(product)  # All rows will shape it better.
    add_products(fit, rounds=1)
    return fit


def search(data: TermData, hint: Array, noise: Array, last: Sum | None = None) -> Sum:
    """`hint` is the direction of the best single index, and `noise` is what the best fit leaves.

    A large trial's indexes come from a sample, or from the `last` sum, and from the hint.
    """
    chosen, sample = _candidates(data, hint, noise), data.fewer(TERM_SEARCH_ROWS)
    free, lone = np.union1d(chosen, np.flatnonzero(hint)), chosen[:, None] == np.arange(len(hint))
    covariates = [
        Part(data.axis(direction, data.shapes(direction), noise)) for direction in 1.0 * lone
    ]
    if sample is data:
        best = _afresh(data, covariates, hint, free)
    else:
        start = last or search(sample, hint, noise[data.rows.sampled(TERM_SEARCH_ROWS)])
        best = _carried(start, data, covariates, noise, free)
        # One index is tried as well where it was too weak for the sample to show.
        if start.evidence() < _PLAIN and is_new(hint, [], data.trial):
            best = min(best, _with_index(best, hint, free), key=Sum.loss)
    add_stairs(best)
    return best
