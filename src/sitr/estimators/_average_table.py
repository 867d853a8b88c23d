"""Average effects as a table, with their tests and any number needed to treat."""

from collections.abc import Sequence

import numpy as np

from sitr._document import Block, Table, interval, number, plain_pvalue
from sitr._typing import Array
from sitr.trial._assemble import Study
from sitr.trial.design._estimate import ITT, SHARE, Estimate, RatioEstimate

# So few degrees of freedom, or this share of extra variance, widen an interval by about a tenth.
_FEW_DEGREES, _NOTABLE = 13, 0.2


def holm(pvalues: Array) -> Array:
    """Return (J,) p-values with Holm's adjustment for multiplicity. NaN counts as no test."""
    order, left = np.argsort(pvalues), np.isfinite(pvalues).sum() - np.arange(len(pvalues))
    return np.minimum(np.maximum.accumulate(pvalues[order] * left), 1)[np.argsort(order)]


def benefit_sign(study: Study, sign: int, average: Estimate) -> int:
    """Return the sign of a benefit if the average is a risk difference, and otherwise 0."""
    return sign * (study.outcome.is_risk and not isinstance(average, RatioEstimate))


def _needed_to_treat(value: float, low: float, high: float) -> str:
    """Word the NNT. Its interval passes through infinity if the difference's holds 0 (Altman)."""

    def count(benefit: float) -> str:
        return f"{np.ceil(1 / abs(benefit) - 1e-9):,.0f}" if benefit else "infinity"

    low, high = sorted((low, high))
    limits = f"{count(high)} to benefit, through infinity, to {count(low)} to harm"
    if low * high > 0:
        limits = " to ".join(map(count, sorted((low, high), key=abs, reverse=True)))
    return f"{count(value)} to {'harm' if value < 0 else 'benefit'} (95% CI {limits})"


def average_blocks(names: Sequence[str], average: Estimate, benefit: int = 0) -> list[Block]:
    each = [([f"{name}, compliers" for name in names] if average.parts else names, average)]
    each += [([name], part) for name, part in average.parts.items()]
    rows = [
        [name, number(v, se), number(se, se), interval(a, b, se), plain_pvalue(p)]
        for labels, found in each
        for name, v, se, a, b, p in zip(
            labels, found.value, found.se, *found.limits(0.95), found.pvalue, strict=True
        )
    ]
    header, remarks = ["comparison", "estimate", "SE", "95% CI", "p"], []
    if len(names) > 1:
        header.append("Holm's p")
        rows = [[*row, plain_pvalue(p)] for row, p in zip(rows, holm(average.pvalue), strict=True)]
        remarks.append(f"Only Holm's p-values allow for there being {len(names)} comparisons.")
    if average.parts and abs(average.value[0]) == average.possible[1]:
        ratio = average.parts[ITT].value[0] / average.parts[SHARE].value[0]
        remarks.append(
            f"The Wald ratio is {ratio:.3g}, and was cut to the largest possible effect."
        )
    if (freedom := np.min(average.freedom)) < _FEW_DEGREES:
        remarks.append(
            "A few patients or clusters hold most of the variance, so confidence intervals and "
            f"p-values are from Student's t, with as few as {freedom:.1f} degrees of freedom."
        )
    if np.any(average.surplus > _NOTABLE * average.se**2):
        remarks.append(
            "Confidence intervals and p-values allow for rare or extreme outcomes, and so are "
            "more cautious than the standard error implies."
        )
    figures = np.array([average.value, *average.limits(0.95)]).T
    for name, row in zip(names, figures, strict=True) if benefit else ():
        which = f", {name}" * (len(names) > 1)
        if np.isfinite(row).all():
            remarks.append(f"Number needed to treat{which}: {_needed_to_treat(*benefit * row)}.")
    return [Table(header, rows), *remarks]
