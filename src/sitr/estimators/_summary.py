"""The findings of a fit, in words: the answer first, then the coefficients and diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sitr._document import (
    Printable,
    Section,
    Table,
    interval,
    listed,
    number,
    percent,
    pvalue,
    strength_of,
)
from sitr.estimators._average_table import average_blocks, benefit_sign
from sitr.estimators._design_checks import (
    cautions_of,
    estimand_sentence,
    left_out,
    propensity_sentences,
)
from sitr.estimators._model_summary import DOSE_RANKS, along_index, coefficients, terms
from sitr.estimators._outcome_summary import absolute_effects
from sitr.fitting._result import FitResult
from sitr.trial._basis import Arms

_METHODS = {"efficient": "I", "u_only": "II", "g_only": "III", "least_squares": "IV"}


class Summary(Printable):
    """The findings of a fit. It prints as text, and renders as HTML in a notebook."""

    def __init__(self, fitted: FitResult):
        parts = (_who_gets_what, _gain)
        with fitted.running():
            # First, while the held-out scores take no memory beside it.
            variation = _variation(fitted)
            self._parts = [_average(fitted), variation, *(part(fitted) for part in parts)]
            has_any = not fitted.study.covariates.are_absent
            self._parts += [terms(fitted)] if fitted.by_terms and has_any else []
            if has_any and fitted.has_index and (fitted.terms or not fitted.by_terms):
                self._parts.append(coefficients(fitted))
            self._parts.append(_diagnostics(fitted))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each section, with its text."""
        texts = [part.text().partition("\n  ")[2] for part in self._parts]
        return {"section": [part.title for part in self._parts], "text": texts}

    def _sections(self) -> Sequence[Section]:
        return self._parts


def _average(fitted: FitResult) -> Section:
    study, basis, score = fitted.study, fitted.study.basis, fitted.score
    design = (
        f"{basis.k + 1} arms; the control is {basis.labels[0]}"
        if isinstance(basis, Arms)
        else f"a dose with an effect of degree {basis.k}"
    )
    better = "Higher" if fitted.sign > 0 else "Lower"
    context = f"{fitted.rows.size:,} patients, {design}. {better} is better."
    context = " ".join([context, *score.meaning(study)])
    table = average_blocks(
        basis.comparisons(), fitted.average, benefit_sign(study, fitted.sign, fitted.average)
    )
    told = [estimand_sentence(score, study), *left_out(study), *cautions_of(fitted)]
    return Section(
        f"Average effect of {study.treatment_name} on {study.outcome_name}",
        [context, *table, *told, *score.details(study)],
    )


def misfit(fitted: FitResult) -> tuple[str, str, str]:
    """Return the specification test's finding, the patients that a CATE averages, and a remedy."""
    what, alike, remedy = (
        ("The fit", "terms", "fit a more flexible regression to effect_scores")
        if fitted.by_terms
        else ("One index", "index", "use MultiIndexEffect, or --model multi on the command line")
    )
    test = f"specification test {pvalue(fitted.specification_pvalue)}"
    finding = f"{what} misses part of the effect, in {listed(fitted.missed)} ({test})."
    return finding, f"patients with the same {alike}", f"To follow it, {remedy}"


def _variation(fitted: FitResult) -> Section:
    what = "ratio" if fitted.estimand.is_ratio else "benefit"
    title, evidence = f"Do patients differ in their {what}?", fitted.test
    if fitted.study.covariates.are_absent:
        return Section(title, ["There are no covariates, so every patient is given the average."])
    test = f"heterogeneity test {pvalue(evidence.pvalue)}"
    if not evidence.rejects:
        verdict = f"No evidence that they do ({test}). A trial can miss small differences."
    else:
        verdict = f"There is {strength_of(evidence.pvalue)} evidence that they do ({test})."
    if not fitted.settings.regularize:
        outcome = (
            "The fit is not regularized, so it shows variation whether or not any is there. Trust "
            "its subgroups only as far as this test supports them."
        )
    elif fitted.form == "additive":
        outcome = "The effect is fitted as a sum of terms, each shrunk according to its evidence."
    elif fitted.form == "constant":
        outcome = "A constant effect won, so every patient is given the average."
        if evidence.rejects:
            outcome = f"But no index accounts for the differences. {outcome}"
    else:
        shape = {"linear": "A straight line in", "flexible": "A curve in"}[fitted.form]
        outcome = (
            f"{shape} one index (the {fitted.form} fit) won the comparison of models. After "
            f"shrinkage toward the average, {percent(fitted.shrinkage)} of its variation remains."
        )
    if fitted.settings.regularize and fitted.is_unconfirmed:
        outcome += " That variation is unconfirmed: it is the best estimate, but may be noise."
    blocks = [verdict, outcome, *absolute_effects(fitted)]
    if fitted.missed:
        finding, alike, remedy = misfit(fitted)
        blocks.append(
            f"{finding} Each effect is then a mean over {alike}. "
            f"The average and the rule's gain still hold. {remedy}."
        )
    return Section(title, blocks)


def _who_gets_what(fitted: FitResult) -> Section:
    basis, title = fitted.study.basis, "Who gets what"
    if fitted.treats_alike:
        best = fitted.first_choice
        choice = (
            f"arm {basis.labels[best[0]]}" if isinstance(basis, Arms) else f"dose {best[0]:.3g}"
        )
        blocks = [f"The rule gives {choice} to everyone."]
        if fitted.best_is_unconfirmed:
            blocks.append("It leads on average, but the trial does not show that it is the best.")
        return Section(title, blocks)
    caveat = ["These differences are unconfirmed."] * fitted.is_unconfirmed
    return Section(title, [_shares(fitted), *caveat])


def _shares(fitted: FitResult) -> Table:
    basis = fitted.study.basis
    if fitted.has_index and (table := along_index(fitted)):
        return table
    if isinstance(basis, Arms):
        shares = fitted.assignments[1].sum(axis=0) / fitted.rows.size
        rows = [
            [str(label), percent(share)] for label, share in zip(basis.labels, shares, strict=True)
        ]
        return Table(["best arm", "patients"], rows)
    best, weights = fitted.choices().held, fitted.held.design.w
    order = np.argsort(best)
    doses = best[order][np.searchsorted(weights[order].cumsum() / len(best), DOSE_RANKS)]
    rows = [
        [f"{100 * rank:.0f}th", f"{dose:.3g}"] for rank, dose in zip(DOSE_RANKS, doses, strict=True)
    ]
    return Table(["percentile of patients", "best dose"], rows)


def _gain(fitted: FitResult) -> Section:
    value, (low, high) = fitted.value, np.ravel(fitted.value.rule.limits(0.95))
    se, gain_se, limits = value.rule.se[0], value.gain_se, value.gain_limits(0.95)
    what = "rate" if fitted.study.outcome.is_rate else "outcome"
    blocks = [
        f"Under the rule the mean {what} is {number(value.rule.value[0], se)} (95% CI "
        f"{interval(low, high, se)}). That is the policy value, estimated on held-out patients."
    ]
    if fitted.fitted_score.compliance is not None:
        blocks.append("That is for assigning arms by the rule, to compliers and others alike.")
    if fitted.treats_alike:
        blocks.append(
            "As it treats everyone alike, it gains nothing over the best single treatment."
            + " The interval also allows for that treatment's having been chosen by these data."
            * fitted.best_is_unconfirmed
        )
    else:
        blocks.append(
            f"Its gain over giving everyone the best single treatment is "
            f"{number(value.gain, gain_se)} ({interval(*limits, gain_se)})."
        )
        if limits[0] <= 0:
            blocks.append("So the trial does not show that tailoring beats one treatment for all.")
    return Section("What the rule gains", blocks)


def _diagnostics(fitted: FitResult) -> Section:
    design = fitted.held.design
    study, trial, fit, settings = fitted.study, fitted.held, fitted.fit.index, fitted.settings
    if settings.fixed_baseline:
        baseline = "none" if trial.known_baseline is None else "as given"
    else:
        baseline = "learned" if settings.learner is None else type(settings.learner).__name__
    if fitted.estimand.is_ratio and (settings.fixed_baseline or settings.learner is not None):
        baseline = "learned" + f", and {baseline}" * (baseline != "none")
    lines = [f"Outcome model (baseline): {baseline}."]
    if not fitted.by_terms:
        width = f"bandwidth {fit.solver.bandwidth:.2f} SD of the index; " * (not fit.solver.linear)
        if fit.solution.flat:
            verdict = (
                "the equation is nearly flat: the index is its start, and is weakly identified."
            )
        elif fit.solution.converged[0]:
            verdict = "converged."
        else:
            verdict = "DID NOT CONVERGE: do not rely on the index."
        lines = [
            f"Method {_METHODS[settings.method]} ({settings.method}); outcome model (baseline) "
            f"{baseline}; {width}{verdict}"
        ]
    if design.propensity.stated:
        lines.append("The propensity score is as stated.")
    elif design.propensity.estimated:
        lines += propensity_sentences(study, trial)
    else:
        what = "shares" if isinstance(study.basis, Arms) else "moments of the dose"
        within = f" within {study.n_strata} strata" * (study.n_strata > 0)
        lines.append(f"The propensity score is taken from the observed {what}{within}.")
    for label, strata in study.incomplete_strata.items():
        told = "" if design.propensity.stated else " They say nothing on that arm."
        lines.append(f"Strata that lack arm {label}: {listed(strata)}.{told}")
    if design.units is not None:
        kind = "clusters" if design.units is design.clusters else "units, such as pairs"
        lines.append(f"Folds and standard errors respect {fitted.rows.n_units} {kind}.")
    if design.weights is not None or study.n_unweighted:
        lines.append(f"Sampling weights are used; {study.n_unweighted} rows have weight 0.")
    if imputed := study.covariates.imputed:
        counts = listed([f"{name} {count}" for name, count in imputed.items()])
        lines.append(f"Missing covariate values, imputed with an indicator: {counts}.")
    if aside := study.covariates.set_aside:
        lines.append(f"Set aside: {listed([f'{name} ({why})' for name, why in aside.items()])}.")
    if fitted.has_index and fitted.terms:
        ends, what = fitted.index.span, "The index"
        if len(used := np.flatnonzero(coef := fitted.policy.coef)) == 1:
            ends, what = np.sort(ends / coef[used]), study.covariates.encoding.names[used[0]]
            what = f"The index is a multiple of {what}, which"
        low, high = map(number, ends * (np.abs(ends) > 1e-9 * np.ptp(ends)))
        lines.append(f"{what} runs from {low} to {high}. Beyond that, effects are extrapolated.")
    return Section("Diagnostics", lines)
