"""The effect along the index, or along the dose, with pointwise confidence bands."""

from dataclasses import dataclass

import numpy as np

from sitr._checks import check_level
from sitr._typing import Array
from sitr.estimators._access import index_state, on_its_backend
from sitr.estimators._estimator import EffectEstimator
from sitr.estimators._terms import signed_names
from sitr.fitting._result import FitResult
from sitr.inference._permutation import PermutationResult, curves_of
from sitr.trial._basis import Dose

_SHOWN = (0.005, 0.995)  # quantiles of an index, between which curves are given


@dataclass(frozen=True)
class Band:
    """A curve and its pointwise limits, each (m,)."""

    name: str
    x: Array
    estimate: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class IndexDistribution:
    covariates: list[str]  # the main ones, each with its sign
    counts: Array  # a histogram of the patients, over the range of the curves
    edges: Array
    lone: str | None  # the covariate, if the index has only one
    per_unit: float  # that covariate's coefficient, or else 1


@dataclass(frozen=True)
class BestDoses:
    index: Array
    dose: Array
    dose_range: tuple[float, float]


def index_grid(index: Array) -> Array:
    low, high = np.quantile(index, _SHOWN)
    return np.linspace(low, high, 200) if low < high else np.linspace(index.min(), index.max(), 200)


def index_distribution(model: EffectEstimator) -> IndexDistribution:
    fitted = index_state(model, "the index")
    low, high = index_grid(fitted.index.values)[[0, -1]]
    histogram = np.histogram(
        fitted.index.values, 40, (low, high), weights=fitted.held.design.weights
    )
    names = signed_names(fitted, fitted.index.direction)
    used, *others = np.flatnonzero(coef := fitted.policy.coef)
    lone = None if others else fitted.study.covariates.encoding.names[used]
    return IndexDistribution(names, *histogram, lone, 1.0 if others else float(coef[used]))


def effect_limits(fitted: FitResult, index: Array, contrasts: Array, level: float) -> Array:
    """Return (m, K) contrasts and their limits, (3, m), for patients typical of index values."""
    estimate = (fitted.policy.curve(index) * contrasts).sum(axis=1)
    if fitted.form == "constant":
        distinct, which = np.unique(contrasts, axis=0, return_inverse=True)
        means = [fitted.held_out.scores.mean(contrast[None]).result() for contrast in distinct]
        limits = np.hstack([mean.limits(level) for mean in means])[:, which.ravel()]
    else:
        x = np.outer(
            fitted.index.units.from_user(index), fitted.held.correlation @ fitted.index.direction
        )
        limits = np.array(
            fitted.uncertainty.limits(x.__getitem__, contrasts[:, None], estimate[:, None], level)
        )[:, :, 0]
    return fitted.policy.bounded(np.vstack([estimate, limits]))


@on_its_backend
def effect_bands(model: EffectEstimator, level: float) -> list[Band]:
    """Return each comparison along the index, on the user's scale."""
    fitted, level = index_state(model, "plot.effect_curve"), check_level(level)
    basis, grid, bands = fitted.study.basis, index_grid(fitted.index.values), []
    for name, contrast in zip(basis.comparisons(), basis.contrasts()[1], strict=True):
        limits = effect_limits(fitted, grid, np.tile(contrast, (len(grid), 1)), level)
        bands.append(Band(name, grid, *fitted.policy.shown(limits)))
    return bands


@on_its_backend
def null_envelopes(model: EffectEstimator, test: PermutationResult, level: float) -> list[Band]:
    """Return each comparison's unshrunk curve. The limits are its quantiles under no effect."""
    basis, level = index_state(model, "plot.permutation_envelope").study.basis, check_level(level)
    curves = curves_of(test, basis.contrasts()[1].T, (1 - level, level))
    return [
        Band(name, curves[0].knots, *(curve.values[:, j] for curve in curves))
        for j, name in enumerate(basis.comparisons())
    ]


def _dose_basis(fitted: FitResult) -> Dose:
    if not isinstance(fitted.study.basis, Dose):
        raise ValueError("this plot is for a dose: fit the model with dose_degree")
    return fitted.study.basis


@on_its_backend
def dose_response_bands(model: EffectEstimator, level: float) -> list[Band]:
    """Return the effect of each dose against dose 0, at low, middle and high index values."""
    fitted, level = index_state(model, "plot.dose_response"), check_level(level)
    basis, bands = _dose_basis(fitted), []
    doses = np.linspace(basis.low, basis.high, 100)
    ranks = [0.5] if fitted.form == "constant" else [0.1, 0.5, 0.9]
    for rank, index in zip(ranks, np.quantile(fitted.index.values, ranks), strict=True):
        name = "all patients" if len(ranks) == 1 else f"index at {100 * rank:.0f}th percentile"
        limits = effect_limits(fitted, np.full(len(doses), index), basis.expand(doses), level)
        bands.append(Band(name, doses, *limits))
    return bands


@on_its_backend
def best_doses(model: EffectEstimator) -> BestDoses:
    fitted = index_state(model, "plot.best_dose")
    basis, grid = _dose_basis(fitted), index_grid(fitted.index.values)
    return BestDoses(grid, fitted.policy.best_along(grid), (basis.low, basis.high))
