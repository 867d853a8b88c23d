"""The choices that a fit is made under."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sitr._typing import Array

IndexFunction = Callable[[Array], Any]


@dataclass(frozen=True)
class Settings:
    method: str = "efficient"
    regularize: bool = True
    bandwidth: float | None = None  # None: by cross-validation
    degree: int = 2  # of the kernel
    anchor: int | None = None
    learner: Any = None  # a scikit-learn regressor for the baseline; None: the built-in one
    fixed_baseline: bool = False  # f* is the trial's known baseline, or else 0
    g_star: IndexFunction | None = None
    h_star: IndexFunction | None = None
    u_star: IndexFunction | None = None
    to_link: Array = field(default_factory=lambda: np.eye(1))  # takes curves to the user's g_1..g_K
    seed: int = 0
    one_index: bool = True  # whether the effect is reported as a single index, or as a sum of terms
    literal: bool = False  # whether the final equation is exactly the paper's

    @property
    def is_prescribed(self) -> bool:
        """Whether the user has chosen a method or a bandwidth, so that no sums are fitted."""
        return self.method != "efficient" or self.bandwidth is not None

    @property
    def penalised(self) -> bool:
        """Whether the final equation selects covariates itself."""
        return self.regularize and self.method == "efficient"
