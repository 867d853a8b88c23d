"""A shallow policy tree, or card, and what it gains."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sitr._checks import check_count, check_level
from sitr._document import (
    Block,
    Listing,
    Printable,
    Section,
    Table,
    interval,
    number,
    with_interval,
)
from sitr._typing import Array
from sitr.estimators._access import rows_state
from sitr.estimators._estimator import EffectEstimator
from sitr.fitting._cards import CardSearch
from sitr.fitting._costed import own_choices
from sitr.fitting._result import FitResult
from sitr.fitting._value import Value, value_of_rule
from sitr.inference._subgroups import unwarned_effects
from sitr.rows._by_row import ByRow
from sitr.rows._groups import Subgroups
from sitr.rules._card import Card
from sitr.rules._effect import EffectModel
from sitr.rules._pricing import read_pricing
from sitr.rules._rule import Rule, policy_of
from sitr.trial._groups import Grouping


class Leaf(NamedTuple):
    """One of a card's groups. Its figures are (comparisons,) arrays, with 95% limits.

    They are estimated out of fold, so the search does not bias them. Each patient is placed by a
    card that was fitted without their fold, and each leaf of that card is matched to the final leaf
    that it overlaps most. The figures are NaN where too few patients are matched to this leaf.
    """

    condition: str
    treatment: Any
    n: int
    effect: Array
    se: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, repr=False, eq=False)
class SimpleRule(Printable):
    """The outcome of `simple_rule`. It prints as a few lines of if and else.

    Attributes
    ----------
    gain, gain_se : float
        Over giving everyone the best single treatment, out of fold, and net of any cost. Positive
        is better.
    full_gain : float
        The same for the model's own rule, as `policy_value` gives it.
    covariates : list of str
        Those that it splits on. It is empty where no split is likely to gain.
    leaves : list of Leaf
        Each one's `condition`, `treatment`, patients `n`, and held-out `effect`, `se`, `lower` and
        `upper`.
    """

    gain: float
    gain_se: float
    full_gain: float
    covariates: list[str]
    leaves: list[Leaf]
    _rule: Rule
    _value: Value
    _full: Value
    _is_net: bool
    _held_out: tuple[int, Array]  # its trial's checksum, and what the other folds' cards give

    def recommend(self, X: Any) -> Array:
        """Return each patient's arm or dose, (m,). A dataframe needs only `covariates`."""
        return self._rule.recommend(X)

    def predict(self, X: Any) -> Array:
        """Return `recommend(X)`."""
        return self.recommend(X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, for `sitr.load`, with any cost that is the same for everyone."""
        self._rule.save(path)

    def gain_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Return (lower, upper) limits for `gain`."""
        return self._value.gain_limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each leaf, with the answers that lead to it."""
        return {
            "patients": [leaf.condition for leaf in self.leaves],
            "treatment": [leaf.treatment for leaf in self.leaves],
        }

    def _leaf_table(self, card: Card) -> Table:
        """With several comparisons, each has a row."""
        rows, names = [], card.basis.comparisons()
        for j, (leaf, given) in enumerate(zip(self.leaves, card.given, strict=True), 1):
            who = [f"{j}: {card.basis.name(given)}", f"{leaf.n:,}"]
            each = zip(leaf.effect, leaf.lower, leaf.upper, leaf.se, strict=True)
            for name, figures in zip(names, each, strict=True):
                effect = "-" if np.isnan(figures[0]) else with_interval(*figures)
                rows.append([*who, *[name] * (len(names) > 1), effect])
                who = ["", ""]
        return Table(
            ["leaf", "patients", *(["comparison", "effect"] if names[1:] else names)], rows
        )

    def _sections(self) -> Sequence[Section]:
        title, card = "A simple rule", (policy := policy_of(self._rule)).card
        assert card is not None
        if not self.covariates:
            blocks: list[Block] = [
                Listing([f"{card.lines()[0]} to everyone"]),
                "No split is likely to gain.",
            ]
            if self._full.gain_limits(0.95)[0] > 0:
                gain = number(self.full_gain, self._full.gain_se)
                blocks.append(f"The full rule does tailor, and gains {gain} by it.")
            return [Section(title, blocks)]
        rows = [
            [
                name,
                number(value.gain, value.gain_se),
                interval(*value.gain_limits(0.95), value.gain_se),
            ]
            for name, value in (("this rule", self._value), ("the full rule", self._full))
        ]
        gaps = any(question.has_gaps and question.kind != "missing" for question in card.questions)
        notes = ["A missing value takes the else branch."] * gaps
        kind = "a ratio, " * policy.estimand.is_ratio + "the compliers', " * (
            "received" in policy.columns
        )
        notes.append(
            f"Each leaf's effect is {kind}estimated out of fold, with its 95% confidence interval."
        )
        gain = f"held-out {'net ' * self._is_net}gain"
        table = Table(["over the best single treatment", gain, "95% CI"], rows)
        caveat = ["The card is the best guess. The trial does not show that it gains."]
        caveat *= not self.gain_conf_int()[0] > 0
        blocks = [Listing(card.lines()), " ".join(notes), self._leaf_table(card), table, *caveat]
        return [Section(title, blocks)]


def _checksum(fitted: FitResult) -> int:
    return zlib.crc32(np.ascontiguousarray(fitted.study.outcome.values).data)


def rule_of(card: SimpleRule) -> Rule:
    return card._rule


def held_out_choices(card: SimpleRule, fitted: FitResult) -> Array | None:
    """Return what the other folds' cards give each patient, if the card came from this trial."""
    checksum, given = card._held_out
    is_same_trial = checksum == _checksum(fitted)
    return policy_of(card._rule).basis.label(given) if is_same_trial else None


def _read_least(min_leaf: Any, n: int) -> int:
    if isinstance(min_leaf, float | np.floating) and 0 < min_leaf < 1:
        return int(np.ceil(float(min_leaf) * n))
    return check_count(min_leaf, "min_leaf, unless it is a share,")


def _leaves(fitted: FitResult, card: Card, final: Array, held_out: Array) -> list[Leaf]:
    groups = Grouping.among("leaf", range(count := len(card.given)), held_out)
    codes = Subgroups(groups.name, groups.labels, ByRow(groups.codes))
    means = unwarned_effects(fitted.evaluation, codes)[0]
    figures = np.full((4, count, len(means.value) // len(groups.labels)), np.nan)
    each = np.array([means.value, means.se, *means.limits(0.95)])
    figures[:, np.array(groups.labels)] = each.reshape(4, len(groups.labels), -1)
    given, sizes = card.basis.label(card.given).tolist(), np.bincount(final).tolist()
    return list(map(Leaf, card.conditions, given, sizes, *figures))


def simple_rule(
    model: EffectEstimator, max_depth: int = 2, *, min_leaf: float = 1, cost: Any = None
) -> SimpleRule:
    """Find the tree of depth 1 or 2 with the most expected gain, and evaluate it out of fold.

    The search is exact over each level of a text column, sets of its levels in order of their
    effect, and up to 99 round cuts in a number. Past 24 such questions, the second level is among
    the 24 along which the effect varies most. A split is not a significant finding: the tree splits
    wherever the model expects enough gain to justify it, and the evidence is the held-out gain. For
    a dose, each leaf has one of the doses that `average_effect` compares.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    max_depth : {1, 2}
    min_leaf : int or float
        The fewest patients in a leaf, or a share of them.
    cost : optional
        In the outcome's units, as for `recommend`.

    Examples
    --------
    >>> import numpy as np, sitr
    >>> rng = np.random.default_rng(0)
    >>> X, treated = rng.integers(10, size=(2000, 3)), rng.integers(2, size=2000)
    >>> y = treated * np.where(X[:, 1] > 6, 1, -1) + rng.normal(size=2000)
    >>> sitr.simple_rule(sitr.SingleIndexEffect().fit(X, y, treated)).to_dict()
    {'patients': ['x1 > 6', 'x1 <= 6'], 'treatment': [1, 0]}
    """
    fitted = rows_state(model, "simple_rule")
    if (
        isinstance(max_depth, bool)
        or not isinstance(max_depth, Integral)
        or max_depth not in (1, 2)
    ):
        raise ValueError(f"max_depth must be 1 or 2; got {max_depth!r}")
    study, least = fitted.study, _read_least(min_leaf, fitted.held.n)
    pricing = read_pricing(cost, None, study, study.basis)
    with fitted.running():
        evaluation, search = fitted.evaluation, CardSearch(fitted, pricing, max_depth, least)
        card, without = search.choose()
        final = search.leaves(card)
        by_folds, nearest, count = card.given[final], final.copy(), len(card.given)
        for rows in evaluation.folds():
            fold_card = without(int(fitted.held_out.fold.held[rows[0]]))
            by_folds[rows] = fold_card.given[leaf := search.leaves(fold_card, rows)]
            overlap = np.bincount(
                leaf * count + final[rows], minlength=len(fold_card.given) * count
            )
            nearest[rows] = overlap.reshape(-1, count).argmax(axis=1)[leaf]
        effect, choices = fitted.differences(), (ByRow(card.given[final]), ByRow(by_folds))
        value, full = value_of_rule(evaluation, *choices, effect, pricing).result(), fitted.value
        if pricing is not None:
            full = value_of_rule(
                evaluation, *own_choices(fitted, pricing), effect, pricing
            ).result()
        leaves = _leaves(fitted, card, final, nearest)
    policy = replace(
        fitted.described(fitted.policy),
        effect=EffectModel.none(study.basis.k),
        pricing=pricing if pricing is not None and len(pricing.cost) == 1 else None,
        card=card,
    )
    shown = value.gain, value.gain_se, full.gain, card.covariates, leaves
    return SimpleRule(
        *shown, Rule(policy), value, full, pricing is not None, (_checksum(fitted), by_folds)
    )
