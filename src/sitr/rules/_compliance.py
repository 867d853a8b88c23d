"""Who complies: the share of like patients who take a treatment only if they are assigned it."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.rules._effect import EffectModel

CERTAIN = 40.0  # log odds, at which a probability rounds to 1


def complier_share(control: Array, treated: Array, least: float) -> Array:
    """Return the compliance score, (m, 1), from the log odds of taking treatment in each arm."""
    return np.maximum((np.tanh(treated / 2) - np.tanh(control / 2)) / 2, least).reshape(-1, 1)


@dataclass(frozen=True)
class Compliance:
    control: EffectModel  # the log odds of taking the treatment there
    treated: EffectModel
    least: float  # the floor of the compliers' share

    def __call__(self, x: Array) -> Array:
        return complier_share(self.control(x), self.treated(x), self.least)
