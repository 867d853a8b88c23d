"""The four questions that a reader comes with, answered in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._document import interval, listed, number, percent, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._outcome_summary import absolute_effects
from sitr.estimators._summary import clearly_best
from sitr.inference._profile import ProfileTable, profile_of, profile_table
from sitr.inference._simple_rule import SimpleRule, simple_rule
from sitr.selection._heterogeneity import LEVEL
from sitr.trial._basis import Arms
from sitr.trial._design import thinned
from sitr.trial._groups import Grouping, quantile_groups

THIRDS = ("least benefit", "in between", "most benefit")
_TRAITS = 3  # that a sentence can hold
_NOTABLE = 0.5  # standard deviations between two groups. Less does not tell them apart.

Answer = tuple[str, str]  # in a few words, and then in full


def _change(fitted: Fitted, value: float, low: float, high: float, se: float) -> str:
    """Say which way the outcome moves, and how far in its own units."""
    outcome = fitted.study.outcome
    is_time = outcome.follow_up is not None and outcome.measure.target == "mean_time"
    risk, way = outcome.possible == (0, 1) and not is_time, -1 if value < 0 else 1
    value, low, high, se = np.array([value, low, high, se]) * (100 if risk else 1)
    low, high = sorted([way * low, way * high])
    return (
        f"{fitted.study.outcome_name} is {'higher' if way > 0 else 'lower'} by "
        f"{number(abs(value), se)}{' percentage points' * risk} "
        f"(95% interval {interval(low, high, se)})"
    )


def _in_words(items: list[str]) -> str:
    items = (
        items if len(items) <= _TRAITS + 1 else [*items[:_TRAITS], f"{len(items) - _TRAITS} more"]
    )
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _drivers(fitted: Fitted) -> list[str]:
    """Name the user's columns that the effect depends on, each term's heaviest first."""
    sides = (side for term in fitted.terms for side in term.sides)
    columns = (
        j for own in sides for j in sorted(own.covariates, key=lambda j: -abs(own.direction[j]))
    )
    return fitted.study.covariates.encoding.sources_of(columns)


def _differences(
    fitted: Fitted, profile: ProfileTable, pair: tuple[int, int], who: tuple[str, str]
) -> str:
    """Say how two groups differ, in the covariates that the effect depends on."""
    drivers, told = _drivers(fitted), dict[str, str]()
    traits = [own.between(*pair) for own in profile._traits if own.covariate in drivers]
    for own in sorted(traits, key=lambda own: (-round(own.contrast, 9), -own.values[0])):
        if own.contrast > _NOTABLE:
            name = own.name if own.level is None else f"{own.covariate} = {own.level}"
            figures = f"{'' if own.is_share else 'mean '}{own.shown(0)} against {own.shown(1)}"
            told.setdefault(own.covariate, f"{name} ({figures})")
    if not told:
        return f"It depends on {_in_words(drivers)}, but not simply on a high or a low value."
    rest = [name for name in drivers if name not in told]
    text = f"Those {who[0]} differ from those {who[1]} in {_in_words(list(told.values()))}."
    return f"{text} It also depends on {_in_words(rest)}." if rest else text


def _thirds(benefit: Array, folds: list[Array]) -> Grouping:
    return Grouping.among("predicted benefit", THIRDS, quantile_groups(benefit, folds, len(THIRDS)))


@dataclass(frozen=True)
class Answers:
    model: EffectEstimator

    @property
    def fitted(self) -> Fitted:
        return fitted_state(self.model)

    @property
    def varies(self) -> bool:
        """Whether there are subgroups to offer: the fit has some, and the test bears it out."""
        fitted = self.fitted
        return fitted.form != "constant" and (
            fitted.test.pvalue <= LEVEL or not fitted.treats_alike
        )

    @cached_property
    def card(self) -> SimpleRule:
        return simple_rule(self.model)

    @cached_property
    def liveliest(self) -> int:
        """The comparison whose effect varies most."""
        effects = self.fitted.own_effects(thinned(self.fitted.trial.n))
        return int((effects @ self.fitted.study.basis.contrasts()[1].T).var(axis=0).argmax())

    @cached_property
    def held_out_thirds(self) -> Grouping:
        """By that comparison's predicted benefit, on the model's scale."""
        judged, contrast = (
            self.fitted.judged,
            self.fitted.study.basis.contrasts()[1][self.liveliest],
        )
        return _thirds(self.fitted.sign * judged.variation() @ contrast, judged.folds())

    @cached_property
    def profile(self) -> ProfileTable:
        """By treatment; or where all have the same, by what they gain from the best."""
        fitted = self.fitted
        if not fitted.treats_alike:
            return profile_table(self.model)
        benefits = fitted.sign * fitted.own_effects() @ fitted.study.basis.contrasts()[1].T
        return profile_of(fitted, _thirds(benefits.max(axis=1), [np.arange(fitted.trial.n)]))

    def works(self) -> Answer:
        fitted, average, basis = self.fitted, self.fitted.average, self.fitted.study.basis
        is_ratio, (control, *names) = (
            fitted.policy.measure.is_ratio,
            map(basis.name, basis.singles()),
        )
        # With several comparisons, a verdict allows for having had the pick of them.
        ends = fitted.sign * (np.array(average.limits(1 - LEVEL / len(names))) - is_ratio)
        helps, harms = ends.min(axis=0) > 0, ends.max(axis=0) < 0
        verdict, told, way = (
            ("Yes, on average.", helps, 1)
            if helps.any()
            else ("No: on average it does harm.", harms, -1)
            if harms.all()
            else ("Not shown, on average.", ~harms, 1)
        )
        j = int(np.lexsort((way * fitted.sign * average.value, told))[-1])
        value, se, (low, high) = (
            average.value[j],
            average.se[j],
            np.array(average.limits(0.95))[:, j],
        )
        change = (
            f"{fitted.study.outcome_name} is {number(value, se)} times as high "
            f"(95% interval {interval(low, high, se)})"
            if is_ratio
            else _change(fitted, value, low, high, se)
        )
        text = f"With {names[j]} in place of {control}, {change}."
        if len(names) > 1 and not helps[j] and not harms[j]:
            text += f" That is the most hopeful of {len(names)} comparisons."
        for word, marks in (("better", helps), ("worse", harms)):
            if others := [name for i, name in enumerate(names) if marks[i] and i != j]:
                text += f" {'Also ' + word if marks[j] else word.capitalize()}: {listed(others)}."
        return verdict, text

    def differs(self) -> Answer:
        fitted = self.fitted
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
            text += f" The model misses part of that, in {listed(fitted.missed, _TRAITS)}."
        return ("Yes." if p < 0.01 else "Probably."), text

    def _for_everyone(self) -> Answer:
        fitted, basis = self.fitted, self.fitted.study.basis
        best = fitted.policy.best(fitted.own_effects(slice(1)))
        text = f"The estimates favour {basis.name(best[0])} for everyone"
        text += "." if clearly_best(fitted, best) else ", but do not show that it is the best."
        if not self.varies or len(self.profile.groups) < 2:
            return "No group stands out.", text
        who = "who gain most", "who gain least"
        if best[0] == basis.singles()[0]:
            who = "who would lose least by a change", "who would lose most"
        traits = _differences(fitted, self.profile, (-1, 0), who)
        return "The same treatment, but not the same effect.", f"{text} {traits}"

    def for_whom(self) -> Answer:
        if (fitted := self.fitted).treats_alike:
            return self._for_everyone()
        profile, is_arms = self.profile, isinstance(fitted.study.basis, Arms)
        names = [f"{'arm ' * (not isinstance(own, str))}{own}" for own in profile.groups]
        shares = [
            f"{name} for {percent(own)}" for name, own in zip(names, profile.share, strict=True)
        ]
        first, second = np.argsort(profile.share)[-2:] if is_arms else (-1, 0)
        who = f"given {names[first]}", f"given {names[second]}"
        traits = _differences(fitted, profile, (first, second), who)
        text = f"The rule picks {listed(shares)}. {traits}"
        sure = fitted.test.pvalue <= LEVEL and fitted.value.gain_limits(0.95)[0] > 0
        return ("The best treatment differs." if sure else "Only a lead, to be confirmed."), text

    def gains(self) -> Answer:
        fitted, value = self.fitted, self.fitted.value
        if fitted.treats_alike:
            return "Nothing.", "The rule gives everyone the same treatment."
        low, high = value.gain_limits(0.95)
        gain, *limits = fitted.sign * np.array([value.gain, low, high])
        change = _change(fitted, gain, limits[0], limits[1], value.gain_se)
        text = f"With the rule in place of the best one treatment for all, {change}."
        return ("A real gain." if low > 0 else "No gain is shown."), text

    def all(self) -> dict[str, Answer]:
        return {
            "Does it work?": self.works(),
            "Does it differ?": self.differs(),
            "For whom?": self.for_whom(),
            "What does tailoring gain?": self.gains(),
        }
