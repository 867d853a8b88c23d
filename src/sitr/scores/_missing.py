"""Outcomes that are missing at random, given the covariates, the treatment and the design.

Let R be 1 where Y is known, p the probability of that, and m the mean of Y. The AIPW pseudo-outcome

    m + R (Y - m) / p

has Y's mean if either model is right. With earlier visits it is applied backward, one visit at a
time (Bang and Robins). Among the patients who attended a visit, R marks those who came again, Y is
the pseudo-outcome from the later visit, and both models also use the outcomes so far.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._checks import check_choice, require
from sitr._document import Block, percent
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.nuisance._response import LEAST_PROBABILITY, MANY, UNLIKELY, History, last_seen
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.scores._fitted import Completion
from sitr.scores._rank import grades
from sitr.scores._score import PseudoOutcome, Score
from sitr.trial._assemble import Study
from sitr.trial._outcome import Outcome
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import read_column
from sitr.trial.tables._tables import names_in, read_table

_LEAST_KNOWN = 10  # observed outcomes: the fewest patients that a fit of two arms accepts
_VISIT = "visit "  # the prefix of each earlier visit's key among the outcome's columns


def _read_visits(earlier: Any, n: int) -> dict[str, Array]:
    is_one = not names_in(earlier) and (np.ndim(earlier) < 2 or not np.size(earlier))
    try:
        table = None if is_one else read_table(earlier, "earlier")
    except TypeError as error:
        raise TypeError(f"in earlier, {error}") from None
    columns, visits = table.columns if table else [read_column(earlier, "earlier", n)], {}
    for j, column in enumerate(columns):
        if (count := len(values := np.array(grades(column, "earlier")))) != n:
            raise ValueError(f"earlier has {count} rows, but X has {n}")
        require(~np.isinf(values), values, "earlier", "be finite, or NaN once a patient has left")
        visits[f"{_VISIT}{j + 1}"] = values
    return visits


def _visits(outcome: Outcome) -> list[str]:
    return [name for name in outcome.columns if name.startswith(_VISIT)]


@dataclass(frozen=True)
class MissingAtRandom(PseudoOutcome):
    columns = ("earlier",)

    @classmethod
    def around(cls, inner: Score, options: Mapping[str, Any], columns: Collection[str]) -> Score:
        choice = options.get("missing_outcomes", "raise")
        check_choice(choice, "missing_outcomes", ("raise", "drop", "weight"))
        if choice != "weight":
            return replace(inner, missing=choice)
        if "event" in inner.reads():
            raise ValueError(
                "missing outcomes cannot be weighted for a time to an event. Give a patient who "
                "was lost the time of the last contact, as a censored one"
            )
        return cls(inner.estimand, replace(inner, missing=choice), missing=choice)

    def read(
        self, y: Any, columns: Mapping[str, Any], n: int, like: Outcome | None = None
    ) -> Outcome:
        others = {name: values for name, values in columns.items() if name != "earlier"}
        outcome = self.inner.read(y, others, n, like)
        visits = _read_visits(columns["earlier"], n) if "earlier" in columns else {}
        return replace(outcome, columns={**outcome.columns, **visits})

    def tally(self, outcome: Outcome, columns: Mapping[str, Any], kept: Array) -> Any:
        return self.inner.tally(outcome, columns, kept)

    def after_tally(self, tally: Any) -> tuple[Score, int]:
        return self, self.inner.after_tally(tally)[1]

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        if not outcome.n_missing:
            return self.inner.complete(rows, outcome)
        held, visits = rows.held, _visits(outcome)
        if (count := len(held.y[outcome.observed])) < _LEAST_KNOWN:
            raise ValueError(f"weighting needs {_LEAST_KNOWN} outcomes that are known; got {count}")
        if (np.bincount(held.arm, ~np.isnan(held.y)) < np.bincount(held.arm).clip(max=1)).any():
            raise ValueError("weighting needs an outcome that is known in every arm; one has none")
        others, steps = [c for c in outcome.columns if c not in visits], range(len(visits) + 1)
        histories = History.by_visit(rows, others, visits)
        last = rows.by_row(last_seen, visits)
        stays = [each.probability(rows.apply(_stays, last, j)) for j, each in enumerate(histories)]

        @cache
        def weights(j: int) -> ByRow[Array] | float:
            """Return the inverse probabilities of staying for j visits. They may take a pass."""
            return (
                1.0
                if j == 0
                else _inverse_probabilities(rows, weights(j - 1), stays[j - 1].result(), last, j)
            )

        rows = self.inner.on_scale(rows, lambda: weights(len(steps)))
        value, means = rows.y, []
        for j in reversed(steps):
            means.append(histories[j].mean(value).result())
            value = rows.apply(_step, value, means[-1], weights(j), weights(j + 1), last, j)
        _warn_if_unlikely([each.result() for each in stays], last)
        final = weights(len(steps))
        assert isinstance(final, ByRow)
        rest = rows.by_row(_less_last_term, value, means[0], final)
        return _Weighted(rows.map(_completed, value), rest, final)

    def assumptions(self, study: Study) -> list[str]:
        given = "the covariates, the treatment" + ", earlier visits" * bool(_visits(study.outcome))
        at_random = f"outcomes are missing at random, given {given} and any strata"
        return self.inner.assumptions(study) + [at_random] * bool(study.outcome.n_missing)

    def details(self, study: Study) -> list[Block]:
        if not (missing := study.outcome.n_missing):
            return [*self.inner.details(study), "No outcome is missing."]
        return [
            *self.inner.details(study),
            f"Missing outcomes: {missing:,}. The estimates include those patients, by augmented "
            "inverse-probability weighting (AIPW).",
        ]

    def coding(self, study: Study) -> list[str]:
        return self.inner.coding(study)

    def facts(self, study: Study) -> dict[str, Any]:
        return self.inner.facts(study) | {"n_missing_outcomes": study.outcome.n_missing}


def _stays(last: Array, j: int) -> Array:
    """Return 1 for a patient who came after visit j, 0 if j was the last, or NaN if gone by j."""
    return np.where(last < j, np.nan, last > j)


def _capped(probability: Array, before: Array | float, factors: Array | float = 1.0) -> Array:
    return 1 / np.maximum(probability.clip(0, 1) / before * factors, LEAST_PROBABILITY)


def _normalised(block: Trial, probability: Array, before: Array | float, factors: Array) -> Array:
    return _capped(probability, before, factors[block.arm])


def _inverse_probabilities(
    rows: Rows, before: ByRow[Array] | float, stays: ByRow[Array], last: ByRow[Array], j: int
) -> ByRow[Array]:
    """Return the inverse-probability weights after j visits, normalised within each arm (Hajek)."""
    held = rows.held
    inverse = (last.held >= j) * rows.apply(_capped, stays, before).held
    weighted, size = (
        np.bincount(held.arm, held.design.w * each, held.k + 1) + TINY for each in (inverse, 1)
    )
    return rows.by_row(_normalised, stays, before, weighted / size)


def _step(
    value: Array, mean: Array, before: Array | float, after: Array, last: Array, j: int
) -> Array:
    return np.where(last < j, np.nan, mean + np.nan_to_num(value - mean) * (after / before))


def _warn_if_unlikely(stays: list[ByRow[Array]], last: ByRow[Array]) -> None:
    each = [np.where(last.held < j, 1, stay.held) for j, stay in enumerate(stays)]
    if (unlikely := float(np.mean(np.prod(each, axis=0) < UNLIKELY))) > MANY:
        warn(
            f"outcomes are nearly all missing for some kinds of patient: {percent(unlikely)} "
            f"had under a {UNLIKELY:.0%} probability of an observed outcome. Their effects rest on "
            "the outcome model, and the inverse-probability weights are capped at "
            f"{1 / LEAST_PROBABILITY:.0f}",
            DataWarning,
        )


def _less_last_term(block: Trial, value: Array, mean: Array, weights: Array) -> Array:
    return value - np.nan_to_num(block.y - mean) * weights


def _completed(block: Trial, value: Array) -> Trial:
    return replace(block, y=value, imputed=np.isnan(block.y))


@dataclass(frozen=True)
class _Weighted(Completion):
    mean: ByRow[Array]  # all of the pseudo-outcome but the weighted residual of a known outcome
    weights: ByRow[Array]

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        given = self.mean, self.weights, groups
        residual, weight, size = self.rows.reduce(_group_sums, *given, count).result()
        return self.rows.map(
            _reweighted, *given, *np.array([residual, size]) / np.where(weight > 0, weight, 1)
        )


def _if_known(block: Trial, weights: Array) -> Array:
    assert block.imputed is not None
    return ~block.imputed * weights


def _group_sums(
    block: Trial, mean: Array, weights: Array, groups: Array, count: int
) -> list[Array]:
    """Return the weighted residuals of each group's arms, their weights, and the arms' sizes."""
    terms = block.y - mean, _if_known(block, weights), 1
    return [block.sums_by_arm(groups, count, block.design.w * each) for each in terms]


def _reweighted(
    block: Trial, mean: Array, weights: Array, groups: Array, levels: Array, factors: Array
) -> Trial:
    """Give each arm of each group its own intercept, and weights that sum to its size."""
    level, factor = levels[groups, block.arm], factors[groups, block.arm]
    residual = block.y - mean - level * _if_known(block, weights)
    return block.with_outcome(mean + level + factor * residual)
