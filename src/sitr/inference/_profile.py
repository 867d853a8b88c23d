"""The patients' covariates, by the treatment that a rule gives them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._checks import check_number
from sitr._document import Printable, Section, Table, number, percent
from sitr._typing import Array
from sitr.estimators._access import rows_state
from sitr.estimators._estimator import EffectEstimator
from sitr.fitting._result import FitResult
from sitr.inference._budget import trial_options
from sitr.rules._budget import allocate_within
from sitr.trial._basis import Arms
from sitr.trial._groups import QUARTILES, Grouping
from sitr.trial.tables._columns import Column, plain

_PRINTED = 30  # rows. Of more, those that differ most are shown.


@dataclass(frozen=True)
class Trait:
    """One row of a profile: a column's mean, or the share that has one of its levels."""

    covariate: str
    level: str | None
    values: Array  # (groups,)
    spread: float  # the standard deviation over all patients
    is_share: bool

    @property
    def name(self) -> str:
        return self.covariate if self.level is None else f"{self.covariate}: {self.level}"

    @property
    def contrast(self) -> float:
        """The widest gap between groups, in standard deviations."""
        gap = np.fmax.reduce(self.values) - np.fmin.reduce(self.values)
        return float(np.nan_to_num(gap / self.spread)) if self.spread > 0 else 0.0

    def between(self, first: int, second: int) -> "Trait":
        return replace(self, values=self.values[[first, second]])

    def shown(self, group: int) -> str:
        value = self.values[group]
        return (
            percent(value) if self.is_share and value == value else number(value, self.spread / 3)
        )


@dataclass(frozen=True, repr=False, eq=False)
class ProfileTable(Printable):
    """The outcome of `profile_table`.

    Attributes
    ----------
    groups : list
        The arms that someone is given, or ranges of dose.
    n, share : (groups,) arrays
        Patients, and their share under any sampling weights.
    rows : list of str
        A covariate's name, or for text its name and a level.
    values : (rows, groups) array
        Means, or shares from 0 to 1.
    """

    groups: list[Any]
    n: Array
    share: Array
    _title: str
    _traits: list[Trait]

    @property
    def rows(self) -> list[str]:
        return [trait.name for trait in self._traits]

    @property
    def values(self) -> Array:
        return np.reshape([trait.values for trait in self._traits], (-1, len(self.groups)))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: `covariate`, `level`, and one for each group."""
        columns: dict[str, list[Any]] = {
            key: [getattr(trait, key) for trait in self._traits] for key in ("covariate", "level")
        }
        for name, values in zip(map(str, self.groups), self.values.T, strict=True):
            while name in columns:
                name += "_"
            columns[name] = values.tolist()
        return columns

    def _sections(self) -> Sequence[Section]:
        traits, each = self._traits, range(len(self.groups))
        shown = np.sort(np.argsort([-trait.contrast for trait in traits], kind="stable")[:_PRINTED])
        rows = [["patients", *(f"{n:,}" for n in self.n)]]
        rows += [["share", *map(percent, self.share)]]
        rows += [[traits[j].name, *map(traits[j].shown, each)] for j in shown]
        more = f"{len(traits) - len(shown)} rows that differ less are in to_dict()."
        table = Table(["mean or share", *map(str, self.groups)], rows)
        return [Section(self._title, [table, more] if len(shown) < len(traits) else [table])]


def traits_of(table: ProfileTable) -> list[Trait]:
    return table._traits


def _traits(
    name: str, column: Column, codes: Array, weights: Array, sizes: Array
) -> Iterator[Trait]:
    def share(level: str, totals: Array) -> Trait:
        overall = min(1, totals.sum() / sizes.sum())
        return Trait(name, level, totals / sizes, np.sqrt(overall * (1 - overall)), True)

    gaps = np.bincount(codes[missing := column.missing], weights[missing], len(sizes))
    if column.levels is not None:
        cell = (column.values.astype(np.intp) + 1) * len(sizes) + codes
        totals = np.bincount(cell, weights, (len(column.levels) + 1) * len(sizes))
        for level, total in zip(column.levels, totals.reshape(-1, len(sizes))[1:], strict=True):
            if total.any():
                yield share(str(plain(level)), total)
    elif not missing.all():
        values = column.values
        if missing.any():
            values, codes, weights = (array[~missing] for array in (values, codes, weights))
        known = np.bincount(codes, weights, len(sizes)) if missing.any() else sizes
        means = np.bincount(codes, weights * values, len(sizes)) / np.where(
            known, known + TINY, np.nan
        )
        yield Trait(name, None, means, values.std(), bool(((values == 0) | (values == 1)).all()))
    if missing.any():
        yield share("(missing)", gaps)


def profile_of(fitted: FitResult, groups: Grouping) -> ProfileTable:
    covariates, weights = fitted.study.covariates, np.array(fitted.held.design.w)
    sizes = np.bincount(groups.codes, weights)
    traits = [
        trait
        for j, source in enumerate(() if covariates.are_absent else covariates.encoding.sources)
        for trait in _traits(source.name, covariates.column(j), groups.codes, weights, sizes)
    ]
    title = f"Patients by {groups.name}"
    return ProfileTable(
        groups.labels, np.bincount(groups.codes), sizes / sizes.sum(), title, traits
    )


def profile_table(
    model: EffectEstimator, *, budget: float | None = None, cost: Any = None
) -> ProfileTable:
    """Describe the trial's patients by the treatment that the rule gives them.

    A covariate differs between the groups if it modifies the effect, or is correlated with one that
    does.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    budget, cost : optional
        With a budget, the groups are as `allocate` makes them, except that any sampling weights
        apply to the budget. With only a cost, they are as `recommend` makes them.
        Costs that differ by patient are for the rows that were fitted.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> table = sitr.profile_table(model, budget=0.2)
    >>> table.groups, table.n
    ([0, 1], array([480, 120]))
    """
    fitted, name = rows_state(model, "profile_table"), "recommended treatment"
    with fitted.running():
        if budget is not None:
            options = trial_options(fitted, 1 if cost is None else cost, fitted.differences().held)
            budget, rng = check_number(budget, "budget"), np.random.default_rng(0)
            given = allocate_within(options, budget, rng, fitted.held.design.weights)
            name = f"treatment under a budget of {budget:g}"
        elif cost is not None:
            given = trial_options(fitted, cost, fitted.differences().held, all_named=False).at(1)
            name += ", with costs"
        else:
            given = fitted.choices().held
        if isinstance(basis := fitted.study.basis, Arms):
            return profile_of(fitted, Grouping.among(name, basis.labels, given))
        doses = Grouping.of(name, Column(given), QUARTILES)
        labels = [label if isinstance(label, str) else f"{label:.4g}" for label in doses.labels]
        return profile_of(
            fitted, Grouping(name, [f"dose {label}" for label in labels], doses.codes)
        )
