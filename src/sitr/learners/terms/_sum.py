"""The posterior of a sum of curves. Each pass corrects what the tables of the last one left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners.terms._axis import Axis, KnotProducts
from sitr.learners.terms._prior import SharedPrior
from sitr.learners.terms._propagation import Posterior, propagate
from sitr.learners.terms._tables import Residuals, Tables
from sitr.rules._effect import Curve, EffectModel, Term

_PASSES, _SETTLED = 8, 0.3  # the most; and a change in the fit, in standard errors, that ends them
PASSES = []

@dataclass(frozen=True)
class Sum:
    tables: Tables
    axes: Sequence[Axis]
    curves: list[Array]  # (m, K), on the instrument
    units: Array  # (J,): of each axis's posterior, in the outcome's units
    posterior: Posterior
    effect: EffectModel  # on D, with a term for each axis
    residuals: Residuals
    log_evidence: float  # against a constant effect


def constant(tables: Tables) -> tuple[EffectModel, Residuals]:
    effect = EffectModel(np.zeros(tables.rows.held.k), ())
    effect = EffectModel(tables.residuals(effect, ()).shift, ())
    return effect, tables.residuals(effect, ())


def fit_sum(tables: Tables, axes: Sequence[Axis], prior: SharedPrior, coupling: Array) -> Sum:
    effect, plain = constant(tables)
    left, sites = tables.residuals(effect, axes), None
    curves = [np.zeros_like(score) for score in left.scores]
    for _ in range(_PASSES):
        kept, inflation = tables.design_effects(axes, left.values)
        noise = np.sqrt(left.noise / kept)
        meats = [KnotProducts.of(meat / (left.noise * share)) for meat, share in zip(left.meats, kept)]
        robust = [meat.squares(axis.components[:, :1])[0] for axis, meat in zip(axes, meats)]
        squared_weights = tables.weights.held @ tables.weights.held / tables.total
        errors = np.sqrt(np.maximum(robust, np.maximum(inflation, 0)) + 1e-9)
        meats = [KnotProducts(meat.diagonal / e**2, meat.next / e**2) for meat, e in zip(meats, errors)]
        scores = [score / (share * sd) for score, share, sd in zip(left.scores, kept, noise)]
        current = [curve / sd for curve, sd in zip(curves, noise)]
        posterior = propagate(axes, scores, meats, current, coupling, errors, prior, sites)
        sites, units = posterior.sites, noise * errors
        new = [unit * found.at_knots(j) for unit, (found, j) in zip(units, posterior.curves)]
        moved = sum(axis.information.squares(a - b).sum() for axis, a, b in zip(axes, new, curves))
        curves = new
        terms = (Term(axis.direction, Curve(axis.knots, curve @ tables.whiten)) for axis, curve in zip(axes, curves))
        effect = EffectModel(effect.average + left.shift, tuple(terms))
        left = tables.residuals(effect, axes)
        if moved < _SETTLED**2 * left.noise:
            break
    PASSES.append(_ + 1)
    sizes = [axis.information.squares(curve).sum() + TINY for axis, curve in zip(axes, curves)]
    gain = tables.freedom / 2 * np.log(plain.noise / left.noise) / np.average(errors**2, weights=sizes)
    return Sum(tables, axes, curves, units, posterior, effect, left, gain - posterior.cost)
