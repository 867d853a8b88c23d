"""`sitr predict`."""

import sys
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
from sitr.cli._wording import in_file_terms
from sitr.cli._writing import as_csv
from sitr.estimators import Rule, load
from sitr.rules._rule import columns_needed
from sitr.trial._encoding import Source


def _as_trained(cells: Cells, source: Source) -> Any:
    """Read a column as the rule's own was: as numbers, or as its levels in its spelling."""
    if source.levels is None:
        return cells.numbers()
    labels = [cells.label_of(value) for value in cells.values]
    for level in source.levels:
        for code in np.flatnonzero(cells.match(level)):
            labels[code] = labels[code] if labels[code] in source.levels else level
    return cells.spelled(labels, list(dict.fromkeys(labels)))


def _predictions(rule: Rule, X: Any) -> dict[str, Array]:
    best = rule.recommend(X)
    if rule.arms_ is None:
        effects = {"effect": rule.effect(X, best)}
    elif len(rule.arms_) == 2:
        effects = {"effect": rule.effect(X)}
    else:
        effects = {
            f"effect_{arm}": e for arm, e in zip(rule.arms_[1:], rule.effect(X).T, strict=True)
        }
    return {"index": rule.index(X), **effects, "recommended": best}


def _as_csv(sheet: Sheet, predictions: dict[str, Array]) -> str:
    taken = set(map(fold, predictions))
    names = [f"{name}_input" if fold(name) in taken else name for name in sheet.names]
    labels = [sheet.labels.get(name, {}) for name in sheet.names] + [{} for _ in predictions]
    return as_csv([*names, *predictions], [*sheet.columns, *predictions.values()], labels)


def run(options: Namespace) -> list[str]:
    check_outputs([options.rule, options.file], {"--output": options.output})
    rule = load(options.rule)
    sources = columns_needed(rule).sources
    sheet = read_file(options, [source.name for source in sources], None)
    X = import_extra("pandas", "cli").DataFrame(
        {s.name: _as_trained(Cells(sheet, s.name, options.decimal), s) for s in sources}
    )
    try:
        text = _as_csv(sheet, _predictions(rule, X))
    except ValueError as error:
        raise ValueError(in_file_terms(str(error), sheet.rows)) from None
    if options.output is None:
        sys.stdout.write(text.replace("\r\n", "\n"))
        return sheet.notes
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    write_atomically(options.output, text if text.isascii() else f"\ufeff{text}")
    return [*sheet.notes, f"wrote {options.output}"]
