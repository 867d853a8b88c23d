"""An effect's terms, in the user's columns and units."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import ROUNDING, TINY, index_of, row_dot
from sitr._document import number
from sitr._typing import Array
from sitr.estimators._design_checks import covariate_names
from sitr.fitting._result import FitResult
from sitr.rules._effect import Term

_ALIKE = 0.97  # of a curve's variance: what a line or a step must explain for it to be called one
_BLUR = 0.92  # of that, for a step, which is blurred by the uncertainty of its cut point
MOST_SHOWN = 12  # terms, in a summary or a plot
_NAMED, _FAINT = 4, 0.05  # covariates in an index's name, and a weight too small to be in it


@dataclass(frozen=True)
class EffectTerm:
    """One term of a `MultiIndexEffect`.

    Attributes
    ----------
    name : str
        Such as "step in age" or "product of dose and index(+age, -weight)". The "prognostic
        index" is the one that best predicts the outcome: baseline risk.
    kind : {"line", "step", "curve", "product"}
        The shape that it is closest to.
    covariates : list of str
        The columns of X that it uses.
    share : float
        Of the CATE's variance, by its covariance with the CATE. The shares sum to 1.
    chance : float
        Its posterior inclusion probability, by which it is shrunk. Where a text column's levels
        are partially pooled, it is the probability that they differ, and is the same for each.
    coef : list of dict
        For its one index, or a product's two, the coefficient of each encoded column.
    """

    name: str
    kind: str
    covariates: list[str]
    share: float
    chance: float
    coef: list[dict[str, float]]


def is_lone(fitted: FitResult, direction: Array) -> bool:
    """Whether an index is one covariate, or one level of a text column."""
    return np.count_nonzero(fitted.held.one_hot.weights(direction)) == 1


def signed_names(fitted: FitResult, direction: Array) -> list[str]:
    """Return an index's main columns, the largest first."""
    names, weights = covariate_names(fitted.study), fitted.held.one_hot.weights(direction)
    sizes = np.abs(weights)
    main = np.argsort(-sizes, kind="stable")[: min(_NAMED, np.sum(sizes > _FAINT * sizes.max()))]
    signed = [("+" if weights[j] > 0 else "-") + names[j] for j in main]
    return signed + ["..."] * int(np.count_nonzero(weights) > len(main))


def index_name(fitted: FitResult, direction: Array) -> str:
    signed = signed_names(fitted, direction)
    if len(signed) == 1:
        return signed[0][1:]
    return "prognostic index" if direction is fitted.fit.risk else f"index({', '.join(signed)})"


def named_sides(term: Term) -> list[Term]:
    """Return its one or two sides in the order of the columns, whichever was fitted first."""
    return sorted(term.sides, key=lambda side: int(side.covariates[0]))


def _shape(index: Array, values: Array) -> tuple[str, float]:
    """Name the shape that (n, K) values have along an index, and say where its best step is."""
    order = np.argsort(index)
    index, values, n = index[order], (values - values.mean(axis=0))[order], len(index)
    line, below = index - index.mean(), np.arange(1, n)
    steps = (values.cumsum(axis=0)[:-1] ** 2).sum(axis=1) * n / (below * (n - below))
    best, enough = np.argmax(steps * (np.diff(index) > 0)), _ALIKE * np.sum(values**2)
    straight = np.sum((line @ values) ** 2) / (line @ line + TINY)
    # With two values a line is a step. A blurred step is still one, so its bar is lower.
    sharp = steps[best] >= max(straight - TINY, _BLUR * enough) * (1 - 1e-9)
    kind = "step" if sharp else "line" if straight >= enough else "curve"
    return kind, float(index[best : best + 2].mean())


def kind_of(fitted: FitResult, term: Term) -> tuple[str, str]:
    """Return a term's kind, and its shape in words for the summary, such as "step up at 65"."""
    if term.factor is not None:
        return "product", "product"
    x, units = fitted.sample.x, fitted.units_of(term.direction)
    index, values = units.to_user(index_of(x, term.direction)), term(x)
    kind, place = _shape(index, values)
    values = values @ fitted.study.basis.contrasts()[1].T
    trends = {"up" if trend > 0 else "down" for trend in (index - index.mean()) @ values}
    way = f" {trends.pop()}" if len(trends) == 1 and kind != "curve" else ""
    has_place = kind == "step" and int(np.sum(np.diff(np.sort(index)) > ROUNDING * index.std())) > 1
    return kind, kind + way + f" at {number(place, index.std() / 3)}" * has_place


def variance_shares(fitted: FitResult) -> list[float]:
    """Return each term's share of the CATE's variance, by its covariance with the CATE."""
    trial = fitted.sample
    # On the outcome's scale, so that the choice of control changes no share.
    whole = fitted.effect.variation(trial.x) @ (trial.centred.T @ trial.centred)
    covariances = (trial.design.w @ row_dot(term(trial.x), whole) for term in fitted.terms)
    sizes = [max(0.0, float(covariance)) + TINY for covariance in covariances]
    return [float(size / sum(sizes)) for size in sizes]


def describe_terms(fitted: FitResult) -> list[EffectTerm]:
    encoding, described = fitted.study.covariates.encoding, []
    each = fitted.terms, variance_shares(fitted), fitted.fit.combined.probabilities
    for term, share, inclusion in zip(*each, strict=True):
        kind, sides = kind_of(fitted, term)[0], named_sides(term)
        names = " and ".join(index_name(fitted, side.direction) for side in sides)
        coefs = [fitted.units_of(side.direction).coef for side in sides]
        described.append(
            EffectTerm(
                f"{kind} {'of' if term.factor else 'in'} {names}",
                kind,
                encoding.sources_of(np.concatenate([side.covariates for side in sides])),
                share,
                inclusion,
                [
                    {encoding.names[j]: float(coef[j]) for j in np.flatnonzero(coef)}
                    for coef in coefs
                ],
            )
        )
    return described
