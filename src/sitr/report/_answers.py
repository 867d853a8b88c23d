"""The four questions that a reader comes with, answered in words."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._document import interval, listed, number, percent, pvalue
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._outcome_summary import absolute_effects
from sitr.inference._profile import ProfileTable, profile_of, profile_table
from sitr.inference._simple_rule import SimpleRule, simple_rule
from sitr.selection._heterogeneity import LEVEL
from sitr.trial._basis import Arms
from sitr.trial._groups import Grouping, quantile_groups

THIRDS = ("least benefit", "in between", "most benefit")
_TRAITS = 3  # that a sentence can hold
_NOTABLE = 0.25  # of the strongest trait's contrast, below which one is left to the table

Answer = tuple[str, str]  # in a few words, and then in full


def _amount(fitted: Fitted, value: float, low: float, high: float, se: float) -> str:
    """Say how large a difference is, in the outcome's own units."""
    outcome = fitted.study.outcome
    risk = outcome.possible == (0, 1) and (
        outcome.follow_up is None or outcome.measure.target == "survival"
    )
    value, low, high, se = np.array([value, low, high, se]) * (100 if risk else 1)
    return (
        f"{number(value, se)}{' percentage points' * risk} (95% interval {interval(low, high, se)})"
    )


def _differences(profile: ProfileTable, first: int, second: int) -> str:
    """Name the covariates in which two groups differ most, each once."""
    traits = [own.between(first, second) for own in profile._traits]
    chosen: dict[str, str] = {}
    for own in (
        ranked := sorted(traits, key=lambda own: (-round(own.contrast, 9), -own.values[0]))
    ):
        if own.contrast > _NOTABLE * ranked[0].contrast:
            name = own.name if own.level is None else f"{own.covariate} = {own.level}"
            figures = f"{'' if own.is_share else 'mean '}{own.shown(0)} against {own.shown(1)}"
            chosen.setdefault(own.covariate, f"{name} ({figures})")
    names = list(chosen.values())[:_TRAITS]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "no one covariate"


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

    def _thirds(self, effect: Array, folds: list[Array]) -> Array:
        """Group by the benefit of each patient's best treatment, on the model's scale."""
        contrasts = self.fitted.sign * self.fitted.study.basis.contrasts()[1]
        return quantile_groups((effect @ contrasts.T).max(axis=1), folds, len(THIRDS))

    @cached_property
    def held_out_thirds(self) -> Grouping:
        judged = self.fitted.judged
        codes = self._thirds(judged.variation() + self.fitted.effect.average, judged.folds())
        return Grouping.among("predicted benefit", THIRDS, codes)

    @cached_property
    def profile(self) -> ProfileTable:
        """By treatment; or where all have the same, by what they gain from it."""
        fitted = self.fitted
        if not fitted.treats_alike:
            return profile_table(self.model)
        codes = self._thirds(fitted.own_effects(), [np.arange(fitted.trial.n)])
        return profile_of(fitted, Grouping.among("predicted benefit", THIRDS, codes))

    def works(self) -> Answer:
        fitted, average, basis = self.fitted, self.fitted.average, self.fitted.study.basis
        is_ratio, singles = fitted.policy.measure.is_ratio, basis.singles()
        # With several comparisons, a verdict allows for having had the pick of them.
        ends = fitted.sign * (np.array(average.limits(1 - LEVEL / len(average.value))) - is_ratio)
        helps, harms = ends.min(axis=0) > 0, ends.max(axis=0) < 0
        benefit = fitted.sign * average.value
        j = int(
            np.lexsort((benefit, helps))[-1]
            if helps.any() or not harms.any()
            else np.lexsort((-benefit, harms))[-1]
        )
        value, se, (low, high) = (
            average.value[j],
            average.se[j],
            np.array(average.limits(0.95))[:, j],
        )
        if is_ratio:
            change = (
                f"is {number(value, se)} times as high (95% interval {interval(low, high, se)})"
            )
        elif value >= 0:
            change = f"is higher by {_amount(fitted, value, low, high, se)}"
        else:
            change = f"is lower by {_amount(fitted, -value, -high, -low, se)}"
        text = (
            f"With {self._name(singles[j + 1])} in place of {self._name(singles[0])}, "
            f"{fitted.study.outcome_name} {change}."
        )
        if len(helps) > 1:
            others = [self._name(own) for i, own in enumerate(singles[1:]) if helps[i] and i != j]
            worse = [self._name(own) for i, own in enumerate(singles[1:]) if harms[i] and i != j]
            text += f" Also better: {listed(others)}." * bool(others)
            text += f" Worse: {listed(worse)}." * bool(worse)
            text += f" That is the best of {len(helps)} comparisons." * (
                not helps.any() and not harms.any()
            )
        if helps.any():
            return "Yes, on average.", text
        return ("No: on average it does harm." if harms.any() else "Not shown, on average."), text

    def _name(self, treatment: float) -> str:
        basis = self.fitted.study.basis
        bare = isinstance(basis, Arms) and not isinstance(basis.labels[int(treatment)], str)
        return "arm " * bare + basis.name(treatment)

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

    def for_whom(self) -> Answer:
        fitted = self.fitted
        if fitted.treats_alike:
            best = self._name(fitted.policy.best(fitted.own_effects(slice(1)))[0])
            if not self.varies or len(self.profile.groups) < 2:
                return "No group stands out.", f"The estimates favour {best} for everyone."
            most = _differences(self.profile, -1, 0)
            return "Some gain more than others.", (
                f"The estimates favour {best} for everyone. Those who gain most differ from "
                f"those who gain least in {most}."
            )
        profile, is_arms = self.profile, isinstance(fitted.study.basis, Arms)
        names = [f"{'arm ' * (not isinstance(own, str))}{own}" for own in profile.groups]
        shares = [
            f"{name} for {percent(own)}" for name, own in zip(names, profile.share, strict=True)
        ]
        second, first = np.sort(np.argsort(profile.share)[-2:]) if is_arms else (0, -1)
        text = (
            f"The rule picks {listed(shares)}. Those given {names[first]} differ from those given "
            f"{names[second]} in {_differences(profile, first, second)}."
        )
        sure = fitted.test.pvalue <= LEVEL and fitted.value.gain_limits(0.95)[0] > 0
        return ("The best treatment differs." if sure else "Only a lead, to be confirmed."), text

    def gains(self) -> Answer:
        fitted, value = self.fitted, self.fitted.value
        if fitted.treats_alike:
            spare = " If not all can be treated, start with those who gain most." * self.varies
            return "Nothing.", f"The rule gives everyone the same treatment.{spare}"
        low, high = value.gain_limits(0.95)
        amount = _amount(fitted, value.gain, low, high, value.gain_se)
        text = (
            f"Against the best one treatment for all, following the rule improves "
            f"{fitted.study.outcome_name} by {amount}."
        )
        return ("A real gain." if low > 0 else "No gain is shown."), text

    def all(self) -> dict[str, Answer]:
        return {
            "Does it work?": self.works(),
            "Does it differ?": self.differs(),
            "For whom?": self.for_whom(),
            "What does tailoring gain?": self.gains(),
        }
