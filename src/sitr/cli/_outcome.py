"""Reading the outcome from a file, with any event indicator and competing events."""

from argparse import Namespace
from itertools import compress
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._sheet import fold, suggest
from sitr.files.cells._cells import Cells
from sitr.scores._columns import COLUMNS
from sitr.scores._rank import grades
from sitr.scores._registry import OPTIONS, choose_score
from sitr.scores._score import Score
from sitr.trial._follow_up import NamedEvents
from sitr.trial.tables._columns import read_column
from sitr.trial.tables._spelling import warn_of_slips

_OBSERVED = ". For a time to an event, name the event's column with --observed"
# Flags that name a column without which a row has no outcome, each with its keyword in `fit`
OUTCOME_FLAGS = {COLUMNS[keyword].flag: keyword for keyword in ("event", "exposure", "received")}


def score_options(options: Namespace) -> dict[str, Any]:
    """Return the estimator's parameters that choose its score. A flag has its parameter's name."""
    given = {name: value for name in OPTIONS if (value := getattr(options, name, None)) is not None}
    scale = "ratio" if options.ratio else "rank" if options.rank else "difference"
    return {"horizon": None, "missing_outcomes": "drop", **given, "scale": scale}


def given_keywords(options: Namespace) -> list[str]:
    if options.competing and (options.observed is None or options.event is None):
        raise ValueError(
            "--competing names a value of the --observed column, so it needs --observed, and "
            "--event for the event of interest"
        )
    return [keyword for keyword, column in COLUMNS.items() if getattr(options, column.flag)]


def score_of(options: Namespace) -> Score:
    return choose_score(score_options(options), given_keywords(options))


def has_outcome(y: Array, score: Score) -> Array:
    """Mark the rows that will be analysed."""
    return ~np.isinf(y) if score.allows_missing else np.isfinite(y)


def outcome_flags(options: Namespace) -> dict[str, str]:
    given = {flag: getattr(options, flag) for flag in OUTCOME_FLAGS}
    return {flag: name for flag, name in given.items() if name is not None}


def value_named(cells: Cells, labels: list[str], flag: str, advice: str = "") -> Array:
    """Mark the distinct values that any of some labels names."""
    each = [cells.match(typed) for typed in labels]
    for typed, found in zip(labels, each, strict=True):
        if not found.any():
            known = sorted(str(cells.label_of(value)) for value in cells.values)
            raise ValueError(
                f"{flag} {typed} is not a value of {cells.name!r}. {suggest(typed, known)}{advice}"
            )
    return np.any(each, axis=0)


def as_labelled(cells: Cells, typed: list[str]) -> list[str]:
    """Return values that were typed in a flag, with the file's value label in place of a code."""
    if not cells.labels:
        return typed

    def label(text: str) -> str:
        values = compress(cells.values, cells.match(text))
        return next(filter(None, map(cells.labels.get, values)), text)

    return list(dict.fromkeys(map(label, typed)))


def event_label(cells: Cells, options: Namespace) -> str:
    """Return what the output calls the values that --event names."""
    return " or ".join(as_labelled(cells, options.event))


def rows_named(cells: Cells, labels: list[str], flag: str) -> Array:
    """Mark the rows that have one of those values."""
    return np.append(value_named(cells, labels, flag), False)[cells.codes]


def _in_order(cells: Cells, order: list[str]) -> Array:
    if len(set(map(fold, order))) < len(order):
        raise ValueError("--order names a value twice")
    places = np.full(len(cells.values) + 1, np.nan)
    for place, typed in enumerate(order):
        places[:-1][cells.match(typed)] = place
    if len(lacking := np.flatnonzero(np.isnan(places[:-1]))):
        label = cells.label_of(cells.values[lacking[0]])
        raise ValueError(f"--order must list every value of {cells.name!r}, and lacks {label!r}")
    return places[cells.codes]


def read_outcome(cells: Cells, options: Namespace, score: Score, notes: list[str]) -> Array:
    """Read the outcome's column, or one of --earlier, as numbers."""
    is_rank, event = score.estimand.scale == "rank", options.event
    if options.order and not is_rank:
        raise ValueError("--order is for --rank; give that too")
    if options.observed:
        return cells.numbers()
    if event is not None:
        named = event_label(cells, options)
        notes.append(f"{cells.name} counts as 1 where it is {named}, and otherwise as 0.")
        if cells.plain is None:
            levels = cells.categories()
            warn_of_slips(levels.codes, levels.categories.tolist(), f"column {cells.name!r}")
        is_visit = cells.name in options.earlier  # No one need have had the event by then.
        found = (
            np.any(list(map(cells.match, event)), 0)
            if is_visit
            else value_named(cells, event, "--event", _OBSERVED * (len(cells.values) > 3))
        )
        return np.append(found, np.nan)[cells.codes]
    if options.order:
        notes.append(f"The order of {cells.name} is {' < '.join(options.order)}.")
        return _in_order(cells, options.order)
    if cells.plain is not None:
        return cells.plain
    if is_rank and cells.is_factor:
        y = cells.positions()
    elif is_rank and cells.values and all(isinstance(value, str) for value in cells.values):
        try:
            y = grades(read_column(cells.categories(), cells.name), f"column {cells.name!r}")
        except TypeError as error:
            cause = str(error).rpartition(". ")[0]
            raise ValueError(f"{cause}. List its values from low to high, with --order") from None
    else:
        few = len(cells.values) <= 3
        y = cells.numbers(". For an outcome with two values, name the --event" * few)
    coding = sorted(
        {
            f"{y[np.argmax(cells.codes == code)]:g} = {cells.label_of(value)}"
            for code, value in enumerate(cells.values[:12])
            if isinstance(cells.label_of(value), str)
        }
    )
    if coding:
        notes.append(f"{cells.name} is analysed as the numbers {', '.join(coding)}.")
    return y


def read_events(cells: Cells, options: Namespace, kept: Array, notes: list[str]) -> Any:
    if (event := options.event) is None:
        return import_extra("pandas", "cli").Series(cells.categories()[kept], name=cells.name)
    if len(cells.values) > 1 + len(event) + len(options.competing):
        named = " and ".join(as_labelled(cells, [*event, *options.competing]))
        notes.append(f"Every value of {cells.name} other than {named} counts as censoring.")
    happened = value_named(cells, event, "--event")[cells.codes[kept]]
    return NamedEvents(happened, cells.name, event_label(cells, options))


def read_competing(cells: Cells, options: Namespace) -> Array:
    found = value_named(cells, options.competing, "--competing")
    if (both := found & value_named(cells, options.event, "--event")).any():
        raise ValueError(
            f"--competing and --event both name {cells.label_of(cells.values[both.argmax()])}"
        )
    return np.append(found, False)[cells.codes]
