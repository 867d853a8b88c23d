"""The parts of a summary that depend on the kind of outcome."""

import numpy as np

from sitr._document import Table, interval, percent
from sitr.estimators._fitted import Fitted
from sitr.trial._outcome import arm_names
from sitr.trial._plan import VARIANCE_ROWS

_UNEVEN = 1.25  # between the absolute effects at two quantiles, from which it is worth a remark
_QUANTILES = (0.1, 0.9)


def meaning(fitted: Fitted) -> str:
    """Say what an effect is, where that is not plain."""
    outcome = fitted.study.outcome
    measure, risk = outcome.measure, outcome.is_bounded and outcome.range == (0, 1)
    if outcome.follow_up is not None:
        return f" Effects are {measure.scale}s." + " 1 is no effect." * measure.is_ratio
    if not measure.is_ratio:
        return " The outcome is 0 or 1, so effects are risk differences." * risk
    kind = (
        "rate ratios"
        if outcome.exposure is not None
        else "risk ratios"
        if risk
        else "ratios of means"
    )
    return f" Effects are {kind}; 1 is no effect."


def follow_up(fitted: Fitted) -> list[str | Table]:
    outcome, arm = fitted.study.outcome, fitted.trial.arm
    if (own := outcome.follow_up) is None or (horizon := outcome.measure.horizon) is None:
        return []
    sizes = np.bincount(arm)
    events, lost = (np.bincount(arm, each(horizon)) for each in (own.events_by, own.lost_by))
    rows = [
        [name, f"{n:,}", *(f"{count:,.0f} ({percent(count / n)})" for count in (a, b, n - a - b))]
        for name, n, a, b in zip(
            arm_names(fitted.study.basis, len(sizes), str), sizes, events, lost, strict=True
        )
        if n
    ]
    return [
        f"An event is where {fitted.study.column_names['event']} is {own.label}. To the horizon:",
        Table(["", "patients", "events", "censored", "reached it"], rows),
    ]


def absolute_effects(fitted: Fitted) -> list[str]:
    """Remark on a constant ratio's absolute effect, which follows the untreated mean."""
    if not fitted.policy.measure.is_ratio or fitted.form != "constant":
        return []
    some, basis = fitted.training.plan.rows(VARIANCE_ROWS), fitted.study.basis
    effects = fitted.own_differences()[some]
    arm = int(np.argmax(np.abs(effects.mean(axis=0))))
    sizes = np.quantile(np.abs(effects[:, arm]), _QUANTILES)
    low, high = fitted.average.limits(0.95)
    if sizes[1] <= _UNEVEN * sizes[0]:
        return []
    least, most = sizes * np.sign(effects[:, arm].mean())
    return [
        "The ratio is constant, but the absolute effect is not, since patients differ in their "
        f"outcome under control. For {arm_names(basis, basis.k + 1, str)[arm + 1]} it runs from "
        f"{interval(least, most, sizes[0])} over the central 80% of patients"
        + (", though the ratio itself may be 1." if low[arm] <= 1 <= high[arm] else ".")
    ]
