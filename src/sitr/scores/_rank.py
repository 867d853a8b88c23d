"""Effects on the outcome's rank, for ordinal outcomes and for heavy tails.

Y is replaced by F(Y), its mid-rank as a share of all patients. With two arms, the difference in the
means of F(Y) is the Mann-Whitney probability less a half: the probability that a treated patient's
outcome is the higher, with ties halved. F is a mixture of the arms' distributions in the whole
population, so rows are weighted by the inverse of their propensity score, and of any probability
that their outcome is observed.

F is estimated, which adds a term h(Y) to the influence function of the average effect. Here h(y) is
the effect on the probability of an outcome above y. Only the overall average has that term. Other
estimates treat F as fixed.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import TINY, first_rows, sums_by
from sitr._document import listed
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores, residual_of
from sitr.nuisance._unadjusted import shrunk_scores
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._difference import FittedDifference
from sitr.scores._fitted import Average, Completion, FittedScore
from sitr.scores._score import MakeBaseline, Score
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms, Basis
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.tables._columns import TRUTH, Column, read_column

_STEPS = 4096  # in the tables of F and h, which are therefore accurate to 1 / 4096 in rank
# Text that starts with the number of its grade: "1_Dead" matches, and "2 weeks" does not.
_NUMBERED = re.compile(r"\s*(-?\d+)\s*(?:$|[-_.:=)](?!\s*\d))")


def grades(column: Column, name: str) -> Array:
    """Return numbers in the order of the values. Text must be ordered, numbered, or yes and no."""
    if column.levels is None:
        return column.numbers(name)
    if column.is_ordered:
        return np.where(column.missing, np.nan, column.values)
    codes, levels = column.coded()
    if not any(isinstance(level, str) for level in levels):
        return column.numbers(name)
    numbers = [
        float(found[1]) if (found := _NUMBERED.match(text)) else TRUTH.get(text.strip().lower())
        for text in map(str, levels)
    ]
    if len(set(numbers) - {None}) < len(levels):
        raise TypeError(
            f"{name} holds text whose order cannot be told: {listed(list(map(repr, levels)), 6)}. "
            "Pass numbers, or an ordered Categorical"
        )
    return np.array([*numbers, np.nan])[codes]


@dataclass(frozen=True)
class _Declared:
    """A partition's order of categories, by which its grades are numbered."""

    order: str | None

    def __add__(self, other: "_Declared") -> "_Declared":
        if self != other:
            raise ValueError(
                f"y's categories differ between partitions: {self.order}; and {other.order}. Give "
                "them all one ordered dtype"
            )
        return self


@dataclass(frozen=True)
class Rank(Score):
    def read(
        self, y: Any, columns: Mapping[str, Any], n: int, like: Outcome | None = None
    ) -> Outcome:
        values = grades(column := read_column(y, "y", n), "y")
        outcome, levels = super().read(values, columns, n, like), column.levels or ()
        if not column.is_ordered:
            first = first_rows(values) if levels else ()
            shown = [levels[code] for code in column.values[list(first)] if code >= 0]
            return replace(outcome, labels={"order": " < ".join(map(str, shown))} if shown else {})
        order = " < ".join(map(str, levels))
        return replace(outcome, labels={"order": order, "declared": order})

    def outcome_of(self, y: Array, columns: Mapping[str, Any], like: Outcome | None) -> Outcome:
        return Outcome(self.estimand, y.copy(), bounds=(0.0, 1.0))

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        if np.ptp(outcome.values) == 0:
            raise ValueError("y is the same in every row, so there is no effect to estimate")

    def tally(self, outcome: Outcome, columns: Mapping[str, Any], kept: Array) -> Any:
        return super().tally(outcome, columns, kept), _Declared(outcome.labels.get("declared"))

    def after_tally(self, tally: Any) -> tuple[Score, int]:
        return super().after_tally(tally[0])

    def on_scale(self, rows: Rows, inverse_weights: Callable[[], ByRow[Array] | float]) -> Rows:
        held, if_observed = rows.held, inverse_weights()
        mix = np.bincount(held.arm, held.design.w) / held.n
        weights = rows.by_row(_weights, if_observed, mix)
        known = np.flatnonzero(~np.isnan(held.y))
        values, which = np.unique(held.y[known], return_inverse=True)
        mass = np.bincount(which, (held.design.w * weights.held)[known])
        places, ranks = (mass.cumsum() - mass / 2) / mass.sum(), np.full(held.n, np.nan)
        ranks[known] = places[which]
        # Keep the neighbours of each value, so that interpolation preserves the jump at a tie.
        kept = np.searchsorted(mass.cumsum(), np.linspace(0, mass.sum(), _STEPS))
        kept = np.unique((kept + np.array([[-1], [0], [1]])).clip(0, len(values) - 1))
        everywhere = rows.cross_fitted(ranks, _interpolated, values[kept], places[kept])
        return rows.map(_ranked, everywhere, weights, if_observed)

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        return Completion(rows if _RANK in rows.held.columns else self.on_scale(rows, lambda: 1.0))

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        return self.complete(rows, outcome).rows

    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        return _FittedRank(self.complete(rows, outcome).rows, baseline, (-np.inf, np.inf))

    def meaning(self, study: Study) -> list[str]:
        if isinstance(study.basis, Arms) and study.basis.k == 1:
            return [
                "Ranks run from 0 to 1. So 0.5 plus the average effect is the Mann-Whitney "
                "probability that a treated patient's outcome is higher than a control's, with "
                "ties halved."
            ]
        return [
            "Ranks run from 0 to 1. So an effect is the change in the probability of a higher "
            "outcome than that of a random patient from the whole trial, with ties halved."
        ]

    def coding(self, study: Study) -> list[str]:
        order = study.outcome.labels.get("order")
        return [f"The outcome's order is {order}."] * bool(order)

    def facts(self, study: Study) -> dict[str, Any]:
        return {"scale": "rank"}


# Keys of a block's columns.
_RANK, _IN_F, _IF_OBSERVED = "rank", "weight in the ranks", "weight of a known rank"


def _weights(block: Trial, if_observed: Array | float, mix: Array) -> Array:
    return if_observed * (
        np.ones(block.n) if block.is_dose else mix[block.arm] / block.assigned_propensity()
    )


def _interpolated(block: Trial, values: Array, ranks: Array) -> Array:
    return np.interp(block.y, values, ranks)


def _ranked(block: Trial, ranks: Array, weights: Array, if_observed: Array | float) -> Trial:
    known = ~np.isnan(ranks)
    added = {_RANK: np.nan_to_num(ranks), _IN_F: known * weights, _IF_OBSERVED: known * if_observed}
    return replace(block, y=ranks, columns={**block.columns, **added})


def _steps(block: Trial) -> Array:
    return (block.columns[_RANK] * _STEPS).astype(np.intp).clip(0, _STEPS - 1)


def _through_ranks(block: Trial, table: Array, means: Array) -> Array:
    return block.columns[_IN_F][:, None] * (table[_steps(block)] - means[block.arm])


def _effect(scores: BlockScores) -> Array:
    return scores.effect


def _term_of_ranks(scores: AIPW) -> ByRow[Array]:
    """Return (n, K): h at each patient's outcome, weighted, and less its mean in their arm."""
    held = scores.rows.held
    steps, w = _steps(held), held.design.w
    mass = sums_by(scores.held.loading, steps, w * held.columns[_IF_OBSERVED] / held.n, _STEPS)
    table = mass.sum(axis=0) * (np.arange(_STEPS)[:, None] / _STEPS) - mass.cumsum(0) + mass / 2
    w = w * held.columns[_IN_F]
    means = sums_by(table[steps], held.arm, w) / (np.bincount(held.arm, w)[:, None] + TINY)
    return scores.rows.by_row(_through_ranks, table, means)


@dataclass(frozen=True)
class _FittedRank(FittedDifference):
    def prepared(self, scores: AIPW, asked: Average) -> AIPW:
        if asked.groups is None and asked.population == "all":
            # Choose the shrinkage again with h included. Where the arms' outcomes hardly overlap, h
            # cancels most of the noise, and an outcome model would only add some.
            rows, blocks = scores.rows, scores.blocks
            models = rows.by_row(residual_of, blocks), rows.apply(_effect, blocks)
            scores = shrunk_scores(rows, *models, _term_of_ranks(scores))
        return super().prepared(scores, asked)

    def constant(self, effect: EffectModel, average: Callable[[], Estimate]) -> EffectModel:
        return effect if self.rows.held.is_dose else replace(effect, average=average().value)
