"""Reading the cost of treatment. Whatever has labels is matched by them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._checks import as_finite
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis
from sitr.trial.tables._columns import check_same_rows
from sitr.trial.tables._tables import conflicts, has_labelled_rows, read_table

if TYPE_CHECKING:  # Serving a rule needs no scipy, which a trial does.
    from sitr.trial._assemble import Study


def _per_patient(cost: Any, m: int) -> Array:
    costs = as_finite(cost, "cost")
    if costs.shape not in ((), (m,)):
        raise ValueError(f"cost must be a number, or one for each of {m} rows; got {costs.shape}")
    return np.broadcast_to(costs, m)


def _has_default_labels(cost: Any, keys: Sequence[Any]) -> bool:
    """Whether pandas or polars has numbered them, and not the user."""
    labels: Any = getattr(cost, "columns", getattr(cost, "index", None))
    if type(labels).__name__ == "RangeIndex":
        return list(labels) == list(range(len(keys)))
    return list(keys) == [f"column_{j}" for j in range(len(keys))]


def _by_label(cost: Any, arms: Arms, m: int) -> dict[Any, Any] | None:
    """Return a table, Series or named tuple as a dict by arm, unless it is not by arm."""
    label_of = {key: label for label in arms.labels for key in (str(label), label)}
    dimensions = len(getattr(cost, "shape", ())) or 2 * has_labelled_rows(cost)
    if hasattr(cost, "_fields"):
        keys, values, by_row = cost._fields, list(cost), False
    elif dimensions == 2 and (table := read_table(cost, "cost")).named:
        keys, values = table.names, [column.numbers("cost") for column in table.columns]
        by_row = len(keys) == 1 == arms.k and keys[0] not in label_of
    elif dimensions == 1 and hasattr(cost, "to_dict"):
        keys, values = tuple(cost.index), list(cost)
        names_arms = all(isinstance(key, str) and key in label_of for key in keys)
        by_row = arms.k == 1 and len(keys) == m and not names_arms
    else:
        return None
    numbered = list(map(str, keys)) == list(map(str, range(len(keys))))
    known = [key in label_of for key in keys]
    if by_row or (numbered and not all(known)):
        return None
    if _has_default_labels(cost, keys):
        if all(known) and [label_of[key] for key in keys] != list(arms.labels[-len(keys) :]):
            warn(
                f"cost has the default labels, and the arms are {list(arms.labels)}; it is matched "
                "by position. To be sure, pass a dict by arm",
                DataWarning,
            )
        return None
    agrees = len(keys) - arms.k in (0, 1) and not conflicts(keys[::-1], arms.labels[::-1], label_of)
    by_position = not any(known) or (agrees and not all(known))
    if by_position or (numbered and len(keys) == arms.k):
        warn(
            f"cost is labelled {list(keys)[:5]}, and the arms are {list(arms.labels)}; it is "
            f"matched by {'position' if by_position else 'label'}. To be sure, pass a dict by arm",
            DataWarning,
        )
    if by_position:
        last = arms.labels[-len(keys) :]
        return dict(zip(last, values, strict=True)) if len(keys) - arms.k in (0, 1) else None
    return {label_of.get(key, key): value for key, value in zip(keys, values, strict=True)}


def read_cost(cost: Any, basis: Basis, X: Any, m: int, all_named: bool = False) -> Array:
    """Return the cost to each of X's m patients of each arm, (m, arms), or of a unit dose, (m,).

    One row may stand for all. An arm that is not named is free, so that no budget would limit it.
    `all_named` warns of that.
    """
    labelled = _by_label(cost, basis, m) if isinstance(basis, Arms) else None
    if labelled is None or getattr(cost, "ndim", 2) == 2:
        check_same_rows(X=X, cost=cost)
    if not isinstance(basis, Arms):
        return _per_patient(cost, m)
    cost, k = labelled or cost, basis.k
    if isinstance(cost, Mapping):
        cost = {basis.matching(label): value for label, value in cost.items()}
        if unknown := [label for label in cost if label not in basis.labels]:
            raise ValueError(f"cost names {unknown[0]!r}; the arms are {list(basis.labels)}")
        if all_named and (free := [label for label in basis.labels[1:] if label not in cost]):
            warn(
                f"cost leaves out {free}, so no budget limits that. To mean so, give it 0",
                DataWarning,
            )
        return np.column_stack([_per_patient(cost.get(label, 0), m) for label in basis.labels])
    costs = as_finite(cost, "cost")
    if k == 1 and costs.shape == (m,) == (2,):
        warn(
            "with two patients, two costs are read as one for each patient. For one cost for each "
            "arm, pass a dict by arm",
            DataWarning,
        )
    if costs.ndim == 0 or (k == 1 and costs.shape == (m,)):
        costs = np.repeat(_per_patient(costs, m)[:, None], k, axis=1)
    if costs.shape in ((k,), (m, k)):
        return np.atleast_2d(np.insert(costs, 0, 0, axis=-1))
    if costs.shape in ((k + 1,), (m, k + 1)):
        return np.atleast_2d(costs)
    raise ValueError(
        f"cost must be a number, a dict by arm, or an array with a column for each arm "
        f"({k + 1}, or {k} without the control); got shape {costs.shape}"
    )


def trial_costs(cost: Any, study: "Study", basis: Basis, all_named: bool) -> Array:
    """Return a trial's patients' costs, or one row for all. `cost` is for the user's rows."""
    costs = read_cost(cost, basis, study.row_index, study.origin.n, all_named)
    if (costs == costs[:1]).all():
        return costs[:1].copy()
    study.require_rows("a cost that differs by patient")
    return costs if study.origin.rows is None else costs[study.origin.rows]


def spend(cost: Array, treatment: Array) -> Array:
    """Return the cost of (..., m) treatments."""
    if cost.ndim == 1:
        return cost * treatment
    return cost[0].take(treatment) if len(cost) == 1 else cost[np.arange(len(cost)), treatment]
