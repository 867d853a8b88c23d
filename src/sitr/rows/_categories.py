"""pandas' categorical columns, whose categories may differ from one partition to the next."""

from collections.abc import Sequence
from typing import Any

from sitr._extras import import_extra


def without_categories(frame: Any) -> Any:
    """Return a frame whose categorical columns hold their values."""
    return frame.astype({name: object for name, its in frame.dtypes.items() if its == "category"})


def joined(frames: Sequence[Any]) -> Any:
    """Join some partitions' rows. Categories stay sorted if all are, and otherwise as they come."""
    pandas, orders = import_extra("pandas", "dask"), {}
    for name in frames[0].columns:
        each = [its.categories for frame in frames if (its := frame[name].dtype) == "category"]
        if each:
            orders[name] = each
    whole = pandas.concat(map(without_categories, frames), ignore_index=True)
    for name, each in orders.items():
        distinct = [a for a, b in zip(each, [None, *each], strict=False) if not a.equals(b)]
        order = pandas.Index([*(label for its in distinct for label in its)], dtype=object)
        order = order.append(pandas.Index(whole[name].dropna().unique(), dtype=object)).unique()
        if all(its.is_monotonic_increasing for its in distinct):
            order = sorted(order, key=lambda label: (isinstance(label, str), label))
        whole[name] = pandas.Categorical(whole[name], list(order))
    return whole
