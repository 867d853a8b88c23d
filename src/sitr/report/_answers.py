"""The four questions that a reader comes with, answered in words."""

import numpy as np

from sitr._document import interval, listed, number, pvalue
from sitr.estimators._fitted import Fitted
from sitr.estimators._outcome_summary import absolute_effects
from sitr.report._who import Answer, Who
from sitr.selection._heterogeneity import LEVEL


def is_risk(fitted: Fitted) -> bool:
    """Whether a difference in the outcome is one in percentage points."""
    outcome = fitted.study.outcome
    is_time = outcome.follow_up is not None and outcome.measure.target == "mean_time"
    return outcome.possible == (0, 1) and not is_time


def _change(fitted: Fitted, value: float, limits: tuple[float, float], se: float) -> str:
    """Say which way the outcome moves, and how far in its own units."""
    factor, unit = (100, " percentage points") if is_risk(fitted) else (1, "")
    size, *ends = (
        number(factor * abs(own), factor * se) for own in (value, *sorted(limits, key=abs))
    )
    way, *ways = ("lower" if own < 0 else "higher" for own in (value, *sorted(limits, key=abs)))
    span = " to ".join(ends if ways[0] == ways[1] else map(" ".join, zip(ends, ways, strict=True)))
    return f"{fitted.study.outcome_name} is {way} by {size}{unit} (95% interval {span})"


def _works(fitted: Fitted) -> Answer:
    average, basis, is_ratio = fitted.average, fitted.study.basis, fitted.policy.measure.is_ratio
    control, *names = map(basis.name, basis.singles())
    # With several comparisons, a verdict allows for having had the pick of them.
    ends = fitted.sign * (np.array(average.limits(1 - LEVEL / len(names))) - is_ratio)
    helps, harms = ends.min(axis=0) > 0, ends.max(axis=0) < 0
    benefit = fitted.sign * average.value
    if helps.any():
        verdict, j = "Yes, on average.", np.where(helps, benefit, -np.inf).argmax()
    elif harms.all():
        verdict, j = "No: on average it does harm.", benefit.argmin()
    else:
        verdict, j = "Not shown, on average.", np.where(harms, -np.inf, benefit).argmax()
    value, se = average.value[j], average.se[j]
    low, high = np.array(average.limits(0.95))[:, j]
    change = _change(fitted, value, (low, high), se)
    if is_ratio:
        change = f"{fitted.study.outcome_name} is {number(value, se)} times as high"
        change += f" (95% interval {interval(low, high, se)})"
    text = f"With {names[j]} in place of {control}, {change}."
    if len(names) > 1 and not helps[j] and not harms[j]:
        text += f" The best of {len(names)} comparisons could look as good by chance."
    for word, marks in (("better", helps), ("worse", harms)):
        if others := [name for i, name in enumerate(names) if marks[i] and i != j]:
            text += f" {'Also ' + word if marks[j] else word.capitalize()}: {listed(others)}."
    return verdict, text


def _differs(fitted: Fitted) -> Answer:
    p, what = fitted.test.pvalue, "ratio" if fitted.policy.measure.is_ratio else "effect"
    if p > LEVEL:
        text = (
            f"Patients differ in the {what} no more than chance could explain ({pvalue(p)}). "
            "A trial can miss small differences."
        )
        return "Not shown.", " ".join([text, *absolute_effects(fitted)])
    text = f"Patients differ in the {what} more than chance would explain ({pvalue(p)})."
    if fitted.form == "constant":
        text += " But the model could not tell for whom."
    elif fitted.missed:
        text += f" The model misses part of that, in {listed(fitted.missed, 3)}."
    return ("Yes." if p < 0.01 else "Probably."), text


def _gains(fitted: Fitted) -> Answer:
    if fitted.treats_alike:
        return "Nothing.", "The rule gives everyone the same treatment."
    value, sign = fitted.value, fitted.sign
    low, high = value.gain_limits(0.95)
    change = _change(fitted, sign * value.gain, (sign * low, sign * high), value.gain_se)
    text = f"With the rule in place of the best one treatment for all, {change}."
    return ("A real gain." if low > 0 else "No gain is shown."), text


def answers(who: Who) -> dict[str, Answer]:
    return {
        "Does it work?": _works(who.fitted),
        "Does it differ?": _differs(who.fitted),
        "For whom?": who.answer(),
        "What does tailoring gain?": _gains(who.fitted),
    }
