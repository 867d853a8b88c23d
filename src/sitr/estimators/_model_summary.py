"""The parts of a summary that show the model itself: its index, or its terms."""

import itertools

import numpy as np

from sitr._arrays import ROUNDING
from sitr._document import Section, Table, interval, listed, number, percent
from sitr.estimators._terms import (
    MOST_SHOWN,
    describe_terms,
    index_name,
    is_lone,
    kind_of,
    named_sides,
)
from sitr.fitting._result import FitResult
from sitr.trial._basis import Arms

_MAX_COEFFICIENTS = 25
_MAX_RUNS = 8  # stretches of the index, each with its arm, that are worth listing
DOSE_RANKS = (0.1, 0.3, 0.5, 0.7, 0.9)


def along_index(fitted: FitResult) -> Table | None:
    """Return the best treatment in each range of the index, unless there are too many ranges."""
    basis, (index, weights) = fitted.study.basis, fitted.index.distribution()
    spread, n = float(fitted.index.values.std()) / 3, fitted.rows.size
    best = fitted.policy.best_along(index)
    if not isinstance(basis, Arms):
        at = np.searchsorted(weights.cumsum() / n, DOSE_RANKS)
        rows = [
            [f"{100 * rank:.0f}th", number(index[i], spread), f"{best[i]:.3g}"]
            for rank, i in zip(DOSE_RANKS, at, strict=True)
        ]
        return Table(["percentile of index", "index", "best dose"], rows)
    starts = np.r_[0, np.flatnonzero(best[1:] != best[:-1]) + 1]
    if len(starts) > _MAX_RUNS:
        return None
    cuts = [number((index[i - 1] + index[i]) / 2, spread) for i in starts[1:]]
    between = [f"{low} to {high}" for low, high in itertools.pairwise(cuts)]
    ranges = [f"below {cuts[0]}", *between, f"above {cuts[-1]}"]
    rows = [
        [str(basis.labels[best[i]]), where, percent(share)]
        for i, where, share in zip(
            starts, ranges, np.add.reduceat(weights, starts) / n, strict=True
        )
    ]
    return Table(["best arm", "where the index is", "patients"], rows)


def coefficients(fitted: FitResult) -> Section:
    names, weights = fitted.study.covariates.encoding.names, fitted.index.weights
    ranked = np.argsort(-np.abs(weights), kind="stable")
    shown, dropped = ranked[weights[ranked] != 0], ranked[weights[ranked] == 0]
    rows, margin = [], fitted.index.coef_margin(0.95)
    for j in shown[:_MAX_COEFFICIENTS]:
        coef, se = fitted.index.units.coef[j], fitted.index.coef_se[j]
        # A lone weight is 1 by the scaling alone, and its standard error says nothing.
        fixed = j == fitted.settings.anchor or len(shown) == 1
        limits = interval(coef - margin[j], coef + margin[j], se)
        spread = ["fixed", ""] if fixed else [number(se, se), limits]
        rows.append([names[j], f"{weights[j]:.2f}", number(coef, None if fixed else se), *spread])
    blocks: list[str | Table] = [
        "This is the best direction found, but the rule does not use it. It is no evidence of "
        "a subgroup."
        if fitted.form == "constant"
        else "The index is the sum of coefficient times covariate. A weight is per SD.",
        Table(["covariate", "weight", "coefficient", "SE", "95% CI"], rows),
    ]
    blocks += ["The index is unconfirmed."] * fitted.is_unconfirmed
    if len(shown) > _MAX_COEFFICIENTS:
        home = "terms_" if fitted.by_terms else "coef_"
        blocks.append(f"{len(shown) - _MAX_COEFFICIENTS} smaller coefficients are in {home}.")
    if len(dropped):
        blocks.append(
            f"Not selected: {listed([names[j] for j in dropped])}. Standard errors do not allow "
            "for having picked the largest coefficients, so they are no test of a covariate."
        )
    return Section("The index", blocks)


def terms(fitted: FitResult) -> Section:
    title, contrasts = "The terms", fitted.study.basis.contrasts()[1]
    if not fitted.terms:
        return Section(title, ["There are none: the effect is the average."])
    described, rows = describe_terms(fitted)[:MOST_SHOWN], []
    for account, term in zip(described, fitted.terms, strict=False):
        names = " * ".join(index_name(fitted, side.direction) for side in named_sides(term))
        values = term(fitted.sample.x) @ contrasts.T
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        is_rare = np.ptp(ends, axis=0).max() <= ROUNDING * np.ptp(values)
        low, high = np.quantile(values, [0, 1] if is_rare else [0.025, 0.975])
        span = interval(low, high, (high - low) / 3)
        rows.append([names, kind_of(fitted, term)[1], span, percent(account.share)])
    header = ["term", "shape", "adds", "share"]
    what = "log ratio" if fitted.estimand.is_ratio else "effect"
    notes = [f"The {what} is its average plus these. A share is of the variation between patients."]
    notes += ["What a term adds is its range over all comparisons."] * (len(contrasts) > 1)
    if (more := len(fitted.terms) - MOST_SHOWN) > 0:
        notes.append(f"{more} smaller ones are in terms_.")
    notes += ["The terms are unconfirmed."] * fitted.is_unconfirmed
    if not fitted.has_index:
        header.append("probability")
        for row, inclusion in zip(rows, fitted.fit.combined.probabilities, strict=False):
            row.append(percent(min(inclusion, 0.999)))
        notes.append("Each term is shrunk by its posterior inclusion probability.")
        indexes = {
            index_name(fitted, side.direction): coef
            for account, term in zip(described, fitted.terms, strict=False)
            for side, coef in zip(named_sides(term), account.coef, strict=True)
            if not is_lone(fitted, side.direction)
        }
        formulas = [
            f"{name} is {' '.join(f'{weight:+.3g} {column}' for column, weight in coef.items())}."
            for name, coef in indexes.items()
        ]
        return Section(title, [" ".join(notes), Table(header, rows), *formulas])
    return Section(title, [*notes, Table(header, rows)])
