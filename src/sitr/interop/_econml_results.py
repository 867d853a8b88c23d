"""EconML's InferenceResults, with sitr's own intervals and the p-values that agree with them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr

from sitr._arrays import TINY
from sitr._extras import import_extra
from sitr._typing import Array
from sitr.trial.design._estimate import critical_value

_Normal: Any = import_extra("econml.inference._inference", "econml").NormalInferenceResults


class Intervals(_Normal):
    """Confidence intervals centred on the unshrunk estimate, and widened to hold the shrunk one.

    `stderr` includes the gap between the two estimates, for EconML's population summaries.
    """

    def __init__(
        self,
        estimate: Array,
        spread: Sequence[Array],
        bound: float,
        of_mean: Callable[[Array], Array | None],
        **names: Any,
    ):
        """`spread` holds the centres, their standard errors and their degrees of freedom.

        `of_mean` gives the standard error of the mean, from each estimate's.
        """
        self._centre, self._se, self._freedom = spread
        estimate = np.clip(estimate, -bound, bound)
        self._range = np.array([np.full(estimate.shape, end) for end in (-bound, bound)])
        stderr = np.hypot(self._se, self._centre - estimate)
        super().__init__(
            d_y=1,
            pred=estimate,
            pred_stderr=stderr,
            mean_pred_stderr=of_mean(stderr),
            inf_type="effect",
            **names,
        )

    def conf_int(self, alpha: float = 0.05) -> tuple[Array, Array]:
        margin = critical_value(self._freedom, 1 - alpha) * self._se
        lower, upper = self._centre - margin, self._centre + margin
        lower, upper = np.clip(
            [np.minimum(lower, self.pred), np.maximum(upper, self.pred)], *self._range
        )
        return lower, upper

    def pvalue(self, value: float = 0) -> Array:
        """Return the least alpha at which `conf_int` leaves the value out."""
        tail = 2 * stdtr(self._freedom, -np.abs(self._centre - value) / (self._se + TINY))
        return np.where((self._centre - value) * (self.pred - value) <= 0, 1.0, tail)

    def zstat(self, value: float = 0) -> Array:
        """Return the normal quantile that has `pvalue`, or the t statistic where that is 0."""
        t, tail = (self._centre - value) / (self._se + TINY), self.pvalue(value)
        return np.where(tail > TINY, -np.sign(t) * ndtri(np.maximum(tail, TINY) / 2), t)

    def translate(self, offset: Any) -> None:
        super().translate(offset)
        self._centre, self._range = self._centre + offset, self._range + offset

    def scale(self, factor: Any) -> None:
        super().scale(factor)
        self._centre, self._se = self._centre * factor, self._se * np.abs(factor)
        self._range = np.sort(self._range * np.where(np.equal(factor, 0), 1, factor), axis=0)
