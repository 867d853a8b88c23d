"""A fitted rule's public face."""

import os
from dataclasses import astuple, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._arrays import row_dot
from sitr._document import Listing, printable
from sitr._typing import Array
from sitr.rules._costs import read_cost
from sitr.rules._load import from_document
from sitr.rules._policy import Policy, read_index
from sitr.rules._pricing import Pricing
from sitr.rules._save import MAX_BYTES, as_document, save
from sitr.trial._basis import Arms
from sitr.trial.tables._columns import check_same_rows


class Rule:
    """A treatment rule, from `model.rule` or `sitr.load`. Its methods match the estimators'.

    It decides each patient alone, and of a table with names it needs only the columns that it uses.

    Attributes
    ----------
    covariates : list of str
        Those that `recommend` needs.
    cost : dict by arm, the cost of a unit of dose, or None
    budget, threshold : float or None
        The mean cost per patient, and the benefit that a unit of cost must bring to keep within it.
    coef_ : (p,) array or None
        None for a sum of terms or a card, which have no `index` or `link` either.
    arms_ : array or None
        The labels, control first. None for a dose.
    scale, horizon, target
        As the estimator had them.
    of_compliers : bool
        Whether it was fitted with `received`, so that `effect` is the compliers'.
    """

    def __init__(self, policy: Policy):
        self._policy, basis, pricing = policy, policy.basis, policy.pricing
        self._narrowed: dict[tuple[tuple[str, bool], ...], Policy] = {}
        self.coef_ = policy.coef if policy.has_index else None
        self.scale, self.horizon, self.target = astuple(policy.estimand)
        self.of_compliers = policy.compliance is not None
        self.arms_ = basis.label(np.arange(basis.k + 1)) if isinstance(basis, Arms) else None
        self.cost = None if pricing is None else pricing.as_given(basis)
        self.budget = None if pricing is None else pricing.budget
        self.threshold = None if pricing is None or self.budget is None else pricing.threshold

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the saved rule's text, so that later releases can open it."""
        added = vars(self).keys() - vars(Rule(self._policy)).keys()
        return {"document": as_document(self._policy)} | {name: vars(self)[name] for name in added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Rule.__init__(self, from_document(vars(self).pop("document").encode(), "the pickle"))

    def __repr__(self) -> str:
        treatment = "a dose" if self.arms_ is None else f"arms {self.arms_.tolist()}"
        terms = f", at a cost of {self.cost}" * (self.cost is not None)
        terms += f" and a budget of {self.budget}" * (self.budget is not None)
        if (card := self._policy.card) is not None:
            return f"<sitr.Rule for {treatment}{printable(terms)}>\n{Listing(card.lines()).text()}"
        count = len(self._policy.encoding.features)
        return f"<sitr.Rule for {treatment}, on {count} encoded columns{terms}>"

    def _for(self, **use: bool) -> Policy:
        if (key := tuple(use.items())) not in self._narrowed:
            self._narrowed[key] = self._policy.narrowed(also=(), **use)
        return self._narrowed[key]

    @property
    def covariates(self) -> list[str]:
        return [source.name for source in self._for(decides=True).encoding.sources]

    def get_feature_names_out(self) -> Array:
        """Return the names of the encoded columns, (p,)."""
        return np.array(self._policy.encoding.names, dtype=object)

    def index(self, X: Any) -> Array:
        """Return each patient's index, (m,)."""
        policy = self._for(index=True)
        return policy.encoded(X) @ policy.coef

    def link(self, t: ArrayLike) -> Array:
        """Return g_1..g_K at index values, (m, K)."""
        return self._policy.curve(read_index(t)) @ self._policy.basis.to_link()

    def effect(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return the CATE against control, (m,) or (m, arms - 1); of a dose, against 0, (m,)."""
        check_same_rows(X=X, dose=dose)
        policy = self._for()
        curves = policy.curves(policy.encoded(X))
        return policy.present(row_dot(curves[:, None], policy.contrasts(len(curves), dose)))

    def recommend(self, X: Any, cost: Any = None) -> Array:
        """Return each patient's best arm, or best dose in range, (m,).

        A `cost` takes the place of the rule's own, and may differ by patient. Any threshold stays.
        """
        policy = self._for(decides=True, costed=cost is not None)
        if policy.card is not None:
            if cost is not None:
                raise ValueError("a card's decisions are fixed. Give cost to simple_rule instead")
            return policy.basis.label(policy.by_card(policy.read(X)))
        curves = policy.curves(encoded := policy.encoded(X))
        if cost is not None:
            costs = read_cost(cost, policy.basis, X, len(curves))
            policy = replace(policy, pricing=replace(policy.pricing or Pricing(costs), cost=costs))
        return policy.basis.label(policy.decide(encoded, curves))

    def expected_outcome(self, X: Any, dose: ArrayLike | None = None) -> Array:
        """Return each patient's mean outcome under each arm, (m, arms); or under a dose, (m,)."""
        check_same_rows(X=X, dose=dose)
        policy = self._for(outcomes=True)
        outcomes = policy.outcomes(encoded := policy.encoded(X), policy.curves(encoded), dose)
        return outcomes if self.arms_ is not None else outcomes[:, 0]

    def predict(self, X: Any) -> Array:
        """Return `recommend(X)`."""
        return self.recommend(X)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, for `sitr.load`. It holds no patient's row."""
        save(self._policy, path)


Rule.__module__ = "sitr"  # by which a pickle finds it


class ModelsRule(Rule):
    """An estimator's predictions. As scikit-learn's do, they take every column that was fitted."""

    def _for(self, **use: bool) -> Policy:
        return self._policy


def policy_of(rule: Rule) -> Policy:
    return rule._policy


def load(path: str | os.PathLike[str]) -> Rule:
    """Read a rule that `save` has written. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a sitr rule, too large, or from a newer sitr.
    """
    with open(name := os.fspath(path), "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"{name} is too large for a sitr rule: over {MAX_BYTES >> 20} MiB")
    return Rule(from_document(raw, name))
