"""The remark on a constant effect that does not make everyone's benefit the same."""

import numpy as np

from sitr._document import interval
from sitr._sizes import VARIANCE_ROWS
from sitr.fitting._result import FitResult
from sitr.trial._outcome import arm_names

_UNEVEN = 1.25  # between the absolute effects at two quantiles, from which it is worth a remark
_QUANTILES = (0.1, 0.9)


def absolute_effects(fitted: FitResult) -> list[str]:
    """Remark on a constant ratio's absolute effect, which follows the untreated mean."""
    if not fitted.estimand.is_ratio or fitted.form != "constant":
        return []
    some, basis = fitted.rows.sampled(VARIANCE_ROWS), fitted.study.basis
    effects = fitted.differences().held[some]
    arm = int(np.argmax(np.abs(effects.mean(axis=0))))
    sizes = np.quantile(np.abs(effects[:, arm]), _QUANTILES)
    low, high = fitted.average.limits(0.95)
    if sizes[1] <= _UNEVEN * sizes[0]:
        return []
    least, most = sizes * np.sign(effects[:, arm].mean())
    return [
        "The fitted ratio is constant, but the absolute effect is not: patients differ in their "
        f"outcome under control. For {arm_names(basis, basis.k + 1, str)[arm + 1]} it runs from "
        f"{interval(least, most, sizes[0])} over the central 80% of patients"
        + (", though the ratio itself may be 1." if low[arm] <= 1 <= high[arm] else ".")
    ]
