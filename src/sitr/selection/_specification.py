"""The test that the fitted form is enough: nothing else in the covariates predicts what it leaves.

It is a score test of lines, bends, steps and their products. Whatever a better curve or a better
direction could explain is first taken out of each, so errors in the fit are not held against it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from sitr._arrays import TINY, index_of, row_dot
from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._interactions import arm_contrasts, striking_pairs
from sitr.nuisance._training import Training
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.selection._heterogeneity import LEVEL, join_pvalues, sum_of_squares_pvalue
from sitr.smoothing._rows import Columns, at_knots, column_products, column_values, knot_moments
from sitr.trial._plan import thinned
from sitr.trial._trial import Trial

_LINES, _BENT = 10, 2  # covariates whose products are tried, and those that also bend and step
_PRODUCTS = 3  # of the fit's own, the largest
_STEP = 0.25  # standard deviations either side of the mean, over which a step rises
_PIECES = 13  # in which the curve may be mended
_SAMPLE_ROWS = 2500  # for the terms' variances, in a large trial. Their sums come from all rows.
_LEVEL_ROWS = 5  # In a rarer level, each row's baseline is mostly the others' noise.
_SHOWN = 0.01  # of a sample: the 25 rows that a level needs for its own variances
_EXPLAINED = 0.02  # A term with less of itself left is the fit's own.


@dataclass(frozen=True)
class Specification:
    pvalue: float
    missed: tuple[int, ...]  # encoded columns of the terms at fault, the worst first


def _is_common(trial: Trial) -> Array:
    """Mark every covariate but an indicator of next to no rows."""
    # Standardised, its commoner value's square is the odds of its rarer one.
    odds = np.abs(trial.x[thinned(trial.n, _SAMPLE_ROWS)]).min(axis=0) ** 2
    return trial.can_bend | (trial.size * odds >= _LEVEL_ROWS)


def _is_shown(x: Array) -> Array:
    """Mark the covariates that differ from their usual value in enough of these rows to go by."""
    return np.mean(x != np.median(x, axis=0), axis=0) >= _SHOWN


def _likeliest(trial: Trial, used: Array, residual: Array) -> Array:
    """Rank the covariates: those that the fit has `used`, then the rest by their interactions."""
    merit = np.zeros(trial.p)
    if trial.p > _LINES:
        signal = trial.each(lambda: trial.centred.T * (trial.design.w * residual))

        def sums(rows: slice) -> tuple[Array, ...]:
            x = np.clip(trial.x[rows], -CLIP, CLIP)
            size = np.abs(x)
            own = signal[:, rows]
            return own @ x, own @ size, size.sum(axis=0), own.sum(axis=1)

        (lines, bends, sizes, total), striking = trial.together(
            partial(trial.total, lambda: totals(map(sums, row_blocks(trial.n, trial.p)))),
            partial(striking_pairs, trial, residual),
        )
        bends -= np.outer(total, sizes / trial.size)
        merit = (lines**2 + (bends / 0.6) ** 2).sum(axis=0)  # 0.6: the SD of a normal's size
        merit[striking] = np.inf
    used = used[: _LINES - 2]
    rest = np.argsort(-merit, kind="stable")
    ranked = np.r_[used, rest[~np.isin(rest, used)]]
    return ranked[_is_common(trial)[ranked]][:_LINES]


@dataclass(frozen=True)
class _Terms:
    """Every product of two factors. A factor is 1, a line, step or bend in one covariate,
    or one of the fit's own products, by which three covariates that act together are seen.
    """

    lines: Array
    bent: Array
    products: list[Term]  # of one column, and variance 1

    def factors(self, x: Array, squared: bool = False) -> list[Columns]:
        shapes = [(self.lines, CLIP, False), (self.bent, _STEP, False), (self.bent, CLIP, True)]
        each = [
            Columns(x[:, j : j + 1], None, limit, absolute, squared)
            for some, limit, absolute in shapes
            for j in some
        ]
        each += [Columns(own(x), None, CLIP, False, squared) for own in self.products]
        return [Columns(np.broadcast_to(1.0, (len(x), 1))), *each]

    @property
    def pairs(self) -> tuple[Array, Array]:
        left, right = np.triu_indices(1 + len(self.lines) + 2 * len(self.bent) + len(self.products))
        return left[1:], right[1:]

    @property
    def covariates(self) -> Array:
        """(terms, 2): those of each term. A term in one covariate has it twice."""
        leading = np.array([own.covariates[0] for own in self.products], int)
        first, second = np.r_[-1, self.lines, self.bent, self.bent, leading][np.array(self.pairs)]
        return np.column_stack([np.where(first < 0, second, first), second])

    def sums(self, x: Array, weights: Array, squared: bool = False) -> Array:
        return column_products(self.factors(x, squared), weights)[self.pairs]

    def values(self, x: Array, factor: Array) -> Array:
        """Return the terms times an (n,) factor, (n, terms)."""
        shapes, (left, right) = column_values(self.factors(x)), self.pairs
        return (shapes[left] * (shapes * factor)[right]).T


@dataclass(frozen=True)
class _Mends:
    """How one side of a term could fit better: piece by piece, and by its direction."""

    direction: Array
    place: Curve  # along the index: the piece, counted from 0, and the way through it
    slope: Curve
    turns: Array  # the covariates toward which the direction may turn
    other: Term | None  # side of a product

    @classmethod
    def of(cls, side: Term, other: Term | None, x: Array, turns: Array) -> "_Mends":
        knots = np.unique(np.quantile(index_of(x, side.direction), np.linspace(0, 1, _PIECES + 1)))
        place = Curve(knots, np.arange(len(knots))[:, None])
        turns = np.union1d(turns, np.flatnonzero(side.direction))
        turns = turns[_is_shown(x[:, turns])]  # A turn would fit a few rows too well.
        return cls(side.direction, place, side.curve.slope(), turns, other)

    def _instrument(self, trial: Trial, rows: slice = slice(None)) -> Array:
        """Return what the side's curves multiply."""
        d = trial.centred[rows]
        if self.other is None:
            return d
        d = d * self.other(trial.x[rows])
        return d if self.slope.values.shape[1] == trial.k else d.sum(axis=1, keepdims=True)

    def values(self, trial: Trial) -> Array:
        """Return the (mends, n) columns."""
        place, d = self.place.along(trial.x, self.direction).T, self._instrument(trial)
        hats = np.maximum(1 - np.abs(place - self.place.values), 0)
        pull = row_dot(d, self.slope.along(trial.x, self.direction))
        return np.vstack([*(d.T[:, None] * hats), trial.x.T[self.turns] * pull])

    def sums(self, trial: Trial, weighted: Array) -> Array:
        """Return (2, mends): their products with (n,) values; and each turn's sum of squares."""

        def part(rows: slice) -> tuple[Array]:
            x, d = trial.x[rows], self._instrument(trial, rows)
            signal = [Columns(d, weighted[rows])]
            pull = row_dot(d, self.slope.along(x, self.direction))
            pieces = at_knots(knot_moments(self.place.knots, x, self.direction, signal)).ravel()
            turns = [Columns(x[:, j : j + 1]) for j in self.turns]
            squares = np.diag(column_products(turns, pull * pull * trial.design.w[rows]))
            products = ((pull * weighted[rows]) @ x)[self.turns]
            return (np.array([np.r_[pieces, products], np.r_[0 * pieces, squares]]),)

        return totals(map(part, row_blocks(trial.n)))[0]


def _sums(
    trial: Trial,
    residual: Array,
    terms: _Terms,
    mends: list[_Mends],
    contrasts: Array,
    sampled: bool,
) -> tuple[float, Array, list[tuple[float, Array, Array | None]]]:
    """Return the sums of the squared residual, of the mends, and for each contrast of the terms.

    Those are the scores, and if `sampled` the squares: alone, and times the squared residual.
    """
    weighted, each = residual * trial.design.w, []
    for contrast in contrasts:
        signal = row_dot(trial.centred, contrast)
        share, score = float(signal @ signal), terms.sums(trial.x, signal * weighted)
        signal *= signal
        signal *= trial.design.w
        squares = (terms.sums(trial.x, own, squared=True) for own in (signal, signal * residual**2))
        each.append((share, score, np.array(list(squares)) if sampled else None))
    return float(weighted @ residual), np.hstack([own.sums(trial, weighted) for own in mends]), each


def _statistics(
    training: Training, residual: Array, terms: _Terms, mends: list[_Mends]
) -> Iterator[tuple[float, Array, Array]]:
    """For each contrast, yield its share of K, the terms' z, and the units' parts in their errors.

    A term that is the fit's own gets z = 0.
    """
    trial, sample = training.trial, training.plan.sample(_SAMPLE_ROWS).trial
    design, weights, times = sample.design, sample.design.w, trial.size / sample.n
    own, contrasts = residual[training.plan.rows(_SAMPLE_ROWS)], arm_contrasts(trial)
    sums = partial(_sums, trial, residual, terms, mends, contrasts, sample is not trial)
    noise, (mended, turned), by_contrast = trial.total(sums)
    noise = noise / trial.size + trial.noise_floor
    nuisance = design.centre(np.vstack([own.values(sample) for own in mends]).T)
    gram = (nuisance.T * weights) @ nuisance
    scale = np.outer(*[np.sqrt(np.diag(gram)) + np.sqrt(TINY)] * 2)
    inverse = np.linalg.pinv(gram / scale, 1e-9, True) / scale
    unturned = np.maximum(turned / times - np.diag(gram), 0)

    for contrast, (share, score, squares) in zip(contrasts, by_contrast, strict=True):
        columns = terms.values(sample.x, row_dot(sample.centred, contrast))
        raw, missing = np.einsum("n,nj,nj->j", weights, columns, columns), np.zeros(1)
        least = noise
        if squares is not None:  # A sample may lack the few rows where a term or residual is large.
            missing = np.maximum(squares[0] / times - raw, 0)
            least = np.maximum(noise, squares[1] / (squares[0] + TINY))
        columns = design.centre(columns)
        slopes = inverse @ ((nuisance.T * weights) @ columns)
        missing = missing + unturned @ slopes**2 * (sample is not trial)
        columns -= (slopes.T @ nuisance.T).T
        sizes = np.einsum("n,nj,nj->j", weights, columns, columns) + TINY
        both, each = [Columns(columns), Columns(own[:, None])], np.eye(len(raw) + 1)
        errors = design.slopes(both, weights, each, weights * own @ columns, sizes)
        # A variance that rests on a few large residuals is as often too small as too large.
        dispersion = np.maximum(errors.dispersion, least * design.inflation(columns, own, weights))
        t = (score - mended @ slopes) / np.sqrt((sizes + missing) * dispersion * times + TINY)
        z = ndtri(np.maximum(stdtr(errors.freedom, -np.abs(t)), TINY))
        yield share / trial.size, z * (sizes + missing > _EXPLAINED * raw), errors.terms()


def _standardised(term: Term, x: Array) -> Term:
    _, sizes, axes = np.linalg.svd(term(x), full_matrices=False)
    return term.times(axes[:1].T * np.sqrt(len(x)) / (sizes[0] + 1e-150))


def judge_specification(training: Training, found: EffectModel) -> Specification:
    """`training` is all rows, and `found` the effect that was fitted to them."""
    trial, sample = training.trial, training.plan.sample(_SAMPLE_ROWS).trial
    residual = trial.each(
        lambda: trial.design.centre(training.uncentred[0] - row_dot(trial.centred, found(trial.x)))
    )
    fitted = np.array([*dict.fromkeys(j for term in found.terms for j in term.covariates)])
    if not len(lines := _likeliest(trial, fitted, residual)):
        return Specification(1.0, ())
    products = [_standardised(term, sample.x) for term in found.terms if term.factor]
    terms = _Terms(lines, lines[sample.can_bend[lines]][:_BENT], products[:_PRODUCTS])
    # Only a lone term's index was free to take in any covariate.
    turns = lines if len(found.terms) == 1 else lines[:0]
    sides = (zip(term.sides, [term.factor, term.sides[0]], strict=False) for term in found.terms)
    mends = [_Mends.of(*pair, sample.x, turns) for pairs in sides for pair in pairs]
    each = list(_statistics(training, residual, terms, mends))
    squares = np.sum([share * z**2 for share, z, _ in each], axis=0)  # chi-squared on K
    if trial.p == 1 or not squares.any():
        return Specification(1.0, ())

    def together(covariates: Array) -> tuple[float, Array]:
        used = np.isin(terms.covariates, covariates).all(axis=1) & (squares > 0)
        errors = ((share, parts[:, used]) for share, _, parts in each)
        return sum_of_squares_pvalue(squares[used], trial.k, errors) if used.any() else 1.0, used

    # The covariates were picked by their lines and bends, from among all of them.
    tried = np.count_nonzero(squares) + 2 * (trial.p - len(lines))
    alone = np.minimum(1, tried * chdtrc(trial.k, squares))
    shown = lines[
        _is_shown(sample.x[:, lines])
    ]  # The sample cannot tell how others' terms overlap.
    groups = [together(shown[:count]) for count in {2, max(2, len(fitted))}]
    pvalue = join_pvalues([alone.min(), *(own for own, _ in groups)])
    # At fault are the terms that stand out alone; or else the strongest of the likeliest group.
    blamed = alone <= LEVEL
    if not blamed.any():
        blamed = min(groups, key=lambda group: group[0])[1]
        blamed = blamed & (squares >= squares.max(where=blamed, initial=0) / 2)
    worst = np.flatnonzero(blamed)[np.argsort(-squares[blamed], kind="stable")]
    return Specification(pvalue, tuple(dict.fromkeys(terms.covariates[worst].ravel().tolist())))
