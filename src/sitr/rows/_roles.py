"""The role of each of a table's columns, and reading a partition by those roles."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from sitr._document import listed
from sitr._typing import Array
from sitr.rows._strata import partition_codes
from sitr.trial._arguments import Given, RawTrial
from sitr.trial._basis import Arms
from sitr.trial._follow_up import EventColumn, NamedEvents
from sitr.trial._outcome import OutcomeReader
from sitr.trial._propensity import columns_of_arms, is_frozen, is_to_estimate, state_randomization
from sitr.trial.design._randomization import Randomization
from sitr.trial.tables._columns import Column, is_number, read_column
from sitr.trial.tables._tables import read_table


def _require_column(table: Any, name: Any, role: str) -> None:
    if not isinstance(name, str | tuple | Real):
        raise TypeError(f"{role} must be the name of a column; got {type(name).__name__}")
    if (count := list(table.columns).count(name)) != 1:
        found = (
            f"the table has {count} columns of that name" if count else "there is no such column"
        )
        raise ValueError(f"{role} is {name!r}, but {found}. It has {listed(list(table.columns))}")


def _reads_covariates(propensity: Any) -> bool:
    return callable(propensity) or is_frozen(propensity)


def _named_by(propensity: Any) -> list[str]:
    """Return the columns that a propensity names."""
    if isinstance(propensity, Mapping):
        propensity = list(propensity.values())
    each = propensity if isinstance(propensity, list | tuple) else [propensity]
    return [value for value in each if isinstance(value, str)]


@dataclass(frozen=True)
class Roles:
    outcome: Hashable
    treatment: Hashable
    covariates: Any
    propensity: Any
    strata: Hashable | None
    sample_weight: Hashable | None
    baseline: Callable[[Any], Any] | None  # the user's own outcome model, f*
    score: OutcomeReader
    columns: Mapping[str, Any]  # by `fit`'s keyword: a name, or list of names, such as the event's
    frequency: Hashable | None = None
    propensity_model: Any = None  # as `RawTrial` has it
    wide_strata: bool = False  # If so, read by their labels; otherwise by `partition_codes`.

    @property
    def _outcome_columns(self) -> list[tuple[str, Any]]:
        each = self.columns.items()
        return [
            (role, name)
            for role, given in each
            for name in (given if type(given) is list else [given])
        ]

    def checked(self, table: Any) -> "Roles":
        if not (hasattr(table, "to_delayed") and hasattr(table, "columns")):
            raise TypeError(
                f"table must be a Dask DataFrame; got {type(table).__name__}. Open Parquet files "
                "with dask.dataframe.read_parquet, and use fit for a table in memory"
            )
        given = self.covariates
        if hasattr(given, "columns") or not (
            names := [given] if isinstance(given, str) else list([] if given is None else given)
        ):
            raise ValueError(
                "covariates must list the columns that were measured before randomization"
            )
        roles: dict[Hashable, str] = {}
        for role, name in [
            ("outcome", self.outcome),
            ("treatment", self.treatment),
            *self._outcome_columns,
            *[("frequency", self.frequency)] * (self.frequency is not None),
            *(("a covariate", name) for name in names),
        ]:
            _require_column(table, name, role)
            if name in roles:
                raise ValueError(f"column {name!r} is given twice: as {roles[name]}, and as {role}")
            roles[name] = role
        optional = {"strata": self.strata, "sample_weight": self.sample_weight}
        for role, name in optional.items():
            if name is not None:
                _require_column(table, name, role)
        is_a_column = isinstance(self.propensity, str) and self.propensity in table.columns
        if not is_a_column and is_to_estimate(self.propensity):
            return replace(
                self, covariates=names, propensity=None, propensity_model=self.propensity
            )
        if hasattr(self.propensity, "to_delayed"):
            raise TypeError("propensity must be in the table, and be given by its column's name")
        for name in _named_by(self.propensity):
            _require_column(table, name, "propensity")
        return replace(self, covariates=names)

    def needed(self, table: Any) -> Any:
        """Return the table without its other columns. To reorder these would copy them."""
        named = {self.outcome, self.treatment, self.strata, self.sample_weight, *self.covariates}
        named.update(_named_by(self.propensity), [self.frequency])
        named.update(name for _, name in self._outcome_columns)
        columns = [name for name in table.columns if name in named]
        return table if len(columns) == len(table.columns) else table[columns]

    def among(self, arms: Arms, n: int) -> "Roles":
        """Turn a `propensity` that is constant, or names several columns, into a dict by arm."""
        propensity, labels = self.propensity, list(arms.labels)
        if propensity is None or _reads_covariates(propensity) or isinstance(propensity, Mapping):
            return self
        if names := _named_by(propensity):
            if isinstance(propensity, str) and arms.k == 1:
                return self
            if len(names) != len(labels):
                raise ValueError(
                    f"propensity must name a column for each of the arms {labels}, as a dict by "
                    f"arm; got {propensity!r}"
                )
            by_arm = [names[j] for j in columns_of_arms(tuple(names), labels)]
        elif not is_number(propensity) and len(propensity) != len(labels):
            raise ValueError(
                "propensity does not have one value for each arm, and chances by row must be in "
                "the table: put the propensity scores in a column, and give propensity its name"
            )
        else:
            others = state_randomization(propensity, arms, None, n).mean[0]
            by_arm = [1 - others.sum(), *others]
        return replace(self, propensity=dict(zip(labels, by_arm, strict=True)))

    def arguments(self, frame: Any) -> RawTrial:
        """Return the arguments that `fit` would take for some rows."""
        propensity = self.propensity
        if isinstance(propensity, str):
            propensity = frame[[propensity]]
        elif isinstance(propensity, Mapping):
            propensity = {
                a: frame[stated] if isinstance(stated, str) else stated
                for a, stated in propensity.items()
            }
        named = {"y": self.outcome, "treatment": self.treatment, **self.columns}
        named |= {"strata": self.strata, "sample_weight": self.sample_weight}
        given = {role: frame[name] for role, name in named.items() if name is not None}
        if isinstance(event := self.columns.get("event"), EventColumn):
            given["event"] = NamedEvents(given["event"].to_numpy(bool), str(event), event.label)
        # Only a function of the user's needs the covariates as a frame, which is a copy.
        wanted = callable(self.baseline) or _reads_covariates(propensity)
        X = frame[self.covariates] if wanted else {name: frame[name] for name in self.covariates}
        raw = RawTrial.of({"X": X, "propensity": propensity, **given}, self.columns)
        return replace(raw, propensity_model=self.propensity_model)

    def read(self, frame: Any, arms: Arms | None = None) -> "Chunk":
        """Read all of a partition's rows, so that an error gives the partition's row number."""
        raw, strata, stated = self.arguments(frame), None, None
        given = Given.read(raw, read_table(raw.X), self.baseline, self.score, whole=False)
        if self.wide_strata:
            strata = read_column(raw.strata, "strata", labels=True)
        elif raw.strata is not None:
            strata = partition_codes(raw.strata)[0]
        if arms is not None and raw.propensity is not None:
            stated = state_randomization(raw.propensity, arms, raw.X, len(frame), given.dropped)
        return Chunk(given, strata, stated)


@dataclass(frozen=True)
class Chunk:
    """Some of a partition's rows, as they were read."""

    given: Given
    strata: Column | None
    propensity: Randomization | None  # if it is stated

    def take(self, rows: Array) -> "Chunk":
        strata, stated = (by_row and by_row.take(rows) for by_row in (self.strata, self.propensity))
        return Chunk(self.given.take(rows), strata, stated)  # type: ignore[arg-type]
