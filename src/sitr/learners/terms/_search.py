"""The search for sums: first the covariates and baseline risk, then products and indexes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import OVERWHELMING, ramp
from sitr.learners.terms._axis import Axes
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._first import First
from sitr.learners.terms._indexes import Indexes, fit_indexes
from sitr.learners.terms._prior import NO_TERM
from sitr.learners.terms._products import Pairs, Product
from sitr.learners.terms._stairs import with_staircases
from sitr.learners.terms._starts import is_new, likeliest_start
from sitr.learners.terms._sum import Sum, fit_sum
from sitr.learners.terms._tables import Tables

_AN_INDEX = 0.3  # the prior odds of each further index
_STARTS = 4  # the most directions from which an index is started
_ROUNDS, _PAIRS = 2, 3  # rounds of adding products, and the most products in each
# Occam's window: log odds against the simpler sums, between which a sum with an index goes from
# dropped to kept.
_WINDOW = (-2.0, 1.0)
_REACH = 10.0  # log odds by which a sum may trail the best, and still be extended
# Shares of an index's variance that are estimation error, between which its sum goes from kept to
# dropped.
_ERROR_SHARES = (
    0.5,
    0.8,
)  # shares of an index's variance that are error, between which it fades out
_MINOR = 0.15  # of an index's largest weight: a smaller one is likely to be noise


@dataclass(frozen=True)
class Model:
    """A sum's axes are the covariates, any risk, the indexes, and then the products."""

    fit: Sum
    weights: Array  # (J, L): of each axis that is not a product
    # (L, L) each: of the last rows of `weights`, which were estimated
    covariances: tuple[Array, ...]
    indexes: Indexes | None = None
    products: tuple[Product, ...] = ()
    missed: float = 0.0  # see `Pairs.missed`
    # The log evidence that its products gain from selection. Only a single-index fit discounts it.
    selected: float = 0.0
    share: float = 1.0  # the factor on its odds from Occam's window (Madigan and Raftery, 1994)

    @classmethod
    def of_indexes(cls, indexes: Indexes, share: float = 1.0) -> "Model":
        return cls(indexes.fit, indexes.weights, tuple(indexes.covariances), indexes, share=share)

    @property
    def index_weights(self) -> Array:
        return self.weights[:0] if self.indexes is None else self.indexes.weights

    @cached_property
    def log_odds(self) -> float:
        """Against a constant effect."""
        cost = 0.0 if self.indexes is None else index_cost(self.indexes)
        return float(self.fit.log_evidence - cost - self.selected + np.log(self.share))


def index_cost(indexes: Indexes) -> float:
    """Return the penalty on the log evidence, from Occam's factor and the indexes' prior odds."""
    return float(indexes.cost - len(indexes.weights) * np.log(_AN_INDEX))


@dataclass(frozen=True)
class Scope:
    """What a search looks for: the most products, and the most starts for an index."""

    products: int = _ROUNDS * _PAIRS
    starts: int = _STARTS
    errors: bool = True  # whether `Model.missed` must be up to date, as intervals need


EVERYTHING = Scope()


def _with_products(model: Model, covariates: Covariates, scope: Scope) -> Model:
    fit, products = model.fit, model.products
    allowed = fit.tables.instrument.design.searchable
    pairs = Pairs.of(fit, columns := (model.weights != 0) @ covariates.membership)
    for later in reversed(range(-(-scope.products // _PAIRS) * bool(allowed))):
        if not (new := pairs.likeliest(products, min(scope.products + 1, _PAIRS))):
            break
        shares = allowed * np.array([each.share for each in new])
        fit, products = fit.with_more([each.axis for each in new], shares), (*products, *new)
        is_last = not later or fit.probabilities[-len(new) :].max() < 0.5
        if not is_last or scope.errors or covariates.one_index:
            pairs = Pairs.of(fit, columns)
        if is_last:
            break
    gain = fit.log_evidence - model.fit.log_evidence
    selected = covariates.one_index * max(0.0, min(gain, pairs.against()))
    return replace(model, fit=fit, products=products, missed=pairs.missed(), selected=selected)


def _completed(model: Model, covariates: Covariates, scope: Scope) -> Model:
    """Return the model with any products and staircases added."""
    fit = (model := _with_products(model, covariates, scope) if scope.products else model).fit
    axes = [with_staircases(fit, j) for j in range(len(fit.axes))]
    if any(new is not old for new, old in zip(axes, fit.axes, strict=True)):
        fit = fit.again(Axes(axes), fit.prior, fit.curves, fit.posterior)
    return replace(model, fit=fit)


def _within(model: Model, weights: Array) -> Array:
    """Mark the plain terms whose main covariates are all among those of one of (I, L) indexes."""

    def main(each: Array) -> Array:
        return np.abs(each) > _MINOR * np.abs(each).max(axis=1, keepdims=True)

    return (main(model.weights) @ ~main(weights).T == 0).any(axis=1)


def _beside(first: Model, last: Model, weights: Array) -> Array:
    """Return the first sum's curves as `last` has them, with 0 for those `_within` the indexes."""
    axes = first.fit.axes
    return last.fit.curves[: axes.n_knots] * ~_within(first, weights)[axes.owner, None]


def _with_fitted_indexes(
    first: Model, others: Array, covariates: Covariates, weights: Array
) -> Model | None:
    """Fit indexes to the residual of the `others` curves, and add them to the first sum.

    Return None if an index adds nothing to simpler terms.
    """
    tables, axes = first.fit.tables, first.fit.axes
    left = tables.instrument.subtract(tables.response, axes.each, others, 0 * tables.average)
    left_tables = replace(Tables.of(tables.instrument, left), inflation=tables.inflation)
    indexes = fit_indexes(left_tables, covariates, weights)
    if not covariates.distinct(indexes.weights).all():
        return None
    sure, curves = np.full(len(weights), np.inf), np.concatenate([others, indexes.fit.curves])
    fit = first.fit.with_more(list(indexes.fit.axes), sure, curves)
    covariances = (*first.covariances, *indexes.covariances)
    return Model(fit, np.vstack([first.weights, indexes.weights]), covariances, indexes)


def _with_index(first: Model, last: Model, covariates: Covariates, start: Array) -> Model | None:
    """Return the sum with one more index than `last`, started from `start`.

    A curve in one covariate may absorb part of the index's effect, and so bias its direction. If
    the other curves change much once the index is in, the index is refitted.
    """
    weights = np.vstack([last.index_weights, start])
    before = _beside(first, last, weights)
    if (model := _with_fitted_indexes(first, before, covariates, weights)) is None:
        return None
    after = _beside(first, model, model.index_weights)
    moved = first.fit.axes.squares(after - before) / model.fit.units[: len(first.weights)] ** 2
    if moved.sum() < 2 * OVERWHELMING[0] or model.log_odds < last.log_odds:
        return model
    again = _with_fitted_indexes(first, after, covariates, model.index_weights)
    return again if again and again.log_odds > model.log_odds else model


def _covariate_sizes(model: Model) -> Array:
    """Return (L,): the squared size of the terms that use each covariate, in standard errors."""
    sizes = model.fit.sizes[: len(model.weights)].copy()
    for product, size in zip(model.products, model.fit.sizes[len(sizes) :], strict=True):
        sizes[list(product.sides)] += size
    return sizes @ model.weights**2


def _indexed(
    first: Model, plain: Model, covariates: Covariates, hint: Array, starts: int
) -> list[Model]:
    """Return sums with one index, and with more, from each start in turn."""
    last, found, tried = first, list[Model](), list[Array]()

    def weights(count: int) -> list[Array]:
        return [each.index_weights for each in found if len(each.index_weights) == count]

    def add(model: Model | None) -> Model | None:
        if model is None:
            return None
        new_weights = model.index_weights
        if any(
            not is_new(new_weights, list(old), covariates).any()
            for old in weights(len(new_weights))
        ):
            return None
        found.append(model)
        return model

    for _ in range(1 if covariates.one_index else starts):
        merit = _covariate_sizes(plain if last is first else last)
        if (start := likeliest_start(last.fit, covariates, merit, tried)) is None:
            break
        tried.append(start)
        # Two indexes may be supported only together, so a sum that narrowly lost is extended too.
        new = add(_with_index(first, last, covariates, start))
        if new and new.log_odds > _best(first, *found) - _REACH:
            last = new
    if is_new(hint, weights(1), covariates):
        add(_with_index(first, first, covariates, hint))
    return sorted(found, key=lambda model: len(model.index_weights))


def _definite(model: Model, covariates: Covariates) -> float:
    """Return, from 0 to 1, how far its indexes are well estimated, and unlike any one column.

    A direction that is mostly error is one of many that fit as well, and whose curves would cancel
    in the average.
    """
    covariances = model.covariances[-len(model.index_weights) :]
    errors = np.einsum("ilm,lm->i", covariances, covariates.correlation)
    return float(
        np.prod(covariates.apart(model.index_weights) * (1 - ramp(errors, *_ERROR_SHARES)))
    )


def _best(*models: Model) -> float:
    return max(model.log_odds for model in models)


def search(start: First, hint: Array, scope: Scope) -> list[Model]:
    """`hint` has the weights of an index that is worth trying. The first sum has no index."""
    tables, covariates = start.tables, start.covariates
    fit = fit_sum(tables, start.axes, start.prior, coupling=start.coupling)
    first, allowed = Model(fit.as_standard(), *start.weights), tables.instrument.design.searchable
    models = [plain := _completed(first, covariates, scope)]
    if not (allowed and scope.starts):
        return models
    indexed = _indexed(first, plain, covariates, hint, scope.starts)
    bar = max(_best(first, *indexed) - _REACH, first.log_odds + _WINDOW[0])
    for model in (_completed(each, covariates, scope) for each in indexed if each.log_odds > bar):
        simpler = _best(*(each for each in models if len(each.weights) < len(model.weights)))
        share = ramp(model.log_odds - simpler, *_WINDOW)
        if share := float(share * _definite(model, covariates) * allowed):
            models.append(replace(model, share=share))
    # Where the effect is far larger than the noise, terms that overlap an index converge slowly to
    # 0. So the index is also tried alone.
    if _best(*models) > OVERWHELMING[1] and covariates.distinct(hint):
        alone = Model.of_indexes(fit_indexes(first.fit.tables, covariates, hint[None]), NO_TERM)
        models += [alone] if alone.log_odds > _best(*models) else []
    return models
