"""Steps that are packed to run on another partition's rows.

A step is pickled, with all that it refers to. An array by row is left out, and the recipe that
made it goes in its place. Every recipe leads back to the partition's own `Trial` or `Table`.
"""

import io
import pickle
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from operator import attrgetter, getitem
from typing import Any

import cloudpickle
import numpy as np

from sitr.smoothing._engine import Engine
from sitr.trial._partitions import IN_MEMORY, Partitions
from sitr.trial._tables import Table
from sitr.trial._trial import Trial

_OWN = (  # of a Trial: what differs from one partition to the next
    *("x", "y", "centred", "arm", "known_baseline"),
    *("design", "design.weights", "design.wide_strata", "design.chances", "design.chances.mean"),
)


@dataclass(frozen=True, eq=False)
class Recipe:
    step: bytes | None  # None gives the partition's Trial and Table
    needs: tuple["Recipe", ...] = ()


class Kitchen:
    """Follows recipes on some rows, and makes each thing once."""

    def __init__(self, trial: Trial, table: Table):
        self._own = trial, table
        self._made: dict[Recipe, Any] = {}

    def make(self, recipe: Recipe) -> Any:
        if recipe.step is None:
            return self._own
        if recipe not in self._made:
            unpickler = _Unpickler(recipe.step, lambda at: self.make(recipe.needs[at]))
            self._made[recipe] = unpickler.load()()
        return self._made[recipe]


class Recipes:
    """The recipe of each thing by row that is still in use."""

    def __init__(self, trial: Trial, table: Table):
        self._rows = trial.n
        self._known: dict[int, tuple[weakref.ref[Any], Recipe]] = {}
        self._keep_items((trial, table), Recipe(None))
        for name in _OWN:
            self.record(attrgetter(name)(trial), partial(attrgetter(name), trial))

    def _keep(self, value: Any, recipe: Recipe) -> None:
        known, key = self._known, id(value)
        if isinstance(value, np.ndarray):
            value.flags.writeable = False  # A change to it would not be in its recipe.
        known.setdefault(key, (weakref.ref(value, lambda _: known.pop(key, None)), recipe))

    def _keep_items(self, items: Sequence[Any], whole: Recipe) -> None:
        for at, item in enumerate(items):
            self._keep(item, self.pack(partial(getitem, whole, at)))

    def record(self, value: Any, make: Callable[[], Any]) -> None:
        """Note how other partitions make `value`, or each of its items."""
        if isinstance(value, tuple | list):
            self._keep_items(value, self.pack(make))
        elif value is not None:
            self._keep(value, self.pack(make))

    def pack(self, step: Callable[[], Any]) -> Recipe:
        needs: list[Recipe] = []

        def place(value: Any) -> int | None:
            known = self._known.get(id(value))
            if known is not None or isinstance(value, Recipe):
                needs.append(value if known is None else known[1])
                return len(needs) - 1
            if isinstance(value, np.ndarray) and self._rows in value.shape:
                raise RuntimeError("a step uses values by row that other partitions cannot make")
            return None

        _Pickler(packed := io.BytesIO(), place).dump(step)
        return Recipe(packed.getvalue(), tuple(needs))


class _Pickler(cloudpickle.CloudPickler):
    def __init__(self, file: io.BytesIO, place: Callable[[Any], int | None]):
        super().__init__(file)
        self._place = place

    def persistent_id(self, value: Any) -> int | None:
        return self._place(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Partitions):
            return _in_memory, ()
        if isinstance(value, Engine):  # Dask has the cores, and gives each partition one.
            return Engine, (value.backend, 1)
        if is_dataclass(value) and type(value).__module__.startswith("sitr."):
            # Its cached properties are of these rows.
            return type(value), tuple(getattr(value, own.name) for own in fields(value))
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, step: bytes, need: Callable[[int], Any]):
        super().__init__(io.BytesIO(step))
        self._need = need

    def persistent_load(self, at: int) -> Any:
        return self._need(at)


def _in_memory() -> Partitions:
    return IN_MEMORY
