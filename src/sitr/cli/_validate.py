"""`sitr validate`."""

import json
from argparse import Namespace
from typing import Any

from sitr.cli._costs import by_arm, parse_cost
from sitr.cli._outcome import given_keywords, has_outcome
from sitr.cli._results import validation_results
from sitr.cli._trial import read_trial
from sitr.cli._wording import note_imputed, speaking_of_file
from sitr.estimators import load
from sitr.inference import validate
from sitr.rules._rule import policy_of
from sitr.scores._registry import choose_score, options_of
from sitr.trial._basis import Arms


def run(options: Namespace) -> list[str]:
    policy = policy_of(rule := load(options.rule))
    options.covariates = policy.encoding.columns
    cost = parse_cost(options, rule.arms_ is None) if options.cost or rule.cost is None else None
    options.dose_degree = None if isinstance(policy.basis, Arms) else policy.basis.k
    notes: list[str] = []
    usual = "weight" if policy.missing_outcomes == "weight" else "drop"
    missing: dict[str, Any] = {"missing_outcomes": options.missing_outcomes or usual}
    score = choose_score(options_of(policy) | missing, policy.columns)
    with speaking_of_file(str, notes):
        score.require_columns(given_keywords(options), policy.columns, "rule")
    given = read_trial(options, notes, score, policy)
    with speaking_of_file(given.rows, notes):
        terms = {"cost": by_arm(cost, rule.arms_), "budget": options.budget}
        found = validate(rule, **given.arguments | missing | terms)
    has_costs = any(each is not None for each in (rule.cost, *terms.values()))
    results = validation_results(found, given.n_rows, has_costs)
    print(json.dumps(results, indent=2) if options.json else found)
    used = given.arguments["X"][has_outcome(given.arguments["y"], score)]
    return notes + note_imputed(used.isna().sum(), len(used), policy.card is not None)
