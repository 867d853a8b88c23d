"""The four questions that a reader comes with, answered in words."""

import numpy as np

from sitr._document import interval, listed, number, percent, pvalue, strength_of
from sitr.inference import (
    AverageEffect,
    PolicyValue,
    SimpleRule,
    average_effect,
    heterogeneity_test,
    policy_value,
)
from sitr.inference._reporting._description import Description
from sitr.inference._reporting._findings import Findings
from sitr.report._style import Model

_MOST_LISTED = 3  # covariates that a sentence can hold

Answer = tuple[str, str]  # in a few words, and then in full


def points_of(trial: Description) -> str:
    return "percentiles" if trial.is_rank else "percentage points"


def _change(trial: Description, value: float, limits: tuple[float, float], se: float) -> str:
    """Say which way the outcome moves, and how far in its own units."""
    factor, unit = (
        (100, f" {points_of(trial)}") if trial.is_risk else (1, f" {trial.unit}".rstrip())
    )
    if not np.isfinite(limits).all():
        return f"the change in {trial.outcome} could be of any size"
    figures = value, *sorted(limits, key=abs)
    size, *ends = (number(factor * abs(figure), factor * se) for figure in figures)
    way, *ways = ("lower" if figure < 0 else "higher" for figure in figures)
    span = " to ".join(ends if ways[0] == ways[1] else map(" ".join, zip(ends, ways, strict=True)))
    return f"{trial.outcome} is {way} by {size}{unit} (95% confidence interval {span})"


def _works(trial: Description, found: Findings, average: AverageEffect) -> Answer:
    control, *names = trial.treatment_names
    helps, harms, benefit = found.helps, found.harms, trial.sign * average.estimate
    if helps.any():
        verdict, j = "Yes, on average.", np.where(helps, benefit, -np.inf).argmax()
    elif harms.all():
        verdict, j = "No: on average it does harm.", benefit.argmin()
    else:
        verdict, j = "Not shown, on average.", np.where(harms, -np.inf, benefit).argmax()
    value, se = average.estimate[j], average.se[j]
    low, high = np.array(average.conf_int())[:, j]
    change = _change(trial, value, (low, high), se)
    if trial.is_ratio:
        change = f"{trial.outcome} is {number(value, se)} times as high"
        change += f" (95% confidence interval {interval(low, high, se)})"
    text = f"With {names[j]} in place of {control}, {change}."
    if offer := average.intention_to_treat:
        change = _change(trial, offer.estimate[0], tuple(np.ravel(offer.conf_int())), offer.se[0])
        text = f"Among compliers, w{text[1:]} By intention to treat, {change}."
    if len(names) > 1 and not helps[j] and not harms[j]:
        text += f" The best of {len(names)} comparisons could look as good by chance."
    for word, marks in (("better", helps), ("worse", harms)):
        if others := [name for i, name in enumerate(names) if marks[i] and i != j]:
            text += f" {'Also ' + word if marks[j] else word.capitalize()}: {listed(others)}."
    return verdict, text


def _differs(model: Model, trial: Description, found: Findings) -> Answer:
    p, what = heterogeneity_test(model).pvalue, "ratio" if trial.is_ratio else "effect"
    if not trial.covariates:
        return "Not asked.", "There are no covariates."
    if not found.heterogeneous:
        text = (
            f"Patients differ in the {what} no more than chance could explain ({pvalue(p)}). "
            "A trial can miss small differences."
        )
        text += " The variation that the model estimates is unconfirmed." * found.unconfirmed
        return "Not shown.", " ".join([text, *found.absolute_effects])
    text = f"Patients differ in the {what} more than chance would explain ({pvalue(p)})."
    if model.form_ == "constant":
        text += " But the model could not tell for whom."
    elif found.missed:
        text += f" The model misses part of that, in {listed(found.missed, 3)}."
    return {"strong": "Yes.", "moderate": "Probably.", "weak": "Possibly."}[strength_of(p)], text


def _in_words(items: list[str]) -> str:
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _by_covariates(found: Findings, opening: str) -> str:
    """Say how two groups differ, in covariates that the benefit depends on."""
    told = {}
    for gap in found.gaps:
        name = f"{gap.covariate} = {gap.level or 1}" if gap.is_share else gap.covariate
        figures = " against ".join(gap.figures)
        told[gap.covariate] = f"{name} ({'true of' if gap.is_share else 'mean'} {figures})"
    rest = [name for name in found.modifiers if name not in told]
    if not told:
        what = _in_words(rest) if rest else "the outcome under control"
        return f"It depends on {what}, but not simply on one high or low value."
    text = f"{opening} in {_in_words(list(told.values()))}."
    return f"{text} It also depends on {_in_words(rest)}." if rest else text


def _by_simple_rule(trial: Description, rule: SimpleRule) -> str:
    """Say the rule in a sentence. The treatment with the most leaves is for everyone else."""
    leaves: dict[str, list[str]] = {}
    table, names = rule.to_dict(), dict(zip(trial.treatments, trial.treatment_names, strict=True))
    for who, treatment in zip(table["patients"], table["treatment"], strict=True):
        leaves.setdefault(names[treatment], []).append(who)
    *some, rest = sorted(leaves, key=lambda name: len(leaves[name]))
    clauses = [f"{name} where {', or '.join(leaves[name])}" for name in some]
    return f"Roughly: {'; '.join(clauses)}; otherwise {rest}."


def _for_everyone(trial: Description, found: Findings) -> Answer:
    whom = "everyone" if found.treats_alike else "nearly everyone"
    text = f"The estimates favour {found.commonest} for {whom}"
    text += "." if found.commonest_is_best else ", but do not show that it is the best."
    if found.profile is None or len(found.profile.groups) < 2:
        return "No group stands out.", text
    control, arm = trial.treatment_names[0], trial.treatment_names[found.most_varied + 1]
    if len(trial.comparisons) > 1 and arm != found.commonest:
        text += f" The effect that varies most is that of another treatment, {arm}."
    opening = f"Those who do best on {arm}, against {control}, differ from those who do worst"
    verdict = "but unequal effects" if found.heterogeneous else "and no difference is confirmed"
    return f"One treatment, {verdict}.", f"{text} {_by_covariates(found, opening)}"


def _for_whom(model: Model, trial: Description, found: Findings, rule: SimpleRule | None) -> Answer:
    if not found.tailors:
        return _for_everyone(trial, found)
    given, value = found.recommended, policy_value(model)
    if model.arms_ is not None:
        names = [trial.treatment_names[arm] for arm in given]
        shares = zip(names, found.shares, strict=True)
        picks = listed([f"{name} for {percent(share)}" for name, share in shares])
        first, second = (names[group] for group in found.contrasted)
    else:
        picks = f"doses from {given[0]:.3g} to {given[-1]:.3g}"
        first, second = "the highest", "the lowest"
    if rule is not None and rule.covariates and rule.gain > value.gain / 2:
        who = _by_simple_rule(trial, rule)
    else:
        who = _by_covariates(found, f"Those suited to {first} differ from those suited to {second}")
    sure = found.heterogeneous and value.gain_conf_int()[0] > 0
    verdict = "The best treatment differs." if sure else "Only a lead, to be confirmed."
    return verdict, f"The rule picks {picks}. {who}"


def _gains(trial: Description, found: Findings, value: PolicyValue) -> Answer:
    if found.treats_alike:
        return "Nothing.", "The rule gives everyone the same treatment."
    sign, (low, high) = trial.sign, value.gain_conf_int()
    change = _change(trial, sign * value.gain, (sign * low, sign * high), value.gain_se)
    text = f"With the rule in place of the best one treatment for all, {change}."
    return ("A real gain." if low > 0 else "No gain is shown."), text


def answers(
    model: Model, trial: Description, found: Findings, rule: SimpleRule | None
) -> dict[str, Answer]:
    return {
        "Does it work?": _works(trial, found, average_effect(model)),
        "Does it differ?": _differs(model, trial, found),
        "For whom?": _for_whom(model, trial, found, rule),
        "What does tailoring gain?": _gains(trial, found, policy_value(model)),
    }
