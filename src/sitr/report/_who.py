"""Who benefits: the groups that a report shows, and the words for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._document import listed, percent
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._outcome_summary import absolute_effects
from sitr.inference._profile import ProfileTable, profile_of, profile_table, traits_of
from sitr.inference._simple_rule import SimpleRule, card_of, simple_rule
from sitr.selection._heterogeneity import LEVEL
from sitr.trial._basis import Arms
from sitr.trial._groups import Grouping, quantile_groups
from sitr.trial._plan import thinned

_TRAITS = 3  # that a sentence can hold
_NOTABLE = 0.5  # standard deviations between two groups. Less does not tell them apart.
_FEW = 0.01  # of the patients: too few to be the headline, unless treating them apart shows a gain
_BY_BENEFIT = {
    2: ("less benefit", "more benefit"),
    3: ("least benefit", "in between", "most benefit"),
}
_BY_RATIO = {2: ("worse ratio", "better ratio"), 3: ("worst ratio", "in between", "best ratio")}

Answer = tuple[str, str]  # in a few words, and then in full


def _in_words(items: list[str]) -> str:
    if len(items) > _TRAITS + 1:
        items = [*items[:_TRAITS], f"{len(items) - _TRAITS} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _thirds(benefit: Array, folds: list[Array], names: dict[int, tuple[str, ...]]) -> Grouping:
    """Ties may leave only two groups, or one."""
    found = Grouping.among("predicted benefit", range(3), quantile_groups(benefit, folds, 3))
    return Grouping(found.name, list(names.get(len(found.labels), ["everyone"])), found.codes)


@dataclass(frozen=True)
class Who:
    model: EffectEstimator

    @property
    def fitted(self) -> Fitted:
        return fitted_state(self.model)

    @property
    def varies(self) -> bool:
        """Whether the fit has subgroups, which the test bears out or the rule acts on."""
        fitted = self.fitted
        return fitted.form != "constant" and (
            fitted.test.pvalue <= LEVEL or not fitted.treats_alike
        )

    @cached_property
    def some_gain_more(self) -> bool:
        """Whether a budget has anyone to go to first, as it has under a constant ratio too."""
        if self.varies or not absolute_effects(self.fitted):
            return self.varies
        return bool(self._usual[0] != 0 and self.fitted.clearly_best(self._usual))

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        given, which = np.unique(self.fitted.own_choices(), return_inverse=True)
        return given, np.bincount(which, self.fitted.trial.design.w) / len(which)

    @property
    def _usual(self) -> Array:
        return self._shares[0][[self._shares[1].argmax()]]

    @cached_property
    def _tailors(self) -> bool:
        return self._shares[1].max() < 1 - _FEW or self.fitted.value.gain_limits(0.95)[0] > 0

    @cached_property
    def card(self) -> SimpleRule:
        return simple_rule(self.model)

    @cached_property
    def liveliest(self) -> int:
        """The comparison whose effect varies most."""
        fitted, rows = self.fitted, thinned(self.fitted.trial.n)
        effects = fitted.own_effects(rows) if self.varies else fitted.own_differences(rows)
        return int((effects @ fitted.study.basis.contrasts()[1].T).var(axis=0).argmax())

    @property
    def _benefit(self) -> Array:
        """(K,): takes effects to that comparison's benefit."""
        return self.fitted.sign * self.fitted.study.basis.contrasts()[1][self.liveliest]

    @cached_property
    def held_out_thirds(self) -> Grouping:
        judged = self.fitted.judged
        names = _BY_BENEFIT if judged.ratios is None else _BY_RATIO
        return _thirds(judged.variation() @ self._benefit, judged.folds(), names)

    @cached_property
    def profile(self) -> ProfileTable:
        """By treatment; or where all have the same, by the absolute benefit."""
        if self._tailors:
            return profile_table(self.model)
        benefit = self.fitted.own_differences() @ self._benefit
        return profile_of(self.fitted, _thirds(benefit, [np.arange(len(benefit))], _BY_BENEFIT))

    @cached_property
    def _drivers(self) -> list[str]:
        """The user's columns that the effect depends on, each term's heaviest first."""
        columns: list[int] = []
        for side in (side for term in self.fitted.terms for side in term.sides):
            columns += list(np.argsort(-np.abs(side.direction))[: len(side.covariates)])
        return self.fitted.study.covariates.encoding.sources_of(columns)

    def _differences(self, pair: tuple[int, int], opening: str) -> str:
        """Say how two of the profile's groups differ, in covariates that the benefit depends on."""
        by_risk = self.fitted.policy.measure.is_ratio and not self._tailors
        traits = [own.between(*pair) for own in traits_of(self.profile)]
        told: dict[str, str] = {}
        for own in sorted(traits, key=lambda own: (-round(own.contrast, 9), -own.values[0])):
            if own.contrast > _NOTABLE and (by_risk or own.covariate in self._drivers):
                name = f"{own.covariate} = {own.level or 1}" if own.is_share else own.covariate
                figures = f"{own.shown(0)} against {own.shown(1)}"
                figures = f"true of {figures}" if own.is_share else f"mean {figures}"
                told.setdefault(own.covariate, f"{name} ({figures})")
        rest = [name for name in self._drivers if name not in told]
        if not told:
            what = _in_words(rest) if rest else "the outcome under control"
            return f"It depends on {what}, but not simply on one high or low value."
        text = f"{opening} in {_in_words(list(told.values()))}."
        return f"{text} It also depends on {_in_words(rest)}." if rest else text

    def _for_everyone(self) -> Answer:
        fitted, basis = self.fitted, self.fitted.study.basis
        whom = "everyone" if fitted.treats_alike else "nearly everyone"
        text = f"The estimates favour {basis.name(self._usual[0])} for {whom}"
        text += (
            "." if fitted.clearly_best(self._usual) else ", but do not show that it is the best."
        )
        if not self.some_gain_more or len(self.profile.groups) < 2:
            return "No group stands out.", text
        control, own = map(basis.name, basis.singles()[[0, self.liveliest + 1]])
        opening = f"Those who do best on {own}, against {control}, differ from those who do worst"
        return (
            "One treatment, but unequal effects.",
            f"{text} {self._differences((-1, 0), opening)}",
        )

    def _by_card(self) -> str:
        """Say the card in a sentence. The treatment with the most leaves is for everyone else."""
        leaves: dict[str, list[str]] = {}
        for who, treatment in card_of(self.card).leaves():
            leaves.setdefault(self.fitted.study.basis.name(treatment), []).append(who)
        *some, rest = sorted(leaves, key=lambda name: len(leaves[name]))
        clauses = [f"{name} where {', or '.join(leaves[name])}" for name in some]
        return f"Roughly: {'; '.join(clauses)}; otherwise {rest}."

    def answer(self) -> Answer:
        if not self._tailors:
            return self._for_everyone()
        fitted, basis, (given, shares) = self.fitted, self.fitted.study.basis, self._shares
        if isinstance(basis, Arms):
            names = list(map(basis.name, given))
            picks = listed(
                [f"{name} for {percent(own)}" for name, own in zip(names, shares, strict=True)]
            )
            first, second = np.argsort(shares)[-2:]
            opening = f"Those suited to {names[first]} differ from those suited to {names[second]}"
        else:
            picks, (first, second) = f"doses from {given[0]:.3g} to {given[-1]:.3g}", (-1, 0)
            opening = "Those suited to the highest differ from those suited to the lowest"
        if self.card.covariates and self.card.gain > fitted.value.gain / 2:
            who = self._by_card()
        else:
            who = self._differences((first, second), opening)
        sure = fitted.test.pvalue <= LEVEL and fitted.value.gain_limits(0.95)[0] > 0
        verdict = "The best treatment differs." if sure else "Only a lead, to be confirmed."
        return verdict, f"The rule picks {picks}. {who}"
