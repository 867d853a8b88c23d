"""From a file's columns to the arguments of `fit` or `validate`."""

from argparse import Namespace
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.cli._cuts import column_before_cuts, cut_column, split_cuts
from sitr.cli._outcome import (
    OUTCOME_FLAGS,
    has_outcome,
    outcome_flags,
    read_competing,
    read_events,
    read_outcome,
    rows_named,
)
from sitr.cli._selection import conditions, repeated_identifiers, require_one_row_each, selected
from sitr.files._formats import read_file
from sitr.files._options import ReadOptions
from sitr.files._sheet import Sheet, fold
from sitr.files.cells._cells import Cells
from sitr.files.cells._trained import as_trained
from sitr.rules._policy import Policy
from sitr.scores._score import Score
from sitr.trial._basis import Arms
from sitr.trial.tables._columns import Label
from sitr.trial.tables._dates import as_temporal
from sitr.trial.tables._encoding import Source

NO_ROWS = "no row has both an outcome and a treatment"


def design_flags(options: Namespace) -> dict[str, str]:
    flags = "propensity", "strata", "groups", "weights", "frequency"
    given = {flag: getattr(options, flag) for flag in flags}
    given["strata"] = options.strata and ", ".join(options.strata)
    return {flag: text for flag, text in given.items() if text is not None}


def check_roles(options: Namespace, sheet: Sheet) -> None:
    if options.covariates == ["none"] and not sheet.has("none"):
        options.covariates = []
    roles: dict[int, str] = {}
    named = [("the outcome", options.outcome), ("the treatment", options.treatment)]
    named += [(f"--{flag}", name) for flag, name in outcome_flags(options).items()]
    named += [("--earlier", name) for name in options.earlier]
    named += [("--frequency", options.frequency)] * (options.frequency is not None)
    for role, name in named + [("a covariate", name) for name in options.covariates]:
        if (position := sheet.find(name)) in roles:
            raise ValueError(f"column {name!r} is given twice: as {roles[position]}, and as {role}")
        roles[position] = role
    for name in options.categorical:
        position = sheet.find(name)
        if roles.get(position) != "a covariate" and position not in map(sheet.find, options.by):
            raise ValueError(f"--categorical names {name!r}, which is not among --covariates")


def arm_named(cells: Cells, arms: Any, typed: str, flag: str) -> Label:
    row = np.argmax(rows_named(cells, [typed], flag))
    return arms.categories.tolist()[arms.codes[row]]


def _probability(text: str) -> float | None:
    try:
        return float(Fraction(text.strip().replace(",", ".")))
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def asks_to_estimate(text: str | None, sheet: Sheet) -> bool:
    """Whether --propensity is the word estimate, and the file has no column of that name."""
    return text == "estimate" and not sheet.has(text)


def names_a_column(text: str | None, sheet: Sheet) -> bool:
    """Whether --propensity is a column's name."""
    if text is None or asks_to_estimate(text, sheet):
        return False
    return "=" not in text and _probability(text) is None


def stated_propensity(text: str, treatment: Cells, arms: Any, kept: Array) -> Any:
    """Return the probabilities that --propensity gives as numbers, or None if it names a column."""
    if "=" in text:
        pairs = [part.rpartition("=")[::2] for part in text.split(",")]
        by_arm = {
            arm_named(treatment, arms, arm, "--propensity"): _probability(p) for arm, p in pairs
        }
        if None in by_arm.values():
            raise ValueError("--propensity by arm must look like A=0.5,B=0.25,C=0.25")
        return by_arm
    probability, present = (
        _probability(text),
        arms[kept].remove_unused_categories().categories.tolist(),
    )
    if len(present) == 2:
        return probability
    if probability is None or abs(probability * len(present) - 1) > 0.01:
        raise ValueError(
            f"with {len(present)} arms, give --propensity for each, like A=0.5,B=0.25,C=0.25"
        )
    return dict.fromkeys(present, 1 / len(present))


def read_covariate(cells: Cells, categorical: list[str], notes: list[str]) -> Any:
    advice = f". Correct it, or give --categorical {cells.name}"
    kind = "labels" if fold(cells.name) in map(fold, categorical) else cells.kind(advice)
    if kind == "dates":
        return as_temporal((days := cells.days()).values, days.unit)
    if kind == "written dates":
        notes.append(f"{cells.name} looks like a few dates, each of which is taken as a level.")
    return cells.numbers() if kind == "numbers" else read_groups(cells, notes, levels=True)


def read_groups(cells: Cells, notes: list[str], levels: bool = False) -> Any:
    if cells.may_be_rounded:
        notes.append(
            f"Warning: {cells.name} has numbers of over 15 digits, which this kind of file rounds, "
            "so different ones may have become one. Save them as text."
        )
    return cells.as_identifiers(levels).categories()


def crossed(columns: list[Any]) -> Any:
    """Return a label for each combination of some columns' labels. It is missing where one is."""
    if len(columns) == 1:
        return columns[0]
    pandas = import_extra("pandas", "cli")
    each = [pandas.Categorical(column) for column in columns]
    distinct, codes = np.unique([column.codes for column in each], axis=1, return_inverse=True)
    labels = [
        None
        if -1 in row
        else repr(
            tuple(c.categories[[code]].tolist()[0] for c, code in zip(each, row, strict=True))
        )
        for row in distinct.T.tolist()
    ]
    return pandas.Categorical(labels)[codes.ravel()]


def none_dropped(count: int, unit: str, some_weigh_nothing: bool) -> str:
    ending = ", except those of weight 0" if some_weigh_nothing else "; none was dropped"
    return f"All {count:,} {unit} were used{ending}."


def _usable_rows(
    y: Array, score: Score, treatment: Cells, weights: Array | None, notes: list[str]
) -> Array:
    """Return the rows that are analysed, unless their weight is 0."""
    no_outcome = ~has_outcome(y, score)
    no_treatment = treatment.missing & ~no_outcome
    if (dropped := no_outcome | no_treatment).all():
        raise ValueError(NO_ROWS)
    notes.append(
        f"Dropped {dropped.sum():,} of {len(y):,} rows: {no_outcome.sum():,} with a missing or "
        f"infinite outcome, and {no_treatment.sum():,} more with a missing treatment."
        if dropped.any()
        else none_dropped(len(y), "rows", weights is not None and not weights.all())
    )
    return ~dropped


@dataclass(frozen=True)
class TrialFile:
    """What the fit needs of a file, so that the file's cells are freed before it starts."""

    source: str
    n_rows: int  # or the patients that they stand for
    rows: Array  # the file's number for each row that is kept
    control: Label | None
    arguments: dict[str, Any]  # of `fit`
    subgroups: list[Any]  # for each of --by: a covariate's name, or a value for each row


def _subgroups(
    options: Namespace, sheet: Sheet, name: str, cuts: list[float], kept: Array, notes: list[str]
) -> Any:
    covariates = {sheet.find(typed): typed for typed in options.covariates}
    if (position := sheet.find(name)) in covariates and not cuts:
        return covariates[position]
    post_baseline = [
        options.outcome,
        options.treatment,
        *outcome_flags(options).values(),
        *options.earlier,
    ]
    if position in map(sheet.find, post_baseline):
        raise ValueError(f"--by {name}: subgroups must be known before randomization")
    cells = Cells(sheet, name, options.decimal)
    if cuts:
        values = cut_column(cells, kept, cuts, notes)
    else:
        values = read_covariate(cells, options.categorical, notes)[kept]
    if values.dtype.kind in "mM":
        raise ValueError(f"--by {name}: to cut dates into groups, make it a covariate")
    return import_extra("pandas", "cli").Series(values, name=name)


def read_trial(
    options: Namespace, notes: list[str], score: Score, rule: Policy | None = None
) -> TrialFile:
    """With a `rule`, covariates and arms are read as they were in the trial that it came from."""
    pandas = import_extra("pandas", "cli")
    wanted = [
        options.outcome,
        options.treatment,
        *options.covariates,
        *outcome_flags(options).values(),
        *options.earlier,
        *options.by,
        *map(column_before_cuts, options.by),
    ]
    needed = [
        *wanted,
        *design_flags(options).values(),
        *(options.strata or ()),
        *conditions(options),
    ]
    needed += [options.id] * (options.id is not None)
    reading = ReadOptions(wanted, needed, options.encoding, options.sheet, identifiers=True)
    sheet = read_file(Path(options.file), reading)
    if rule is not None:  # Only the columns that it uses are required. Any of its others
        # that the file has go into the outcome model.
        present = [name for name in options.covariates if sheet.has(name)]
        rule = rule.for_trial(present)
        options.covariates = rule.encoding.columns
    asked = [split_cuts(text, sheet) for text in options.by]
    options.by = [name for name, _ in asked]
    check_roles(options, sheet)
    notes += sheet.notes
    sheet = selected(sheet, options, notes)

    def read(name: str) -> Cells:
        return Cells(sheet, name, options.decimal)

    y = read_outcome(read(options.outcome), options, score, notes)
    parts = {flag: read(name) for flag, name in outcome_flags(options).items()}
    for flag, part in parts.items():  # A row that lacks one of these has no outcome.
        if score.allows_missing and (lacking := np.count_nonzero(part.missing)):
            raise ValueError(
                f"{lacking:,} rows lack {part.name}, which --missing-outcomes needs for every "
                "patient"
                + ". Give the time at risk that was planned for those who were lost"
                * (flag == "exposure")
            )
        if lacking := np.count_nonzero(part.missing & np.isfinite(y)):
            notes.append(f"Warning: {lacking:,} rows lack {part.name}, and so have no outcome.")
        y = np.where(part.missing, np.inf, y)
    cells = read(options.treatment)
    weights = None if options.weights is None else read(options.weights).numbers()
    kept = used = _usable_rows(y, score, cells, weights, notes)
    control, design = None, {}
    if score.drops_missing:  # The fit drops missing outcomes itself, and counts them by arm.
        kept, y = ~cells.missing, np.where(used, y, np.nan)
    for flag, part in parts.items():
        is_event = (keyword := OUTCOME_FLAGS[flag]) == "event"
        design[keyword] = (
            read_events(part, options, kept, notes) if is_event else part.numbers()[kept]
        )
    if options.competing:
        design["competing"] = read_competing(parts["observed"], options)[kept]
    if options.earlier:
        visits = (read_outcome(read(name), options, score, notes) for name in options.earlier)
        by_visit = np.column_stack([each[kept] for each in visits]).T
        design["earlier"] = dict(zip(options.earlier, by_visit, strict=True))
    if options.dose_degree is None:
        treatment = cells.arms()
        if rule is not None and isinstance(rule.basis, Arms):
            treatment = as_trained(cells, Source(cells.name, rule.basis.labels))
        if options.control is not None:
            control = arm_named(cells, treatment, options.control, "--control")
        if asks_to_estimate(options.propensity, sheet):
            design["propensity"] = options.propensity
        elif options.propensity is not None:
            stated = stated_propensity(options.propensity, cells, treatment, used)
            design["propensity"] = (
                read(options.propensity).numbers()[kept] if stated is None else stated
            )
    elif options.control is None and options.propensity is None:
        treatment = cells.numbers()
    else:
        raise ValueError("--control and --propensity apply to arms, and not with --dose-degree")
    if options.strata is not None:
        design["strata"] = crossed([read_groups(read(name), notes) for name in options.strata])[
            kept
        ]
    if options.groups is not None:
        design["groups"] = read_groups(read(options.groups), notes)[kept]
    if options.id is not None:
        require_one_row_each(sheet, options, used)
    if weights is not None:
        design["sample_weight"] = weights[kept]
    n_rows = len(sheet.rows)
    if options.frequency is not None:
        design["frequency"] = (counts := read(options.frequency).numbers())[kept]
        n_rows = int(counts.sum(where=np.isfinite(counts)))
    columns = (
        {c: read_covariate(read(c), options.categorical, notes) for c in options.covariates}
        if rule is None
        else {
            source.name: as_trained(read(source.name), source)
            for source in rule.encoding.sources
            if source.name in options.covariates
        }
    )
    index = pandas.RangeIndex(np.count_nonzero(kept))
    X = pandas.DataFrame(
        {name: columns.pop(name)[kept] for name in list(columns)}, index, copy=False
    )
    per_patient = [cells.codes[kept], *(getattr(X[c].array, "codes", X[c]) for c in X)]
    notes += repeated_identifiers(sheet, options, kept, per_patient)
    by = [_subgroups(options, sheet, name, cuts, kept, notes) for name, cuts in asked]
    arguments = {
        "X": X,
        "y": pandas.Series(y[kept], name=options.outcome),
        "treatment": pandas.Series(treatment[kept], name=options.treatment),
        **design,
    }
    return TrialFile(sheet.source, n_rows, sheet.rows[kept], control, arguments, by)
