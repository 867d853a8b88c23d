"""What each term adds to the average effect, over a grid of its indexes."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of
from sitr._checks import check_level
from sitr._typing import Array
from sitr.estimators._access import on_its_backend
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._terms import MOST_SHOWN, EffectTerm, describe_terms, index_name, is_lone
from sitr.fitting._result import FitResult
from sitr.inference._reporting._curves import Band, effect_limits, index_grid
from sitr.rules._effect import Term
from sitr.trial.design._estimate import critical_value

_FEW = 6  # values of an index, up to which it is discrete


@dataclass(frozen=True)
class Grid:
    name: str
    values: Array  # in the user's units
    is_discrete: bool  # whether those are all the values that the index takes


@dataclass(frozen=True)
class TermCurve:
    term: EffectTerm
    x: Grid
    bands: list[Band]  # one for each comparison


@dataclass(frozen=True)
class TermSurface:
    """A product, in the comparison in which it varies most."""

    term: EffectTerm
    x: Grid
    y: Grid
    values: Array  # (y, x)
    comparison: str | None  # None where there is only one


def _grid(fitted: FitResult, side: Term) -> tuple[Array, Grid]:
    """Return points along a side's index: standardised, and for the user."""
    index = index_of(fitted.sample.x, side.direction)
    points, counts = np.unique(index.round(9), return_counts=True)
    if len(points) > _FEW:
        points = index_grid(index)
    elif len(points) == 3 and abs(points[1] - index.mean()) < 1e-6:  # 0, 1 and their imputed mean
        points = points[[0, 2]] if counts[1] < counts.max() else points
    values = fitted.units_of(side.direction).to_user(points)
    if is_lone(fitted, side.direction) and len(side.covariates) > 1:
        values = (values - values.min()) / np.ptp(values)  # of a level that has no encoded column
    return points, Grid(index_name(fitted, side.direction), values, len(points) <= _FEW)


def _limits(fitted: FitResult, j: int, points: Array, contrast: Array, level: float) -> Array:
    """Return a term's values and their limits, (3, m), for patients typical of those points."""
    term, contrasts = fitted.terms[j], np.tile(contrast, (len(points), 1))
    if fitted.has_index:
        effect = effect_limits(fitted, fitted.index.units.to_user(points), contrasts, level)
        return effect - fitted.effect.average @ contrast
    x = np.outer(points, fitted.held.correlation @ term.direction)
    se = np.sqrt(np.maximum(fitted.fit.combined.term_variance(j, x, contrasts[:, None])[:, 0], 0))
    return term.curve(points) @ contrast + np.outer([0, -1, 1], critical_value(np.inf, level) * se)


def _curve(fitted: FitResult, j: int, described: EffectTerm, level: float) -> TermCurve:
    basis, (points, grid) = fitted.study.basis, _grid(fitted, fitted.terms[j])
    bands = [
        Band(name, grid.values, *_limits(fitted, j, points, contrast, level))
        for name, contrast in zip(basis.comparisons(), basis.contrasts()[1], strict=True)
    ]
    return TermCurve(described, grid, bands)


def _surface(fitted: FitResult, term: Term, described: EffectTerm) -> TermSurface:
    (left, right), basis = term.sides, fitted.study.basis
    (across, x), (up, y) = _grid(fitted, left), _grid(fitted, right)
    values = (right.curve(up)[:, None] * left.curve(across) - term.offset) @ basis.contrasts()[1].T
    largest, names = np.argmax(values.var(axis=(0, 1))), basis.comparisons()
    comparison = names[largest] if len(names) > 1 else None
    return TermSurface(described, x, y, values[:, :, largest], comparison)


@on_its_backend
def term_shapes(model: EffectEstimator, level: float) -> list[TermCurve | TermSurface]:
    fitted, level = fitted_state(model), check_level(level)
    return [
        _surface(fitted, term, described) if term.factor else _curve(fitted, j, described, level)
        for j, (term, described) in enumerate(
            zip(fitted.terms[:MOST_SHOWN], describe_terms(fitted), strict=False)
        )
    ]
