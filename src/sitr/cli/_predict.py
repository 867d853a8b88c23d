"""`sitr predict`.

The file is read twice, a batch at a time. The first time finds whatever is wrong with it, so that
nothing is written for a file that is refused.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sitr._arrays import row_dot
from sitr._blas import serial_blas
from sitr._extras import import_extra
from sitr._typing import Array
from sitr._warn import warn
from sitr.cli._outputs import check_outputs
from sitr.cli._wording import in_file_terms, note_imputed
from sitr.estimators import load
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.files._batches import Batches
from sitr.files._formats import open_batches
from sitr.files._options import ReadOptions
from sitr.files._sheet import Sheet, fold
from sitr.files._writing import as_csv, write_csv
from sitr.files.cells._survey import survey
from sitr.rules._rule import Policy, policy_of
from sitr.trial._basis import Arms

_STRIDE = 64  # rows: a multiple of the number that any BLAS takes in one step


def _predictions(policy: Policy, encoded: Array, expected: bool) -> dict[str, Array]:
    basis, curves = policy.basis, policy.values(encoded)
    best = policy.best(curves)
    if isinstance(basis, Arms):
        names = [f"effect_{arm}" for arm in basis.label(np.arange(1, basis.k + 1))]
        effects = dict(zip(names if basis.k > 1 else ["effect"], curves.T, strict=True))
    else:
        effects = {"effect": row_dot(curves, basis.expand(best))}
    effects = {name: policy.shown(values) for name, values in effects.items()}
    if expected and not isinstance(basis, Arms):
        effects["expected"] = policy.outcomes(encoded, curves, best)[:, 0]
    elif expected:
        arms, outcomes = basis.label(np.arange(basis.k + 1)), policy.outcomes(encoded, curves)
        effects |= {f"expected_{arm}": values for arm, values in zip(arms, outcomes.T, strict=True)}
    index = {"index": encoded @ policy.coef} if policy.has_index else {}
    return {**index, **effects, "recommended": basis.label(best)}


def _in_place(encoded: Array, start: int, n_rows: int) -> tuple[Array, slice]:
    """Pad a batch to whole strides of the file's rows, and say where it then lies.

    BLAS rounds the rows that are left over in another way, and a last digit should not show where
    a batch ends.
    """
    stop = start + len(encoded)
    before, after = min(start, _STRIDE + start % _STRIDE), min(n_rows - stop, -stop % _STRIDE)
    padded = np.zeros((before + len(encoded) + after, encoded.shape[1]), order="F")
    padded[place := slice(before, before + len(encoded))] = encoded
    return padded, place


def _as_csv(sheet: Sheet, predictions: dict[str, Array], header: bool) -> str:
    taken = set(map(fold, predictions))
    names = [f"{name}_input" if fold(name) in taken else name for name in sheet.names]
    labels = [sheet.labels.get(name, {}) for name in sheet.names] + [{} for _ in predictions]
    columns = [*sheet.columns, *predictions.values()]
    return as_csv([*names, *predictions] if header else None, columns, labels)


def _texts(policy: Policy, batches: Batches, options: Namespace, notes: list[str]) -> Iterator[str]:
    """Yield each batch's CSV. At the end, warn and add to the `notes`, for the whole file."""
    pandas = import_extra("pandas", "cli")
    readings = survey(batches, policy.encoding, options.decimal, in_file_terms)
    done, missing, beyond = 0, 0, np.zeros(1, int)
    encoding = policy.encoding
    outliers = np.zeros(len(encoding.limits), int)
    for sheet in batches:
        X = pandas.DataFrame({name: read(sheet) for name, read in readings.items()})
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # The survey did.
                encoded = encoding.encode(table := encoding.read(X))
            padded, place = _in_place(encoded, done, batches.n_rows)
            found = _predictions(policy, padded, options.expected)
        except ValueError as error:
            raise ValueError(in_file_terms(str(error), sheet.rows)) from None
        yield _as_csv(sheet, {name: values[place] for name, values in found.items()}, done == 0)
        done, missing = done + len(X), missing + X.isna().sum()
        beyond = beyond + policy.count_beyond(encoded)
        outliers += encoding.count_outliers(table)
    for message in (
        *encoding.describe_outliers(outliers, done),
        *policy.describe_beyond(beyond, done),
    ):
        warn(message, ExtrapolationWarning)
    notes += [*batches.notes, *note_imputed(missing, done)]


def run(options: Namespace) -> list[str]:
    check_outputs([options.rule, options.file], {"--output": options.output})
    policy = policy_of(load(options.rule))
    wanted, notes = [source.name for source in policy.encoding.sources], list[str]()
    reading = ReadOptions(wanted, encoding=options.encoding, sheet=options.sheet)
    with open_batches(Path(options.file), reading) as batches, serial_blas():
        texts = _texts(policy, batches, options, notes)
        if options.output is not None:
            write_csv(options.output, texts)
            return [*notes, f"wrote {options.output}"]
        for text in texts:
            print(text.replace("\r\n", "\n"), end="")
    return notes
