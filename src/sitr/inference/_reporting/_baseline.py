"""The baseline characteristics by assigned arm: a trial's "Table 1"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._document import Printable, Section, Table, number
from sitr._typing import Array
from sitr.fitting._result import FitResult
from sitr.inference._arms import arm_labels
from sitr.inference._profile import ProfileTable, Trait, profile_of, traits_of
from sitr.trial._groups import Grouping


@dataclass(frozen=True, repr=False, eq=False)
class BaselineTable(Printable):
    """Every covariate's row, however little the arms differ in it."""

    profile: ProfileTable
    sd: Array  # (rows, arms). NaN for a share.
    is_weighted: bool

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each covariate or level, and arm."""
        traits, arms = traits_of(self.profile), self.profile.groups
        return {
            "covariate": [trait.covariate for trait in traits for _ in arms],
            "level": [trait.level for trait in traits for _ in arms],
            "arm": arms * len(traits),
            "mean": self.profile.values.ravel().tolist(),
            "sd": self.sd.ravel().tolist(),
        }

    def _sections(self) -> Sequence[Section]:
        rows = [["patients", *(f"{n:,}" for n in self.profile.n)]]
        for trait, sds in zip(traits_of(self.profile), self.sd, strict=True):
            rows.append([trait.name, *(_cell(trait, arm, sd) for arm, sd in enumerate(sds))])
        table = Table(["mean (SD), or share", *map(str, self.profile.groups)], rows)
        weighted = ["Means, SDs and shares use the sampling weights."] * self.is_weighted
        return [Section("Baseline characteristics", [table, *weighted])]


def _cell(trait: Trait, arm: int, sd: float) -> str:
    shown = trait.shown(arm)
    return shown if np.isnan(sd) else f"{shown} ({number(sd, trait.spread / 3)})"


def _sds(values: Array, means: Array, arm: Array, weights: Array) -> Array:
    """Return each arm's SD among its known values, as `np.cov` has it with `aweights`."""
    known = ~np.isnan(values)
    weights, gaps = weights * known, np.where(known, values - means[arm], 0)
    size, squared, total = (np.bincount(arm, weights * each) for each in (1, weights, gaps**2))
    has_two = np.bincount(arm, weights > 0) > 1
    return np.sqrt(total * size / np.where(has_two, size**2 - squared, np.nan))


def baseline_table(fitted: FitResult) -> BaselineTable:
    arms = Grouping.among("assigned arm", arm_labels(fitted), fitted.held.arm)
    covariates, design = fitted.study.covariates, fitted.held.design
    profile = profile_of(fitted, arms)
    places = {source.name: j for j, source in enumerate(covariates.encoding.sources)}
    sd = np.full(profile.values.shape, np.nan)
    for row, trait in enumerate(traits_of(profile)):
        if not trait.is_share:
            values = covariates.column(places[trait.covariate]).values
            sd[row] = _sds(values, trait.values, arms.codes, design.w)
    return BaselineTable(profile, sd, design.weights is not None)
