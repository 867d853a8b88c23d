"""`sitr predict`."""

from argparse import Namespace
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._files import write_atomically
from sitr._typing import Array
from sitr.cli._cells import Cells
from sitr.cli._outputs import check_outputs
from sitr.cli._readers import read_file
from sitr.cli._sheet import Sheet, fold
from sitr.cli._trained import as_trained, note_imputed
from sitr.cli._wording import in_file_terms
from sitr.cli._writing import as_csv
from sitr.estimators import load
from sitr.rules._rule import Policy, policy_of
from sitr.trial._basis import Arms
from sitr.trial._trial import row_dot


def _predictions(policy: Policy, X: Any, expected: bool) -> dict[str, Array]:
    basis, encoded = policy.basis, policy.encoding.transform(X)
    curves = policy.curves(encoded)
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
        effects |= {f"expected_{arm}": own for arm, own in zip(arms, outcomes.T, strict=True)}
    index = {"index": encoded @ policy.coef} if policy.has_index else {}
    return {**index, **effects, "recommended": basis.label(best)}


def _as_csv(sheet: Sheet, predictions: dict[str, Array]) -> str:
    taken = set(map(fold, predictions))
    names = [f"{name}_input" if fold(name) in taken else name for name in sheet.names]
    labels = [sheet.labels.get(name, {}) for name in sheet.names] + [{} for _ in predictions]
    return as_csv([*names, *predictions], [*sheet.columns, *predictions.values()], labels)


def run(options: Namespace) -> list[str]:
    check_outputs([options.rule, options.file], {"--output": options.output})
    policy = policy_of(load(options.rule))
    sources = policy.encoding.sources
    sheet = read_file(options, [source.name for source in sources], None)
    X = import_extra("pandas", "cli").DataFrame(
        {s.name: as_trained(Cells(sheet, s.name, options.decimal), s) for s in sources}
    )
    try:
        text = _as_csv(sheet, _predictions(policy, X, options.expected))
    except ValueError as error:
        raise ValueError(in_file_terms(str(error), sheet.rows)) from None
    sheet.notes += note_imputed(X)
    if options.output is None:
        print(text.replace("\r\n", "\n"), end="")
        return sheet.notes
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    write_atomically(options.output, text if text.isascii() else f"\ufeff{text}")
    return [*sheet.notes, f"wrote {options.output}"]
