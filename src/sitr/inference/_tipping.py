"""How far from their predictions the missing outcomes would have to be, to undo a finding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._checks import check_level
from sitr._document import Printable, Section, Table, number
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.rows._future import Future, gather
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import ITT, Estimate

_STEPS, _CLOSE = 30, 1e-3  # the secant method's most steps, and its tolerance in standard errors


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint(Printable):
    """The outcome of `tipping_point`.

    Attributes
    ----------
    comparisons : list of str
    shift : (comparisons,) array
        What must be added to that arm's missing outcomes, beyond their predictions, for the
        confidence interval to reach no effect. It is 0 if it does already, infinite if the arm has
        none missing, and NaN if the search finds no such shift.
    control_shift : (comparisons,) array
        The same for the control's missing outcomes.
    level : float
    """

    comparisons: list[str]
    shift: Array
    control_shift: Array
    level: float
    _possible: Array  # (comparisons, 2): whether each shift leaves the outcomes in their range

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each comparison."""
        shifts = {"shift": self.shift.tolist(), "control_shift": self.control_shift.tolist()}
        return {"comparison": list(self.comparisons), **shifts}

    def _sections(self) -> Sequence[Section]:
        pairs = np.c_[self.shift, self.control_shift]
        shown = np.where(self._possible, [list(map(number, pair)) for pair in pairs], "impossible")
        shown = np.where(np.isnan(pairs), "not found", shown).tolist()
        rows = [[name, *pair] for name, pair in zip(self.comparisons, shown, strict=True)]
        context = (
            "How far one arm's missing outcomes must lie from their predictions, in the outcome's "
            f"units, for the {100 * self.level:g}% confidence interval to reach no effect."
        )
        context += " A shift of 0 means that the interval already holds no effect." * bool(
            (self.shift == 0).any()
        )
        context += ' "Impossible" means that no outcomes within the range would do.' * bool(
            (~self._possible & ~np.isnan(pairs)).any()
        )
        table = Table(["comparison", "shift in the treated arm", "shift in the control"], rows)
        return [Section("Tipping point", [context, table])]


def _shifted(block: Trial, arm: int, shift: float) -> Trial:
    assert block.imputed is not None
    return block.with_outcome(block.y + shift * (block.imputed & (block.arm == arm)))


def _average(fitted: FitResult, arm: int, shift: float) -> Future[Estimate]:
    rows, evaluation = fitted.rows.map(_shifted, arm, shift), fitted.evaluation
    working = evaluation.scores.rows.map(_shifted, arm, shift)
    score, scores = replace(evaluation.score, rows=rows), evaluation.scores.with_outcome(working)
    return replace(evaluation, score=score, scores=scores).mean_effect()


def _missing(block: Trial) -> Array:
    """Return each arm's count of missing outcomes, and the sum of their predictions."""
    at = np.flatnonzero(False if block.imputed is None else block.imputed)
    return np.array([np.bincount(block.arm[at], each, block.k + 1) for each in (None, block.y[at])])


def _nearer_limit(average: Estimate, j: int, side: float, level: float) -> float:
    """Return the confidence limit that is nearer to no effect.

    For compliers it is the intention-to-treat effect's, which reaches 0 just when Fieller's does.
    """
    return float(average.parts.get(ITT, average).limits(level)[int(side < 0)][j])


def _search(fitted: FitResult, j: int, arm: int, level: float, has_missing: bool) -> Future[float]:
    """Return one comparison's shift in one of its arms, by the secant method."""
    average, null = fitted.average.parts.get(ITT, fitted.average), fitted.estimand.is_ratio
    side = float(np.sign(average.value[j] - null))
    way, gap = -side if arm else side, _nearer_limit(average, j, side, level) - null
    if gap * side <= 0 or not has_missing:
        return Future.of(way * np.inf if gap * side > 0 else 0.0)

    def go(shift: float, gap: float, step: float, left: int) -> Future[float]:
        def onward(found: Estimate) -> Future[float]:
            now = _nearer_limit(found, j, side, level) - null
            if not np.isfinite(now) or now == gap:  # A ratio has no value past a mean of 0.
                return go(shift, gap, step / 2, left - 1)
            return go(shift + step, now, step * now / (gap - now), left - 1)

        if abs(gap) < _CLOSE * average.se[j]:
            return Future.of(shift)
        if not left:
            return Future.of(np.nan)
        return _average(fitted, arm, shift + step).then(onward)

    return go(0.0, gap, way * float(fitted.held.y.std()), _STEPS)


def tipping_point(model: EffectEstimator, level: float = 0.95) -> TippingPoint:
    """Find how far from missing at random the outcomes must be, to make an effect insignificant.

    This is the delta-adjusted sensitivity analysis. One arm's missing outcomes are all moved from
    their predictions by the same shift, in the outcome's units, until the confidence interval of
    the average effect reaches no effect. The model needs `missing_outcomes="weight"`.

    Examples
    --------
    >>> import sitr
    >>> rng = np.random.default_rng(0)
    >>> X, z = rng.normal(size=(4000, 2)), rng.integers(2, size=4000)
    >>> y = np.where(rng.random(4000) < 0.25, np.nan, z + rng.normal(size=4000))
    >>> model = sitr.SingleIndexEffect(missing_outcomes="weight").fit(X, y, z)
    >>> sitr.tipping_point(model).shift.round()
    array([-4.])
    """
    fitted, level = fitted_state(model), check_level(level)
    if fitted.held.is_dose:
        raise ValueError("tipping_point moves one arm's missing outcomes, so it is not for a dose")
    if not fitted.score.allows_missing:
        raise ValueError(
            "tipping_point needs the patients whose outcome is missing: fit the model with "
            "missing_outcomes='weight'"
        )
    with fitted.running():
        counts, sums = fitted.rows.reduce(_missing).result()
        pairs = [(j, arm) for j in range(fitted.held.k) for arm in (j + 1, 0)]
        found = gather(*(_search(fitted, j, arm, level, counts[arm] > 0) for j, arm in pairs))
        shifts = np.array(found.result())
    low, high = fitted.study.outcome.possible
    moved = (sums / np.maximum(counts, 1))[[arm for _, arm in pairs]] + shifts
    possible = (shifts == 0) | (np.isfinite(shifts) & (low <= moved) & (moved <= high))
    names = fitted.study.basis.comparisons()
    return TippingPoint(names, shifts[::2], shifts[1::2], level, possible.reshape(-1, 2))
