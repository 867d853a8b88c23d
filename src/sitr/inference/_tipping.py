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
from sitr.trial.design._estimate import OFFER, Estimate

_STEPS, _CLOSE = 12, 1e-3  # of the secant method: the most, and the error that is left, in SEs


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint(Printable):
    """The outcome of `tipping_point`.

    Attributes
    ----------
    comparisons : list of str
    shift : (comparisons,) array
        What must be added to that arm's missing outcomes, beyond their predictions, for the
        confidence interval to reach no effect. It is 0 if it does already, and infinite if the arm
        has none missing.
    control_shift : (comparisons,) array
        The same for the control's missing outcomes.
    level : float
    """

    comparisons: list[str]
    shift: Array
    control_shift: Array
    level: float
    _span: float  # of the outcome, if it is bounded

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each comparison."""
        shifts = {"shift": self.shift.tolist(), "control_shift": self.control_shift.tolist()}
        return {"comparison": list(self.comparisons), **shifts}

    def _sections(self) -> Sequence[Section]:
        def shown(shift: float) -> str:
            return number(shift) if abs(shift) < self._span else "none can"

        each = zip(self.comparisons, self.shift, self.control_shift, strict=True)
        rows = [[name, shown(own), shown(control)] for name, own, control in each]
        context = (
            "How far one arm's missing outcomes must lie from their predictions, for the "
            f"{100 * self.level:g}% confidence interval to reach no effect."
        )
        context += " At 0 it does already." * bool((self.shift == 0).any())
        table = Table(["comparison", "in that arm", "in the control"], rows)
        return [Section("Tipping point", [context, table])]


def _shifted(block: Trial, arm: int, shift: float) -> Trial:
    assert block.imputed is not None
    return block.with_outcome(block.y + shift * (block.imputed & (block.arm == arm)))


def _average(fitted: FitResult, arm: int, shift: float) -> Future[Estimate]:
    rows, evaluation = fitted.rows.map(_shifted, arm, shift), fitted.evaluation
    own = evaluation.scores.rows.map(_shifted, arm, shift)
    score, scores = replace(evaluation.score, rows=rows), evaluation.scores.with_outcome(own)
    return replace(evaluation, score=score, scores=scores).mean_effect()


def _missing_shares(block: Trial) -> Array:
    assert block.imputed is not None
    weights = block.design.w * block.imputed / block.own_propensity()
    return np.bincount(block.arm, weights, block.k + 1)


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
    null, k = float(fitted.estimand.is_ratio), fitted.held.k
    side = np.sign(fitted.average.parts.get(OFFER, fitted.average).value - null)

    def margin(average: Estimate, j: int) -> float:
        """Return the nearer limit's distance from no effect. Fieller's is 0 with the offer's."""
        limits = average.parts.get(OFFER, average).limits(level)
        return float(side[j] * (limits[int(side[j] < 0)][j] - null))

    # Each comparison is searched twice: by its own arm, and then by the control.
    comparison, arm = np.tile(np.arange(k), 2), np.r_[1 : k + 1, [0] * k]
    gap, way = np.array([margin(fitted.average, j) for j in comparison]), np.r_[-side, side]
    shift, step = np.zeros(2 * k), np.full(2 * k, fitted.held.y.std())
    with fitted.running():
        has_missing = np.zeros(k + 1, bool)
        if fitted.held.imputed is not None:
            has_missing = fitted.rows.reduce(_missing_shares).result() > 0
        shift[(gap > 0) & ~has_missing[arm]] = np.inf
        searching, close = (gap > 0) & has_missing[arm], _CLOSE * fitted.average.se[comparison]
        for _ in range(_STEPS):
            if not len(at := np.flatnonzero(searching)):
                break
            shift[at] += step[at]
            found = gather(*(_average(fitted, arm[i], way[i] * shift[i]) for i in at)).result()
            now = np.array(list(map(margin, found, comparison[at])))
            # A ratio has no value past the shift at which an arm's mean is 0, so step back.
            failed = ~np.isfinite(now) | (now == gap[at])
            shift[at[failed]] -= step[at[failed]]
            with np.errstate(divide="ignore", invalid="ignore"):
                step[at] *= np.where(failed, 1 / 2, now / (gap[at] - now))
            gap[at] = np.where(failed, gap[at], now)
            searching[at] = np.abs(gap[at]) > close[at]
    low, high = fitted.study.outcome.possible
    own, control = np.split(np.where(shift > 0, way, 0) * shift, 2)
    return TippingPoint(fitted.study.basis.comparisons(), own, control, level, high - low)
