"""Which arms are compared, on which scale and in which population."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from sitr._checks import check_choice, check_number
from sitr._typing import Array
from sitr.fitting._result import FitResult
from sitr.nuisance._population import POPULATIONS
from sitr.scores._fitted import Average
from sitr.trial._basis import Arms, Basis

_SCALES = ("difference", "ratio", "odds_ratio")


def check_population(population: str, basis: Basis) -> None:
    check_choice(population, "population", POPULATIONS)
    if population != "all" and not isinstance(basis, Arms):
        raise ValueError(f"population={population!r} is defined by arms, so it is not for a dose")


def why_no_ratio(fitted: FitResult, scale: str) -> str:
    """Say why the model has no average on that scale. Return an empty string if it has one."""
    outcome = fitted.study.outcome
    if fitted.fitted_score.compliance is not None:
        return "the compliers' effect is estimated only as a difference"
    if fitted.estimand.scale == "rank":
        return "ranks have no natural zero"
    if scale == "odds_ratio" and not outcome.is_risk:
        return "odds are for a probability: a 0/1 outcome, a risk or survival"
    return "the outcome has negative values" * (outcome.range[0] < 0)


def _pairs(basis: Basis) -> tuple[list[str], Array, Array]:
    singles = basis.singles()
    shown = basis.labels if isinstance(basis, Arms) else [f"{dose:.3g}" for dose in singles]
    pairs, each = list(combinations(range(len(singles)), 2)), np.eye(len(singles))
    names = [f"{'dose ' * (not isinstance(basis, Arms))}{shown[b]} vs {shown[a]}" for a, b in pairs]
    return names, singles, np.array([each[b] - each[a] for a, b in pairs])


def _treatment(basis: Basis, label: Any, name: str) -> float:
    if not isinstance(basis, Arms):
        return check_number(label, f"each dose in contrast {name!r}")
    if label not in basis.labels:
        raise ValueError(
            f"contrast {name!r} names {label!r}, which is not among the arms {list(basis.labels)}"
        )
    return basis.labels.index(label)


def _named(basis: Basis, contrasts: Any) -> tuple[list[str], Array, Array]:
    is_nested = isinstance(contrasts, Mapping) and all(
        isinstance(each, Mapping) for each in contrasts.values()
    )
    if not (is_nested and contrasts):
        raise ValueError(
            "contrasts must be 'pairs', or a dict from each name to a dict of weights by arm, as "
            f"{{'B or not': {{'B': 1, 'A': -0.5, 'C': -0.5}}}}; got {contrasts!r}"
        )
    each = [
        {
            _treatment(basis, arm, name): check_number(w, f"each weight in {name!r}")
            for arm, w in by_arm.items()
        }
        for name, by_arm in contrasts.items()
    ]
    given = (
        basis.singles()
        if isinstance(basis, Arms)
        else np.unique([d for by_arm in each for d in by_arm])
    )
    weights = np.array([[by_arm.get(value, 0.0) for value in given.tolist()] for by_arm in each])
    for name, row in zip(contrasts, weights, strict=True):
        # The sum may miss 0 by rounding, as where a third is written 0.333.
        if not (np.isfinite(row).all() and abs(row.sum()) < 1e-3 * np.abs(row).sum()):
            raise ValueError(
                f"the weights of contrast {name!r} must sum to 0, and not all be 0; got "
                f"{dict(contrasts[name])}"
            )
        row -= row.sum() * np.abs(row) / np.abs(row).sum()
    return list(map(str, contrasts)), given, weights


@dataclass(frozen=True)
class Comparisons:
    names: list[str]
    asked: Average
    is_usual: bool  # whether it is the model's own average

    @classmethod
    def of(
        cls, fitted: FitResult, scale: Any = None, contrasts: Any = None, population: str = "all"
    ) -> "Comparisons":
        basis, usual = fitted.study.basis, fitted.evaluation.usual
        check_population(population, basis)
        check_choice(scale := usual.scale if scale is None else scale, "scale", _SCALES)
        if scale not in ("difference", usual.scale) and (why := why_no_ratio(fitted, scale)):
            raise ValueError(f"this model has no average on scale={scale!r}: {why}")
        asked = replace(usual, scale=scale, population=population)
        is_pairs = isinstance(contrasts, str) and contrasts == "pairs"
        if contrasts is None or (is_pairs and len(usual.weights) == 1):
            return cls(basis.comparisons(), asked, (scale, population) == (usual.scale, "all"))
        if fitted.fitted_score.compliance is not None:
            raise ValueError(
                "the compliers' effect is of one arm against the control, so has no contrasts"
            )
        names, given, weights = _pairs(basis) if is_pairs else _named(basis, contrasts)
        return cls(names, replace(asked, treatments=basis.expand(given), weights=weights), False)
