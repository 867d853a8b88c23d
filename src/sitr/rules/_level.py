"""From a patient's effects to the outcome that is expected under each treatment."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.rules._effect import EffectModel

_MOST_LOGIT = 20.0  # Much further, and a risk would round to 1.


@dataclass(frozen=True)
class Level:
    model: EffectModel  # of one column: the mean outcome at `treatment`, or its log or its logit
    treatment: Array  # (K,) basis columns
    low: float  # the outcome's range
    high: float
    # If set, the link is the logit of the mean's position in the range, and every arm stays at
    # least this share of the mean's distance away from each end. If not, a ratio has a log link.
    margin: float | None = None

    def _place(self, encoded: Array) -> Array:
        from scipy.special import expit  # which most uses of a saved rule can do without

        return expit(self.model(encoded).clip(-_MOST_LOGIT, _MOST_LOGIT))

    def mean(self, encoded: Array, logged: bool) -> Array:
        """Return the (m, 1) outcomes at `treatment`, before any effect moves them."""
        if self.margin is not None:
            return self.low + (self.high - self.low) * self._place(encoded)
        return np.exp(np.minimum(self.model(encoded), 700)) if logged else self.model(encoded)

    def _inside(self, place: Array, effects: Array, logged: bool, margin: float) -> Array:
        """Return outcomes strictly inside the range, for effects against `treatment`.

        The effects leave each arm an interval, from where the lowest arm is at `low` to where the
        highest is at `high`. Arms that are equally far along theirs differ by the effects.
        """
        mean = self.low + (self.high - self.low) * place
        least, most = effects.min(axis=1, keepdims=True), effects.max(axis=1, keepdims=True)
        with np.errstate(all="ignore"):  # Effects may span the whole range, and leave no interval.
            if logged:
                floor = self.low * np.exp(np.minimum(effects - least, 700))
                ceiling, first = self.high * np.exp(effects - most), mean * np.exp(effects[:, :1])
            else:
                floor, ceiling = self.low + (effects - least), self.high + (effects - most)
                first = mean + effects[:, :1]
            along = (first - floor[:, :1]) / (ceiling - floor)[:, :1]
        along = np.fmin(np.fmax(along, margin * place), 1 - margin * (1 - place))
        return np.clip(floor + along * (ceiling - floor), self.low, self.high)

    def outcomes(self, encoded: Array, effects: Array, curves: Array, logged: bool) -> Array:
        """Return (m, J) outcomes, for (m, J) effects that come from (m, K) curves.

        Outcomes that would leave the range are shifted together, which preserves the effects.
        """
        if self.margin is not None:
            centred = effects - (curves @ self.treatment)[:, None]
            return self._inside(self._place(encoded), centred, logged, self.margin)
        values = self.model(encoded) + effects - (curves @ self.treatment)[:, None]
        with np.errstate(divide="ignore"):
            low, high = np.log([max(self.low, 0), self.high]) if logged else (self.low, self.high)
        values += np.maximum(low - values.min(axis=1, keepdims=True), 0)
        values -= np.maximum(values.max(axis=1, keepdims=True) - high, 0)
        return np.clip(np.exp(values) if logged else values, self.low, self.high)
