"""The sums that are weighed: of single covariates and baseline risk, and those with indexes too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._axis import Axis
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._indexes import Indexes, fit_indexes
from sitr.learners.terms._prior import SharedPrior
from sitr.learners.terms._products import Pairs, Product
from sitr.learners.terms._risk import Risk
from sitr.learners.terms._shapes import Shapes
from sitr.learners.terms._stairs import with_stairs
from sitr.learners.terms._starts import is_new, likeliest_start
from sitr.learners.terms._sum import Sum, fit_sum
from sitr.learners.terms._tables import Tables

_PROGNOSTIC = 0.7  # of the covariates' prior: it goes to them as they predict the outcome
_RISK = 0.3  # of the whole prior
_AN_INDEX = 0.3  # the prior odds of each further index
_CURVES = 32  # covariates that may bend. Any others show the least sign of it, and are lines.
_STARTS = 4  # for indexes
_ROUNDS = 2  # of adding products
_WINDOW = (-1.0, 2.0)  # log odds over the simpler sums, between which one with an index fades in
_REACH = 10.0  # log odds by which a sum may trail the best, and still be built on
_MINOR = 0.15  # of an index's largest weight: a smaller one is likely to be noise


@dataclass(frozen=True)
class Model:
    """A sum's axes are the covariates, any risk, the indexes, and then the products."""

    fit: Sum
    weights: Array  # (J, L): of each axis that is no product
    indexes: Indexes | None = None
    products: tuple[Product, ...] = ()
    missed: float = 0.0  # see `Pairs.missed`
    share: float = (
        1.0  # of its odds that count: Madigan and Raftery's (1994) window, with a soft edge
    )

    @property
    def index_weights(self) -> Array:
        return self.weights[:0] if self.indexes is None else self.indexes.weights

    @property
    def log_odds(self) -> float:
        """Against a constant effect."""
        cost = 0.0 if self.indexes is None else index_cost(self.indexes)
        return float(self.fit.log_evidence - cost + np.log(self.share))


def index_cost(indexes: Indexes) -> float:
    return float(indexes.cost - len(indexes.weights) * np.log(_AN_INDEX))


def covariate_axes(tables: Tables, covariates: Covariates) -> list[Axis]:
    directions = list(covariates.directions)
    shapes = list(map(tables.shapes, directions))

    def straight(among: Array) -> list[Shapes]:
        return [
            Shapes.line(each.knots[[0, -1]]) if line else each
            for each, line in zip(shapes, among, strict=True)
        ]

    axes = tables.axes(directions, straight(~covariates.can_bend))
    if covariates.can_bend.sum() <= _CURVES:
        return axes
    scores = tables.residuals(tables.constant_effect, axes).scores
    merit = np.array(
        [np.sum((axis.shared.T @ each) ** 2) for axis, each in zip(axes, scores, strict=True)]
    )
    bar = np.sort(merit[covariates.can_bend])[-_CURVES]
    return tables.axes(directions, straight(~covariates.can_bend | (merit < bar)))


def _first(tables: Tables, covariates: Covariates, risk: Risk | None) -> Model:
    axes, weights = covariate_axes(tables, covariates), np.eye(len(covariates.columns))
    prior = SharedPrior(covariates.even_shares, covariates.columns)
    if risk is not None:
        strengths, prognostic = (
            np.abs(risk.weights) / np.abs(risk.weights).sum(),
            _PROGNOSTIC * risk.shown,
        )
        own = _RISK * risk.shown * float(covariates.apart(risk.weights))
        prior = replace(
            prior, shares=(1 - own) * ((1 - prognostic) * prior.shares + prognostic * strengths)
        )
        if own:
            (axis,) = tables.axes([risk.mean.direction])
            axes.append(axis.including(risk.mean.curve(axis.knots), np.array([_RISK])))
            prior, weights = prior.with_more(np.array([own])), np.vstack([weights, risk.weights])
    return Model(fit_sum(tables, axes, prior), weights)


def _completed(model: Model, covariates: Covariates) -> Model:
    """Return it with any products and staircases."""
    fit, products = model.fit, model.products
    columns = (model.weights != 0) @ np.eye(covariates.columns.max() + 1)[covariates.columns]
    for _ in range(_ROUNDS):
        new = (pairs := Pairs.of(fit, columns)).likeliest(products)
        if not new:
            break
        prior = fit.prior.with_more(np.array([product.share for product in new]))
        fit = fit_sum(fit.tables, [*fit.axes, *(each.axis for each in new)], prior, fit.curves)
        products += tuple(new)
        if fit.probabilities[-len(new) :].max() < 0.5:
            break
    axes = [with_stairs(fit, j) for j in range(len(fit.axes))]
    if any(new is not old for new, old in zip(axes, fit.axes, strict=True)):
        fit = fit_sum(fit.tables, axes, fit.prior, fit.curves)
    return replace(model, fit=fit, products=products, missed=pairs.missed(products))


def _within(model: Model, weights: Array) -> Array:
    """Mark the plain terms whose main covariates are all among those of one of (I, L) indexes."""

    def main(each: Array) -> Array:
        return np.abs(each) > _MINOR * np.abs(each).max(axis=1, keepdims=True)

    return (main(model.weights) @ ~main(weights).T == 0).any(axis=1)


def _with_index(first: Model, last: Model, covariates: Covariates, start: Array) -> Model | None:
    """The indexes have first call on what their covariates explained."""
    tables, count, weights = (
        first.fit.tables,
        len(first.weights),
        np.vstack([last.index_weights, start]),
    )
    apart = ~_within(first, weights)
    others = [term for term, kept in zip(last.fit.effect.terms[:count], apart, strict=True) if kept]
    indexes = fit_indexes(tables.less(others), covariates, weights)
    if not (covariates.apart(indexes.weights) * covariates.is_graded(indexes.weights)).all():
        return None
    prior = first.fit.prior.with_more(np.full(len(weights), np.inf))
    curves = [curve * kept for curve, kept in zip(last.fit.curves[:count], apart, strict=True)]
    fit = fit_sum(tables, [*first.fit.axes, *indexes.fit.axes], prior, curves + indexes.fit.curves)
    return Model(fit, np.vstack([first.weights, indexes.weights]), indexes)


def _merit(model: Model) -> Array:
    """Return (L,): how much of a sum each covariate is in."""
    sizes = model.fit.sizes[: len(model.weights)].copy()
    for product, size in zip(model.products, model.fit.sizes[len(sizes) :], strict=True):
        sizes[list(product.sides)] += size
    return sizes @ model.weights**2


def search(
    tables: Tables, covariates: Covariates, risk: Risk | None, hints: Sequence[Array]
) -> list[Model]:
    """`hints` are the weights of indexes that are worth trying."""
    last = first = _first(tables, covariates, risk)
    plain, indexed, tried = _completed(first, covariates), list[Model](), list[Array]()

    def best() -> float:
        return max(model.log_odds for model in (first, *indexed))

    def is_known(model: Model) -> bool:
        alike = (
            old.index_weights
            for old in indexed
            if len(old.index_weights) == len(model.index_weights)
        )
        return any(not is_new(model.index_weights, list(old), covariates).any() for old in alike)

    while len(tried) < _STARTS:
        merit = _merit(plain if last is first else last)
        if (
            start := likeliest_start(last.fit, covariates, merit, last.fit.left.values.held, tried)
        ) is None:
            break
        tried.append(start)
        if (found := _with_index(first, last, covariates, start)) is not None and not is_known(
            found
        ):
            indexed.append(found)
            # Two indexes may pay only together, so a sum that has narrowly lost is built on too.
            last = found if found.log_odds > best() - _REACH else last
    for hint in hints:
        lone = [model.index_weights[0] for model in indexed if len(model.index_weights) == 1]
        if is_new(hint, lone, covariates) and (
            found := _with_index(first, first, covariates, hint)
        ):
            indexed += [] if is_known(found) else [found]
    models = [plain]
    for model in sorted(indexed, key=lambda each: len(each.index_weights)):
        if model.log_odds > max(best() - _REACH, first.log_odds + _WINDOW[0]):
            model = _completed(model, covariates)
            simpler = (each.log_odds for each in models if len(each.weights) < len(model.weights))
            share = (
                ramp(model.log_odds - max(simpler), *_WINDOW)
                * covariates.apart(model.index_weights).prod()
            )
            models += [replace(model, share=float(share))] * bool(share)
    return models
