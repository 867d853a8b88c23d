"""pandas' categorical columns, whose categories may differ from one partition to the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sitr._extras import import_extra


def _union(columns: list[Any]) -> Any:
    """Categories stay sorted if all are, and are otherwise in the order that they come."""
    pandas = import_extra("pandas", "dask")
    each = [column.astype("category").array for column in columns]
    first, *others = (its.categories for its in each)
    others = [its for its in others if len(its) and not its.equals(first)]
    order = first.append(others).unique() if len(first) else others[0].append(others[1:]).unique()
    if others and all(its.is_monotonic_increasing for its in (first, *others)):
        order = order.sort_values()
    codes = [np.append(order.get_indexer(its.categories), -1)[its.codes] for its in each]
    is_ordered = not others and all(its.ordered for its in each)
    return pandas.Categorical.from_codes(np.concatenate(codes), order, is_ordered)


def joined(frames: Sequence[Any]) -> Any:
    """Return the rows of some partitions, with the categories of them all."""
    pandas, columns = import_extra("pandas", "dask"), {}
    for name in frames[0].columns:
        each = [frame[name] for frame in frames]
        if any(column.dtype == "category" and len(column.cat.categories) for column in each):
            columns[name] = _union(each)
        else:
            columns[name] = pandas.concat(each, ignore_index=True)
    return pandas.DataFrame(columns, copy=False)
