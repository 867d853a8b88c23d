"""The findings of a fit, in words: the answer first, then the coefficients and diagnostics."""

import itertools
from collections.abc import Sequence

import numpy as np

from sitr._document import Printable, Section, Table, number, pvalue
from sitr.estimators._fitted import Fitted
from sitr.estimators._options import working
from sitr.selection._heterogeneity import LEVEL
from sitr.trial._basis import Arms
from sitr.trial._design import Estimate

_MAX_COEFFICIENTS = 25
_MAX_RUNS = 8  # stretches of the index, each with its arm, that are worth listing
_DOSE_RANKS = (0.1, 0.3, 0.5, 0.7, 0.9)
REMEDY = "To follow it, fit a more flexible regression to effect_scores"
_METHODS = {"efficient": "I", "u_only": "II", "g_only": "III", "least_squares": "IV"}


class Summary(Printable):
    """The findings of a fit. It prints as text, and renders as HTML in a notebook."""

    def __init__(self, fitted: Fitted):
        parts = (_who_gets_what, _gain, _coefficients, _diagnostics)
        with working(fitted.n_jobs):
            # First, while the held-out scores take no memory beside it.
            variation = _variation(fitted)
            self._parts = [_average(fitted), variation, *(part(fitted) for part in parts)]

    def _sections(self) -> Sequence[Section]:
        return self._parts


def comparisons(fitted: Fitted) -> list[str]:
    """Name each of the basis's contrasts."""
    basis = fitted.study.basis
    if isinstance(basis, Arms):
        return [f"{label} vs {basis.labels[0]}" for label in basis.labels[1:]]
    return [f"dose {dose:.3g} vs {basis.low:.3g}" for dose in basis.contrasts()[0]]


def interval(low: float, high: float, se: float) -> str:
    return f"{number(low, se)} to {number(high, se)}"


def average_table(names: Sequence[str], average: Estimate) -> Table:
    columns = zip(names, average.value, average.se, *average.limits(0.95), strict=True)
    rows = [
        [name, number(v, se), number(se, se), interval(a, b, se)] for name, v, se, a, b in columns
    ]
    return Table(["comparison", "estimate", "SE", "95% interval"], rows)


def _share(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def _average(fitted: Fitted) -> Section:
    study, basis = fitted.study, fitted.study.basis
    design = (
        f"{basis.k + 1} arms; the control is {basis.labels[0]}"
        if isinstance(basis, Arms)
        else f"a dose with an effect of degree {basis.k}"
    )
    better = "Higher" if fitted.sign > 0 else "Lower"
    context = f"{fitted.trial.n:,} patients, {design}. {better} is better."
    if fitted.policy.bound == fitted.trial.y.max() == 1:
        context += " The outcome is 0 or 1, so effects are risk differences."
    table = average_table(comparisons(fitted), fitted.average)
    return Section(
        f"Average effect of {study.treatment_name} on {study.outcome_name}", [context, table]
    )


def _variation(fitted: Fitted) -> Section:
    evidence, fit = fitted.test, fitted.selection
    test = f"heterogeneity test {pvalue(evidence.pvalue)}"
    if evidence.pvalue > LEVEL:
        verdict = f"No evidence that they do ({test}). A trial can miss small differences."
    else:
        strength = (
            "strong"
            if evidence.pvalue < 0.001
            else "moderate"
            if evidence.pvalue < 0.01
            else "weak"
        )
        verdict = f"There is {strength} evidence that they do ({test})."
    if not fitted.settings.regularize:
        outcome = (
            "The fit is not regularized, so it shows variation whether or not any is there. Trust "
            "its subgroups only as far as this test supports them."
        )
    elif fit.form == "constant":
        outcome = "A constant effect won, so every patient is given the average."
        if evidence.pvalue <= LEVEL:
            outcome = f"But no index accounts for the differences. {outcome}"
    else:
        shape = {"linear": "A straight line in", "flexible": "A curve in"}[fit.form]
        outcome = (
            f"{shape} one index (the {fit.form} fit) won. {_share(fit.shrinkage)} of its "
            "variation is kept"
            + ("." if fit.shrinkage > 0.995 else "; the rest is shrunk toward the average.")
        )
    blocks = [verdict, outcome]
    if fitted.missed:
        blocks.append(
            f"One index misses part of the effect, in {listed(fitted.missed)} (specification test "
            f"{pvalue(fitted.specification_pvalue)}). Each effect is then a mean over patients "
            f"with the same index. The average and the rule's gain still hold. {REMEDY}."
        )
    return Section("Do patients differ in their benefit?", blocks)


def _who_gets_what(fitted: Fitted) -> Section:
    basis, weights, index = fitted.study.basis, fitted.trial.design.w, fitted.index
    order = slice(None) if fitted.trial.design.weights is None else np.argsort(index)
    spread, title, n = float(index.std()) / 3, "Who gets what", len(index)
    index, weights = np.sort(index), weights[order]  # Their mean is 1.
    best = fitted.recommended(index)
    if fitted.treats_alike:
        choice = (
            f"arm {basis.labels[best[0]]}" if isinstance(basis, Arms) else f"dose {best[0]:.3g}"
        )
        blocks: list[str | Table] = [f"The rule gives everyone {choice}."]
        if fitted.selection.form == "constant" and not _clearly_best(fitted, best[:1]):
            blocks.append("It leads on average, but the trial does not show that it is the best.")
        return Section(title, blocks)
    if not isinstance(basis, Arms):
        at = np.searchsorted(weights.cumsum() / n, _DOSE_RANKS)
        rows = [
            [f"{100 * rank:.0f}th", number(index[i], spread), f"{best[i]:.3g}"]
            for rank, i in zip(_DOSE_RANKS, at, strict=True)
        ]
        return Section(title, [Table(["percentile of index", "index", "best dose"], rows)])
    starts = np.r_[0, np.flatnonzero(best[1:] != best[:-1]) + 1]
    if len(starts) > _MAX_RUNS:
        shares = np.bincount(best, weights, basis.k + 1) / n
        rows = [
            [str(label), _share(share)] for label, share in zip(basis.labels, shares, strict=True)
        ]
        return Section(title, [Table(["best arm", "patients"], rows)])
    cuts = [number((index[i - 1] + index[i]) / 2, spread) for i in starts[1:]]
    between = [f"{low} to {high}" for low, high in itertools.pairwise(cuts)]
    ranges = [f"below {cuts[0]}", *between, f"above {cuts[-1]}"]
    rows = [
        [str(basis.labels[best[i]]), where, _share(share)]
        for i, where, share in zip(
            starts, ranges, np.add.reduceat(weights, starts) / n, strict=True
        )
    ]
    return Section(title, [Table(["best arm", "where the index is", "patients"], rows)])


def _clearly_best(fitted: Fitted, best: np.ndarray) -> bool:
    """Whether a treatment beats every other arm, or each end of the dose range, on average."""
    basis = fitted.study.basis
    rivals = (
        np.arange(basis.k + 1) if isinstance(basis, Arms) else np.array([basis.low, basis.high])
    )
    lead = basis.expand(best) - basis.expand(rivals[rivals != best[0]])
    return bool((fitted.held_out.scores.mean(fitted.sign * lead).limits(0.95)[0] > 0).all())


def _gain(fitted: Fitted) -> Section:
    value, (low, high) = fitted.value, np.ravel(fitted.value.rule.limits(0.95))
    se, gain_se, limits = value.rule.se[0], value.gains.se[value.best], value.gain_limits(0.95)
    blocks = [
        f"Under the rule the mean outcome is {number(value.rule.value[0], se)} (95% interval "
        f"{interval(low, high, se)}), judged on held-out patients."
    ]
    if fitted.treats_alike:
        blocks.append(
            "As it treats everyone alike, it gains nothing over the best single treatment."
        )
    else:
        blocks.append(
            f"Its gain over giving everyone the best single treatment is "
            f"{number(value.gains.value[value.best], gain_se)} ({interval(*limits, gain_se)})."
        )
        if limits[0] <= 0:
            blocks.append("So the trial does not show that tailoring beats one treatment for all.")
    return Section("What the rule gains", blocks)


def standardised_weights(fitted: Fitted) -> np.ndarray:
    return fitted.selection.direction / np.linalg.norm(fitted.selection.direction)


def _coefficients(fitted: Fitted) -> Section:
    names, weights = fitted.study.covariates.encoding.names, standardised_weights(fitted)
    ranked = np.argsort(-np.abs(weights), kind="stable")
    shown, dropped = ranked[weights[ranked] != 0], ranked[weights[ranked] == 0]
    rows, margin = [], fitted.coef_margin(0.95)
    for j in shown[:_MAX_COEFFICIENTS]:
        coef, se = fitted.units.coef[j], fitted.coef_se[j]
        # A lone weight is 1 by the scaling alone, and its standard error says nothing.
        fixed = j == fitted.settings.anchor or len(shown) == 1
        limits = interval(coef - margin[j], coef + margin[j], se)
        spread = ["fixed", ""] if fixed else [number(se, se), limits]
        rows.append([names[j], f"{weights[j]:.2f}", number(coef, None if fixed else se), *spread])
    blocks: list[str | Table] = [
        "This is the best direction found, but the rule does not use it. It is no subgroup."
        if fitted.selection.form == "constant"
        else "The index is the sum of coefficient times covariate. A weight is per SD.",
        Table(["covariate", "weight", "coefficient", "SE", "95% interval"], rows),
    ]
    if len(shown) > _MAX_COEFFICIENTS:
        blocks.append(f"{len(shown) - _MAX_COEFFICIENTS} smaller coefficients are in coef_.")
    if len(dropped):
        blocks.append(
            f"Not selected: {listed([names[j] for j in dropped])}. Standard errors do not allow "
            "for having picked the largest coefficients, so they are no test of a covariate."
        )
    return Section("The index", blocks)


def listed(items: Sequence[object], most: int = 12) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (
        len(items) > most
    )


def _diagnostics(fitted: Fitted) -> Section:
    design = fitted.trial.design
    study, trial, fit, settings = fitted.study, fitted.trial, fitted.selection, fitted.settings
    if settings.fixed_baseline:
        baseline = "none" if trial.known_baseline is None else "as given"
    else:
        baseline = "learned" if settings.learner is None else type(settings.learner).__name__
    lines = [
        f"Method {_METHODS[settings.method]} ({settings.method}); baseline {baseline}; "
        + ("" if fit.solver.linear else f"bandwidth {fit.solver.bandwidth:.2f} SD of the index; ")
        + (
            "converged."
            if fit.solution.converged[0]
            else "DID NOT CONVERGE: do not rely on the index."
        )
    ]
    if design.chances.stated:
        lines.append("The propensity is as stated.")
    else:
        what = "shares" if isinstance(study.basis, Arms) else "moments of the dose"
        within = "" if design.strata is None else f" within {design.strata.max() + 1} strata"
        lines.append(f"The propensity was estimated, as the observed {what}{within}.")
    for label, strata in study.incomplete_strata.items():
        told = "" if design.chances.stated else " They say nothing on that arm."
        lines.append(f"Strata that lack arm {label}: {listed(strata)}.{told}")
    if design.units is not None:
        kind = "clusters" if design.units is design.clusters else "units, such as pairs"
        lines.append(f"Folds and standard errors respect {design.n_units} {kind}.")
    if design.weights is not None or not study.kept.all():
        lines.append(f"Sampling weights are used; {np.sum(~study.kept)} rows have weight 0.")
    if imputed := study.covariates.imputed:
        counts = listed([f"{name} {count}" for name, count in imputed.items()])
        lines.append(f"Missing covariate values, imputed with an indicator: {counts}.")
    if aside := study.covariates.set_aside:
        lines.append(f"Set aside: {listed([f'{name} ({why})' for name, why in aside.items()])}.")
    if fit.form != "constant":
        low, high = (number(v) for v in (fitted.index.min(), fitted.index.max()))
        lines.append(f"The index runs from {low} to {high}. Beyond that, effects are extrapolated.")
    return Section("Diagnostics", lines)
