"""The specification test: whether the covariates predict any effect in the fit's residuals.

It is a score test of lines, bends, steps and their products. Each is first made orthogonal to
whatever a better curve or a better direction could explain, so that estimation error is not
mistaken for a wrong form.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from sitr._arrays import ROUNDING, TINY, index_of, row_dot
from sitr._blocks import row_blocks, totals
from sitr._sizes import SPECIFICATION_ROWS
from sitr._typing import Array
from sitr.learners._pvalues import LEVEL, join_pvalues, sum_of_squares_pvalue
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._interactions import arm_contrasts, significant_pairs
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.smoothing._columns import Columns, column_values
from sitr.smoothing._engine import current_engine
from sitr.smoothing._rows import at_knots, column_products, knot_moments
from sitr.trial._one_hot import OneHot
from sitr.trial._trial import Trial
from sitr.trial.design._variance import simple_slopes

_LINES, _BENT = 10, 2  # the covariates that are tested, and how many also get a step and a V
_PRODUCTS = 3  # the most of the fit's own products that are used as factors, largest first
_STEP = 0.25  # standard deviations either side of the mean, over which a step rises
_PIECES = 13  # in which the curve may be refined
# The fewest rows in a tested level. With fewer, a row's baseline is mostly the other rows' noise.
_LEVEL_ROWS = 5
_COMMON = 0.01  # of the sample: the 25 rows that a level needs for its variances to be estimated
_EXPLAINED = 0.02  # A term is not tested if the refinements leave less than this share of it.


@dataclass(frozen=True)
class Specification:
    pvalue: float
    missed: tuple[int, ...]  # the encoded columns of the terms that the fit lacks, strongest first


def _is_common(sample: Trial, covariates: Array) -> Array:
    """Mark the covariates that differ from their median in enough of the sample's rows."""
    x = sample.x @ sample.one_hot.directions(covariates).T
    return np.mean(np.abs(x - np.median(x, axis=0)) > ROUNDING, axis=0) >= _COMMON


def _covariates(one_hot: OneHot, term: Term) -> Array:
    """Return the covariates that a term uses, each side's in order of weight."""
    weights = (np.abs(one_hot.weights(side.direction)) for side in term.sides)
    return np.concatenate([np.argsort(-w, kind="stable")[: np.sum(w > 0)] for w in weights])


def _interaction_sums(block: Trial, residual: Array) -> list[Array]:
    signal = block.centred.T * (block.design.w * residual)

    def sums(at: slice) -> tuple[Array, ...]:
        x = np.clip(block.one_hot.expand(block.x[at]), -CLIP, CLIP)
        size = np.abs(x)
        return signal[:, at] @ x, signal[:, at] @ size, size.sum(axis=0), signal[:, at].sum(axis=1)

    return totals(map(sums, row_blocks(block.n, block.p)))


def _likeliest(rows: Rows, used: Array, residual: ByRow[Array]) -> Future[Array]:
    """Rank the covariates: those that the fit has `used`, then the rest by their interactions."""

    def merits(results: list[Any]) -> Array:
        (lines, bends, sizes, total), striking = results
        bends -= np.outer(total, sizes / rows.size)
        merit = (lines**2 + (bends / 0.6) ** 2).sum(axis=0)  # 0.6: the SD of |x|, for normal x
        merit[striking] = np.inf
        return merit

    def ranked(merit: Array) -> Array:
        first, rest = used[: _LINES - 2], np.argsort(-merit, kind="stable")
        every = np.r_[first, rest[~np.isin(rest, first)]]
        return every[rows.size * rows.held.indicator_odds[every] >= _LEVEL_ROWS][:_LINES]

    if (count := len(rows.held.one_hot)) <= _LINES:
        return Future.of(ranked(np.zeros(count)))
    sums = gather(rows.reduce(_interaction_sums, residual), significant_pairs(rows, residual))
    return sums.then(merits).then(ranked)


@dataclass(frozen=True)
class _Products:
    """The terms that are tested: every product of two factors.

    A factor is 1; or a line, step or V in one covariate; or one of the fit's own products, which
    lets the test detect an interaction of three covariates.
    """

    one_hot: OneHot
    lines: Array
    bent: Array
    products: list[Term]  # of one column, and variance 1

    def factors(self, x: Array, squared: bool = False) -> list[Columns]:
        shapes = [(self.lines, CLIP, False), (self.bent, _STEP, False), (self.bent, CLIP, True)]
        each = [
            Columns(self.one_hot.column(x, j)[:, None], None, limit, absolute, squared)
            for some, limit, absolute in shapes
            for j in some
        ]
        each += [Columns(product(x), None, CLIP, False, squared) for product in self.products]
        return [Columns(np.broadcast_to(1.0, (len(x), 1))), *each]

    @property
    def pairs(self) -> tuple[Array, Array]:
        left, right = np.triu_indices(1 + len(self.lines) + 2 * len(self.bent) + len(self.products))
        return left[1:], right[1:]

    @property
    def covariates(self) -> Array:
        """(terms, 2): the covariates of each term. A term in one covariate has it twice."""
        leading = np.array(
            [_covariates(self.one_hot, product)[0] for product in self.products], int
        )
        first, second = np.r_[-1, self.lines, self.bent, self.bent, leading][np.array(self.pairs)]
        return np.column_stack([np.where(first < 0, second, first), second])

    def sums(self, x: Array, weights: Array, squared: bool = False) -> Array:
        return column_products(self.factors(x, squared), weights)[self.pairs]

    def values(self, x: Array, factor: Array) -> Array:
        """Return the terms times an (n,) factor, (n, terms)."""
        shapes, (left, right) = column_values(self.factors(x)), self.pairs
        return (shapes[left] * (shapes * factor)[right]).T


@dataclass(frozen=True)
class _Refinements:
    """The nuisance scores of one side of a term: changes in its curve, and in its direction."""

    direction: Array
    place: Curve  # along the index: the piece's number from 0, plus the fraction of it passed
    slope: Curve
    turns: Array  # the covariates toward which the direction may turn
    other: Term | None  # a product's other side

    @classmethod
    def of(cls, side: Term, other: Term | None, sample: Trial, turns: Array) -> "_Refinements":
        knots = np.quantile(index_of(sample.x, side.direction), np.linspace(0, 1, _PIECES + 1))
        knots = knots[np.diff(knots, prepend=-np.inf) > ROUNDING]
        place = Curve(knots, np.arange(len(knots))[:, None])
        turns = np.union1d(turns, np.flatnonzero(sample.one_hot.weights(side.direction)))
        turns = turns[_is_common(sample, turns)]  # A rare covariate would overfit its few rows.
        return cls(side.direction, place, side.curve.slope(), turns, other)

    def _instrument(self, trial: Trial, rows: slice = slice(None)) -> Array:
        """Return what the side's curves multiply."""
        d = trial.centred[rows]
        if self.other is None:
            return d
        d = d * self.other(trial.x[rows])
        return d if self.slope.values.shape[1] == trial.k else d.sum(axis=1, keepdims=True)

    def values(self, trial: Trial) -> Array:
        """Return the (refinements, n) columns."""
        place, d = self.place.along(trial.x, self.direction).T, self._instrument(trial)
        hats = np.maximum(1 - np.abs(place - self.place.values), 0)
        pull = row_dot(d, self.slope.along(trial.x, self.direction))
        return np.vstack(
            [*(d.T[:, None] * hats), trial.one_hot.expand(trial.x).T[self.turns] * pull]
        )

    def sums(self, trial: Trial, weighted: Array) -> Array:
        """Return (2, refinements): their products with (n,) values, and the turns' squares."""

        def part(rows: slice) -> tuple[Array]:
            x, d = trial.x[rows], self._instrument(trial, rows)
            signal = [Columns(d, weighted[rows])]
            pull = row_dot(d, self.slope.along(x, self.direction))
            pieces = at_knots(knot_moments(self.place.knots, x, self.direction, signal)).ravel()
            turns = [Columns(trial.one_hot.column(x, j)[:, None]) for j in self.turns]
            squares = np.diag(column_products(turns, pull * pull * trial.design.w[rows]))
            products = trial.one_hot.expand((pull * weighted[rows]) @ x)[self.turns]
            return (np.array([np.r_[pieces, products], np.r_[0 * pieces, squares]]),)

        return totals(map(part, row_blocks(trial.n)))[0]


_Sums = tuple[float, Array, list[tuple[float, Array, Array | None]]]


def _sums(
    trial: Trial,
    residual: Array,
    terms: _Products,
    refinements: list[_Refinements],
    contrasts: Array,
    sampled: bool,
) -> _Sums:
    """Return the residual sum of squares, the refinements' sums, and the terms' sums by contrast.

    The last are the scores and, if `sampled`, the terms' sums of squares: plain, and weighted by
    the squared residual.
    """
    weighted, each = residual * trial.design.w, []
    for contrast in contrasts:
        signal = row_dot(trial.centred, contrast)
        share, score = float(signal @ signal), terms.sums(trial.x, signal * weighted)
        signal *= signal
        signal *= trial.design.w
        squares = (
            terms.sums(trial.x, factor, squared=True) for factor in (signal, signal * residual**2)
        )
        each.append((share, score, np.array(list(squares)) if sampled else None))
    return (
        float(weighted @ residual),
        np.hstack(
            current_engine().map(lambda one: one.sums(trial, weighted), refinements, trial.n)
        ),
        each,
    )


def _statistics(
    rows: Rows, residual: Array, terms: _Products, refinements: list[_Refinements], sums: _Sums
) -> Iterator[tuple[float, Array, Array]]:
    """For each contrast, yield its share of K, the terms' z, and each unit's influence on them.

    A term that the refinements explain gets z = 0.
    """
    trial, sample = rows.held, rows.sample(SPECIFICATION_ROWS).held
    design, weights, times = sample.design, sample.design.w, rows.size / sample.n
    sampled_residual, contrasts = residual[rows.sampled(SPECIFICATION_ROWS)], arm_contrasts(trial)
    noise, (refined, turned), by_contrast = sums
    noise = noise / rows.size + trial.noise_floor
    nuisance = design.centre(np.vstack([refinement.values(sample) for refinement in refinements]).T)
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
        errors = simple_slopes(design, columns, sampled_residual, sizes)
        # A robust variance that rests on a few large residuals is as often too small as too large,
        # so it is not allowed below the model-based one.
        dispersion = np.maximum(
            errors.dispersion, least * design.inflation(columns, sampled_residual, weights)
        )
        t = (score - refined @ slopes) / np.sqrt((sizes + missing) * dispersion * times + TINY)
        z = ndtri(np.maximum(stdtr(errors.freedom, -np.abs(t)), TINY))
        yield share / rows.size, z * (sizes + missing > _EXPLAINED * raw), errors.terms()


def _standardised(term: Term, x: Array) -> Term:
    _, sizes, axes = np.linalg.svd(term(x), full_matrices=False)
    return term.times(axes[:1].T * np.sqrt(len(x)) / (sizes[0] + 1e-150))


def _left(block: Trial, residual: Array, found: EffectModel) -> Array:
    return block.design.centre(residual - row_dot(block.centred, found(block.x)))


def specification_test(training: Training, found: EffectModel) -> Future[Specification]:
    """`training` is all rows, and `found` the effect that was fitted to them."""
    rows, sample = training.rows, training.rows.sample(SPECIFICATION_ROWS).held
    residual = rows.by_row(_left, training.left(), found)
    one_hot = sample.one_hot
    fitted = np.array(
        [*dict.fromkeys(j for t in found.terms for j in _covariates(one_hot, t))], int
    )

    def test(lines: Array) -> Future[Specification]:
        if not len(lines):
            return Future.of(Specification(1.0, ()))
        products = [_standardised(term, sample.x) for term in found.terms if term.factor]
        bent = lines[sample.can_bend[lines]][:_BENT]
        terms = _Products(one_hot, lines, bent, products[:_PRODUCTS])
        # Only in a fit of one term was the index free to include any covariate.
        turns = lines if len(found.terms) == 1 else lines[:0]
        sides = (zip(t.sides, [t.factor, t.sides[0]], strict=False) for t in found.terms)
        refinements = [_Refinements.of(*pair, sample, turns) for pairs in sides for pair in pairs]
        given = terms, refinements, arm_contrasts(rows.held), sample is not rows.held
        sums = rows.reduce(_sums, residual, *given)
        each = sums.then(
            lambda total: list(_statistics(rows, residual.held, terms, refinements, total))
        )
        return each.then(partial(_verdict, rows.held, sample, terms, len(fitted)))

    return _likeliest(rows, fitted, residual).then(test)


def _verdict(
    trial: Trial,
    sample: Trial,
    terms: _Products,
    n_fitted: int,
    each: list[tuple[float, Array, Array]],
) -> Specification:
    lines = terms.lines
    squares = np.sum([share * z**2 for share, z, _ in each], axis=0)  # chi-squared on K
    if trial.p == 1 or not squares.any():
        return Specification(1.0, ())

    def together(covariates: Array) -> tuple[float, Array]:
        used = np.isin(terms.covariates, covariates).all(axis=1) & (squares > 0)
        errors = ((share, parts[:, used]) for share, _, parts in each)
        return sum_of_squares_pvalue(squares[used], trial.k, errors) if used.any() else 1.0, used

    # Bonferroni's correction also counts the line and the V of each covariate that was screened
    # out.
    tried = np.count_nonzero(squares) + 2 * (len(trial.one_hot) - len(lines))
    alone = np.minimum(1, tried * chdtrc(trial.k, squares))
    # The sample cannot estimate the correlations between the terms of rare covariates.
    common = lines[_is_common(sample, lines)]
    groups = [together(common[:count]) for count in {2, max(2, n_fitted)}]
    pvalue = join_pvalues([alone.min(), *(group for group, _ in groups)])
    # Report the terms that are significant alone, or else the strongest of the most significant
    # group.
    blamed = alone <= LEVEL
    if not blamed.any():
        blamed = min(groups, key=lambda group: group[0])[1]
        blamed = blamed & (squares >= squares.max(where=blamed, initial=0) / 2)
    worst = np.flatnonzero(blamed)[np.argsort(-squares[blamed], kind="stable")]
    missed = trial.one_hot.source[terms.covariates[worst].ravel()]
    return Specification(pvalue, tuple(dict.fromkeys(missed.tolist())))
