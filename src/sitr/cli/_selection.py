"""Which of a file's rows are the trial's, and whether each of them is one patient."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.cli._outcome import rows_named
from sitr.files._options import IDENTIFIER
from sitr.files._sheet import Sheet, factorize
from sitr.files.cells._cells import Cells

_LEAST_VALUES = 10  # distinct ones, for a column to be taken as an identifier
_REPEATS = 0.05  # of the rows. Fewer are more likely data errors than visits.


def conditions(options: Namespace) -> dict[str, list[str]]:
    """Return the values that --where allows of each column."""
    allowed: dict[str, list[str]] = {}
    for text in options.where:
        name, _, value = text.partition("=")
        if not (name.strip() and value.strip()):
            raise ValueError(f"--where must look like COLUMN=VALUE; got {text!r}")
        allowed.setdefault(name.strip(), []).append(value.strip())
    return allowed


def selected(sheet: Sheet, options: Namespace, notes: list[str]) -> Sheet:
    """Return the rows that meet every condition. The others may hold anything."""
    if not (allowed := conditions(options)):
        return sheet
    each = [
        rows_named(Cells(sheet, name, options.decimal), values, "--where")
        for name, values in allowed.items()
    ]
    said = " and ".join(f"{name} is {' or '.join(values)}" for name, values in allowed.items())
    if not len(rows := np.flatnonzero(np.all(each, axis=0))):
        raise ValueError(f"no row meets all of --where: {said}")
    notes.append(f"Selected {len(rows):,} of {len(sheet.rows):,} rows, where {said}.")
    columns = [None if column is None else column.take(rows) for column in sheet.columns]
    return replace(sheet, columns=columns, rows=sheet.rows[rows])


def _repeats(codes: Array) -> int:
    return int(np.count_nonzero(codes >= 0) - np.count_nonzero(np.bincount(codes + 1)[1:]))


def require_one_row_each(sheet: Sheet, options: Namespace, used: Array) -> None:
    cells = Cells(sheet, options.id, options.decimal).as_identifiers()
    if options.groups is not None or not _repeats(codes := cells.codes[used]):
        return
    code = np.argmax(np.bincount(codes + 1)[1:] > 1)
    first, second = sheet.rows[used][codes == code][:2]
    raise ValueError(
        f"--id {options.id} repeats: {cells.label_of(cells.values[code])!r} is in rows {first} and "
        f"{second}, and {_repeats(codes):,} rows repeat a patient. Pick one visit with --where, or "
        f"give --groups {options.id} to analyse them all as clusters"
    )


def _are_alike_within(codes: Array, others: list[Any]) -> bool:
    """Whether rows with one identifier share the treatment and half the covariates or more."""
    leader = np.zeros(codes.max() + 1, np.intp)
    leader[codes] = np.arange(len(codes))
    each = (np.asarray(column) for column in others)
    alike = [np.mean((x == x[leader[codes]]) | (x != x)) > 1 - _REPEATS for x in each]
    return bool(alike[0]) and 2 * sum(alike[1:]) >= len(alike[1:])


def repeated_identifiers(
    sheet: Sheet, options: Namespace, used: Array, others: list[Any]
) -> list[str]:
    """Warn if a column with no role in the fit looks like a patient identifier that repeats.

    `others` are the treatment and then the covariates.
    """
    if any(getattr(options, flag) is not None for flag in ("id", "groups", "frequency")):
        return []
    taken = [options.outcome, options.treatment, *options.covariates, *options.by]
    roles = set(map(sheet.find, [*taken, *(options.strata or ())]))
    for j, (name, column) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        if column is None or j in roles or not IDENTIFIER.search(name):
            continue
        try:
            codes = factorize(column)[0][used]
        except (TypeError, NotImplementedError):  # It holds lists, or the like.
            continue
        count = np.count_nonzero(codes >= 0) - (repeats := _repeats(codes))
        if count < _LEAST_VALUES or repeats < _REPEATS * len(codes):
            continue
        if _are_alike_within(codes + 1, others):
            return [
                f"Warning: {name} has {count:,} values in {len(codes):,} rows, as if each patient "
                "had several. Every row is counted as a patient, so the intervals may be far too "
                f"narrow. Pick one visit with --where, or give --groups {name}."
            ]
    return []
