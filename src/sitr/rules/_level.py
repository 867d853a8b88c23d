"""From a patient's effects to the outcome that is expected under each treatment."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.rules._effect import EffectModel


@dataclass(frozen=True)
class Level:
    model: EffectModel  # of one column: the mean outcome, or for a ratio its log, at `treatment`
    treatment: Array  # (K,) basis columns
    low: float  # the outcome's range
    high: float

    def outcomes(self, encoded: Array, effects: Array, curves: Array, logged: bool) -> Array:
        """Return (m, J) outcomes, for (m, J) effects that come from (m, K) curves.

        Where they would leave the range, all of a patient's move together, so the effects stand.
        """
        values = self.model(encoded) + effects - (curves @ self.treatment)[:, None]
        with np.errstate(divide="ignore"):
            low, high = np.log([max(self.low, 0), self.high]) if logged else (self.low, self.high)
        values += np.maximum(low - values.min(axis=1, keepdims=True), 0)
        values -= np.maximum(values.max(axis=1, keepdims=True) - high, 0)
        return np.clip(np.exp(values) if logged else values, self.low, self.high)
