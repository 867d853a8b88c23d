"""`sitr fit`."""

import json
import sys
from argparse import Namespace
from typing import Any

from sitr._atomic import write_atomically
from sitr._extras import import_extra
from sitr.cli._costs import by_arm, parse_cost
from sitr.cli._outcome import score_of, score_options
from sitr.cli._outputs import check_outputs
from sitr.cli._partitioned import check_flags, cluster, open_folder, read_partitioned
from sitr.cli._results import (
    analysis_results,
    budget_results,
    check_results,
    results,
    row_results,
    subgroup_results,
)
from sitr.cli._trial import design_flags, none_dropped, read_trial
from sitr.cli._wording import noting_warnings, speaking_of_file
from sitr.estimators import MultiIndexEffect, SingleIndexEffect
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.files._sheet import fold
from sitr.inference import SubgroupEffects, average_effect, policy_value
from sitr.inference._reporting._checks import Checks, checks
from sitr.inference._reporting._contents import analyses, contents
from sitr.inference._reporting._spending import Spending, spending
from sitr.report._chapters import Report
from sitr.report._page import as_html
from sitr.trial._groups import QUARTILES


def _subgroups(model: EffectEstimator, by: Any) -> SubgroupEffects:
    """A column of numbers is cut at its quartiles, unless it is --categorical or already cut."""
    numbers = not isinstance(by, str) and by.dtype.kind == "f"
    return average_effect(model, by, n_groups=QUARTILES if numbers else None)


def _estimator(options: Namespace, control: Any) -> SingleIndexEffect | MultiIndexEffect:
    return {"single": SingleIndexEffect, "multi": MultiIndexEffect}[options.model](
        control=control,
        dose_degree=options.dose_degree,
        higher_is_better=not options.lower_is_better,
        verbose=True,
        **score_options(options),
    )


def _print(
    options: Namespace,
    model: EffectEstimator,
    n_rows: int,
    subgroups: list[SubgroupEffects],
    spent: Spending,
    checked: Checks,
    tables: dict[str, Any],
) -> None:
    """`tables` are those that only the JSON and the report have."""
    if options.json:
        found = results(model, n_rows, spent) | check_results(checked) | tables
        found |= {"subgroups": list(map(subgroup_results, subgroups))} if subgroups else {}
        found |= budget_results(spent)
        print(json.dumps(found, indent=2))
    else:
        print(model.summary(), *checked.tables, *subgroups, *spent.tables, sep="\n\n")


def _save(model: EffectEstimator, cost: Any, options: Namespace, notes: list[str]) -> None:
    if options.save:
        (rule := model.rule(cost, options.budget)).save(options.save)
        if rule.budget is not None:
            notes.append(f"The saved rule keeps to the budget of {rule.budget:g}.")


def _run_partitioned(options: Namespace, cost: Any) -> list[str]:
    check_flags(options)
    notes: list[str] = []
    folder = open_folder(options)
    with cluster(options.scheduler):
        given = read_partitioned(options, folder, notes)
        with speaking_of_file(given.locate, notes):
            model = _estimator(options, given.control).fit_partitions(**given.arguments)
            _save(model, cost := by_arm(cost, model.arms_), options, notes)
            spent = Spending(cost, None if cost is None else policy_value(model, cost=cost))
            covariates = {fold(name): name for name in options.covariates}
            subgroups = [average_effect(model, covariates[fold(by)]) for by in options.by]
            checked = checks(model)
        with speaking_of_file(given.locate, []):  # No warnings: the tables show their own gaps.
            tables = analysis_results(analyses(model, subgroups, checked)) if options.json else {}
    fitted, count = fitted_state(model), given.count()
    dropped = count - fitted.rows.size - fitted.study.n_unweighted
    unit = "rows" if options.frequency is None else "patients"
    notes.append(
        f"Dropped {dropped:,} of {count:,} {unit}, which lack a finite outcome or a treatment."
        if dropped
        else none_dropped(count, unit, fitted.study.n_unweighted > 0)
    )
    _print(options, model, count, subgroups, spent, checked, tables)
    return notes + [f"wrote {options.save}"] * bool(options.save)


def run(options: Namespace) -> list[str]:
    check_outputs([options.file], {"--report": options.report, "--save": options.save})
    with speaking_of_file(str, []):
        score = score_of(options)
    cost = parse_cost(options, options.dose_degree is not None)
    if options.partitioned:
        return _run_partitioned(options, cost)
    if options.scheduler is not None:
        raise ValueError("--scheduler is for --partitioned; give that too")
    if options.report:
        import_extra("matplotlib", "cli")
    notes: list[str] = []
    with noting_warnings(notes):
        given = read_trial(options, notes, score)
    if pyarrow := sys.modules.get("pyarrow"):  # Its allocator would keep the file's memory.
        pyarrow.default_memory_pool().release_unused()
    model = _estimator(options, given.control)
    with speaking_of_file(given.rows, notes):
        model.fit(**given.arguments)
        _save(model, cost := by_arm(cost, model.arms_), options, notes)
        subgroups, checked = [_subgroups(model, by) for by in given.subgroups], checks(model)
        spent = spending(model, cost, options.budget)
    tables: dict[str, Any] = {}
    if options.report:
        with speaking_of_file(given.rows, []):
            analysed, from_rows = contents(model, subgroups, checked)
        design = [f"{flag.capitalize()}: {text}." for flag, text in design_flags(options).items()]
        preamble = [f"From {given.source}.", *notes, *design]
        report = Report(model, subgroups, checked, analysed, from_rows, preamble, spent)
        write_atomically(options.report, as_html(report, options.unit))
        tables = analysis_results(analysed) | row_results(from_rows)
    elif options.json:
        with speaking_of_file(given.rows, []):
            tables = analysis_results(analyses(model, subgroups, checked))
    _print(options, model, given.n_rows, subgroups, spent, checked, tables)
    return notes + [f"wrote {name}" for name in (options.save, options.report) if name]
