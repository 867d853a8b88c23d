"""Reading the trial on which a rule is to be validated, and applying the rule to it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.estimators._options import check_flag
from sitr.fitting._result import FitResult
from sitr.inference._any_rule import cost_and_budget, plain_treatments
from sitr.inference._positivity import impossible_arms, of_arms_given
from sitr.rules._policy import Policy
from sitr.rules._pricing import Pricing, read_pricing
from sitr.scores._registry import OPTIONS, choose_score, options_of
from sitr.scores._score import Score
from sitr.trial._arguments import RawTrial
from sitr.trial._assemble import Study, assemble_study
from sitr.trial._basis import Arms, Basis, learn_basis
from sitr.trial._estimand import Estimand
from sitr.trial.tables._tables import Table, names_in

# The options that a model or a saved rule holds, and that a function or labels must be given.
TOLD = (*OPTIONS, "higher_is_better", "control", "dose_degree")


def _places(whole: Basis, present: Basis) -> Array:
    if isinstance(whole, Arms) and isinstance(present, Arms):
        return np.array([whole.labels.index(label) for label in present.labels])
    return np.arange(len(whole.singles()))


@dataclass(frozen=True)
class NewTrial:
    study: Study  # which has only the arms that were given
    impossible: Array | None  # (n, arms): those of them that a patient could not have received
    given: Array  # (n,): the treatments that the rule gives
    score: Score
    sign: int
    whole: Basis  # all of the rule's arms, or its doses
    pricing: Pricing | None  # of the rule's arms
    policy: Policy | None = None  # unless the rule is a function, or labels
    table: Table | None = None  # the covariates that `policy` reads

    @classmethod
    def for_function(
        cls, rule: Any, raw: RawTrial, told: Mapping[str, Any], cost: Any, budget: Any
    ) -> "NewTrial":
        """Read the trial for a rule that is a function of X, or a label for each row."""
        options = asdict(Estimand()) | {"missing_outcomes": "raise", **told}
        (score := choose_score(options, raw.columns)).require_columns(raw.columns, (), "rule")
        sign = 1 if check_flag(told.get("higher_is_better", True), "higher_is_better") else -1
        basis_of = partial(learn_basis, told.get("control"), told.get("dose_degree"), None)
        basis = (study := assemble_study(raw, basis_of, None, score)).basis
        given, pricing = (
            plain_treatments(rule, raw.X, basis, study.origin),
            read_pricing(cost, budget, study, basis),
        )
        return cls(*impossible_arms(study, given), given, score, sign, basis, pricing)

    @classmethod
    def for_policy(
        cls,
        policy: Policy,
        fitted: FitResult | None,
        raw: RawTrial,
        told: Mapping[str, Any],
        cost: Any,
        budget: Any,
    ) -> "NewTrial":
        """`fitted` is the rule's own fit, where the rule is a model."""
        if clashes := [name for name in told if name != "missing_outcomes"]:
            raise ValueError(f"{clashes[0]} is for a function or labels. This rule holds its own")
        if fitted is None:
            options, needed = options_of(policy), set(policy.columns)
            policy = policy.for_trial(names) if (names := names_in(raw.X)) else policy
        else:
            options, needed = dict(fitted.options), set(fitted.study.outcome.columns)
        score = choose_score(options | dict(told), needed)
        score.require_columns(raw.columns, needed, "rule")
        table, whole = policy.encoding.read(raw.X), policy.basis
        raw, basis = of_arms_given(raw, whole, len(table))
        study = assemble_study(raw, lambda _: basis, None, score, table)
        table = study.origin.of_patients(table)
        pricing = read_pricing(*cost_and_budget(policy, cost, budget), study, whole)
        anew = None if cost is None and budget is None else pricing
        given = policy.treatments(table, anew, study.trial.design.w)
        if basis is not whole:
            if len(never := np.setdiff1d(given, places := _places(whole, basis))):
                raise ValueError(
                    f"the rule gives {whole.name(never[0])} to some of these patients, but none of "
                    "them had it, so the rule cannot be evaluated here"
                )
            given = np.searchsorted(places, given)
        study, impossible = impossible_arms(study, given)
        return cls(study, impossible, given, score, policy.sign, whole, pricing, policy, table)

    @property
    def places(self) -> Array:
        """The positions of the trial's arms, or compared doses, among the rule's."""
        return _places(self.whole, self.study.basis)

    @property
    def lacks_arms(self) -> bool:
        return self.study.basis is not self.whole

    @property
    def trial_pricing(self) -> Pricing | None:
        """The costs and budget, for only the arms that the trial has."""
        if self.pricing is None or not self.lacks_arms:
            return self.pricing
        return replace(self.pricing, cost=self.pricing.cost[:, self.places])

    def effects(self) -> tuple[Array, Array] | None:
        """Return the rule's (n, K) curves and differences, of the trial's arms, if it has any."""
        if (policy := self.policy) is None or self.table is None or policy.card is not None:
            return None
        curves = policy.values(encoded := policy.encoding.encode(self.table))
        kept = self.places[1:] - 1 if self.lacks_arms else slice(None)
        return curves[:, kept], policy.differences(encoded, curves)[:, kept]
