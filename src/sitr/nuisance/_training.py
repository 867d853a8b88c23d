"""What a learner is given: rows of a trial, their weights, and their residuals."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem
from typing import Any, Self, TypeVar

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._blocks import columns_at_once, totals
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._aipw import AIPW, BlockScores
from sitr.nuisance._interactions import arm_contrasts, interactions
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import column_products
from sitr.trial._one_hot import OneHot
from sitr.trial._trial import Trial

_T = TypeVar("_T")


@dataclass(frozen=True)
class Training:
    """W training sets, such as folds or bootstrap draws, which are fitted side by side."""

    rows: Rows
    uncentred: ByRow[Array]  # (W or 1, n): the outcome less the baseline
    residuals: ByRow[Array]  # the same, less each stratum's mean residual
    weights: ByRow[Array]  # (W, n): 0 for a row that is left out
    inflation: Array  # (W, L): the design effect on the variance of each covariate's interaction
    prognostic: Array | None = None  # (W, L) bool: the covariates that the baseline uses
    signal: Array | None = None  # (n,): D times the effect found so far, if there are strata
    noise: float = np.inf  # the residual variance under that effect
    thorough: bool = True  # whether the fit's bias may matter, beside that variance
    encoded: bool = False  # whether its L covariates are the encoded columns, with reference levels

    @classmethod
    def of(
        cls,
        rows: Rows,
        uncentred: ByRow[Array],
        weights: ByRow[Array],
        prognostic: Array | None = None,
    ) -> Self:
        """Prepare (W, n) residuals, before any effect has been estimated."""
        trial, design, one_hot = rows.held, rows.held.design, rows.held.one_hot
        residuals, inflation = uncentred, np.ones((len(weights.held), len(one_hot)))
        if design.units is not None or design.weights is not None or design.strata is not None:
            residuals = uncentred if design.strata is None else ByRow(uncentred.held.copy())
            # Any arm's contrast will do. The first row's does not depend on the arms' labels.
            contrast = arm_contrasts(trial)[trial.arm[0] * (trial.k > 1)] @ trial.centred.T
            x, width = one_hot.expand(trial.x), columns_at_once(trial.n)
            for residual, w, factors in zip(residuals.held, weights.held, inflation, strict=True):
                constant = adjust_block(trial, residual, w)
                noise = constant.residual().held
                if design.strata is not None:
                    residual[:] = trial.centred @ constant.average + noise
                for some in (
                    slice(start, start + width) for start in range(0, len(one_hot), width)
                ):
                    factors[some] = design.inflation(x[:, some] * contrast[:, None], noise, w)
        return cls(rows, uncentred, residuals, weights, inflation, prognostic)

    @classmethod
    def of_folds(cls, rows: Rows, uncentred: ByRow[Array], prognostic: Array | None = None) -> Self:
        """Prepare a training set without each fold, from (folds, n) residuals."""
        weights = rows.by_row(_outside_folds, rows.fold, rows.folds.count)
        return cls.of(rows, uncentred, weights, prognostic)

    @classmethod
    def of_all_rows(
        cls, rows: Rows, residual: ByRow[Array], prognostic: Array | None = None
    ) -> Self:
        """`prognostic` marks the covariates that each fold's baseline used."""
        used = None if prognostic is None else prognostic.max(axis=0)[None]
        return cls.of(rows, _as_one_set(rows, residual), _as_one_set(rows, rows.weights), used)

    @classmethod
    def plain(cls, rows: Rows, residual: ByRow[Array]) -> Self:
        """Return all rows, for a learner that allows for the design by itself."""
        residuals, weights = _as_one_set(rows, residual), _as_one_set(rows, rows.weights)
        return cls(rows, residuals, residuals, weights, np.ones((1, len(rows.held.one_hot))))

    @classmethod
    def given(
        cls, rows: Rows, uncentred: ByRow[Array], effect: Array, precision: ByRow[Array] | None
    ) -> Self:
        """Prepare all rows, given an estimate of the held rows' (n, K) effect."""
        trial = rows.held
        sample, some = rows.sample(VARIANCE_ROWS).held, rows.sampled(VARIANCE_ROWS)
        weights = (
            rows.weights if precision is None else rows.apply(np.multiply, rows.weights, precision)
        )
        signal, w = row_dot(trial.centred, effect), weights.held
        noise = trial.design.centre(uncentred.held - signal, w)
        variance = float(np.einsum("n,n,n", w, noise, noise) / w.sum()) + trial.noise_floor
        each = interactions(Rows(sample), ByRow(noise[some]), ByRow(w[some])).result()
        dispersion = np.sum([share * slopes.dispersion for share, slopes in each], axis=0) / trial.k
        # The sample says nothing of a rare level that it lacks, so that has a design effect of 1.
        inflation = np.where(dispersion > 0, dispersion / variance + 1e-9, 1)[None]
        residuals = _as_one_set(rows, uncentred)
        given = cls(
            rows, residuals, residuals, _as_one_set(rows, weights), inflation, noise=variance
        )
        if trial.design.strata is None:
            return given
        return replace(given, residuals=ByRow((signal + noise)[None]), signal=signal)

    @property
    def held(self) -> Trial:
        return self.rows.held

    @cached_property
    def one_hot(self) -> OneHot:
        return OneHot.of(self.held.p) if self.encoded else self.held.one_hot

    def as_encoded(self) -> Self:
        """Return this training set for a fit that selects nothing, and so needs full rank."""
        if self.one_hot.is_encoded:
            return self
        columns = self.one_hot.positions[: self.held.p]
        prognostic = None if self.prognostic is None else self.prognostic[:, columns]
        return replace(
            self, inflation=self.inflation[:, columns], prognostic=prognostic, encoded=True
        )

    def __len__(self) -> int:
        return len(self.weights.held)

    @cached_property
    def totals(self) -> Array:
        """(W,): each set's weight."""
        return self.weights.held.sum(axis=1)

    @cached_property
    def squares(self) -> Array:
        """(W,): each set's weighted sum of squared residuals."""
        return row_dot(self.weights.held, self.residuals.held**2)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """Sums that took a pass to make, and will be needed again."""
        return {}

    def remember(self, key: Hashable, sums: Callable[[], _T]) -> _T:
        if key not in self.kept:
            self.kept[key] = sums()
        return self.kept[key]

    def residual(self, which: int = 0) -> ByRow[Array]:
        return _set(self.rows, self.residuals, which % len(self.residuals.held))

    def left(self) -> ByRow[Array]:
        """Return the first set's outcomes less the baseline, still with the strata's means."""
        return _set(self.rows, self.uncentred, 0)

    def weight(self, which: int = 0) -> ByRow[Array]:
        return _set(self.rows, self.weights, which)

    def scores(self, effect: EffectModel) -> AIPW:
        """Return all rows' AIPW scores, using an effect that was fitted to those rows."""
        return AIPW.of(self.rows, self.left(), self.rows.at(effect))

    def centre(self, effect: EffectModel, which: int = 0) -> EffectModel:
        """Return the effect with the AIPW estimate as its average, and its variation centred."""
        residual, weights = self.uncentred.held[which], self.weights.held[which]
        scores, drift, mass = _score_sums(self.held, effect, residual, weights)
        # Terms were centred on a sample.
        terms = [term.less(drift / mass) for term in effect.terms[:1]]
        return EffectModel(scores / mass, (*terms, *effect.terms[1:]))

    def sample(self, size: int) -> Self:
        if isinstance(some := self.rows.sampled(size), slice):
            return self
        residuals, weights = (
            ByRow(np.take(each.held, some, axis=1)) for each in (self.residuals, self.weights)
        )
        signal = None if self.signal is None else self.signal[some]
        return replace(
            self, rows=self.rows.sample(size), residuals=residuals, weights=weights, signal=signal
        )

    def undiluted(self) -> Self:
        """Return this training set for a fit that cannot itself centre within strata.

        Centring absorbs part of the fit's error in each stratum: half, in a pair. This scales the
        residuals back up for that attenuation.
        """
        trial = self.held
        if self.signal is None:
            return self
        # An error in the effect that all of a stratum's patients share is not attenuated.
        varying = _less_class_averages(trial, self.signal)
        kept = trial.design.attenuation(varying)
        inflation = self.inflation * np.average(kept, weights=trial.design.w * varying**2 + TINY)
        del varying  # It would add to a large trial's peak of memory.
        diluted = _less_class_averages(trial, self.residuals.held[0] - self.signal)
        residuals = ByRow(self.residuals.held + diluted * (1 / kept - 1))
        return replace(self, residuals=residuals, inflation=inflation, signal=None)

    def unweighted(self) -> Self:
        """Return this training set without its precision weights."""
        plain = _as_one_set(self.rows, self.rows.weights)
        if np.array_equal(self.weights.held, plain.held):
            return self
        return self.remember("unweighted", lambda: replace(self, weights=plain))

    def reweighted(self, multipliers: Array | None) -> Self:
        """Return a training set for each row of any (W, n) multipliers of this one's weights."""
        if multipliers is None:
            return self
        weights = np.ascontiguousarray(multipliers * self.weights.held)
        return replace(self, weights=ByRow(weights), inflation=self.inflation[[0] * len(weights)])


def _less_class_averages(trial: Trial, values: Array) -> Array:
    """Return (n,) values less their regression on D, within each class of strata of like size."""
    kind, left = trial.design.size_class, values.copy()
    for rows in (kind == each for each in range(kind.max() + 1)):
        sums = column_products(
            [Columns(trial.centred), Columns(left[:, None])], trial.design.w * rows
        )
        left -= trial.centred @ np.linalg.lstsq(sums[:-1, :-1], sums[-1, :-1], 1e-12)[0] * rows
    return left


def _set(rows: Rows, values: ByRow[Array], which: int) -> ByRow[Array]:
    return rows.apply(getitem, values, which)


def _as_one_set(rows: Rows, values: ByRow[Array]) -> ByRow[Array]:
    return rows.apply(getitem, values, np.newaxis)


def _outside_folds(block: Trial, fold: Array, count: int) -> Array:
    return (fold != np.arange(count)[:, None]) * block.design.w


def _score_sums(block: Trial, effect: EffectModel, residual: Array, weights: Array) -> list[Array]:
    """Return one training set's sums of the AIPW scores, of the variation, and of the weights."""
    variation, parts = effect.variation(block.x), []
    for at in block.design.blocks(1):
        design, w = block.design.block(at), block.design.w[at] * (weights[at] > 0)
        fitted = variation[at] + effect.average
        scores = BlockScores.of(design, block.centred[at], residual[at], fitted, w)
        parts.append((w @ scores.values, w @ variation[at], w.sum()))
    return totals(parts)
