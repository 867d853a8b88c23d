from collections.abc import Sequence

from sitr._typing import Array
from sitr.smoothing._columns import Columns
from sitr.smoothing._sum_types import Bins, Hyperprior, SharedPrior, SumLikelihood, SumPosterior
from sitr.smoothing._types import (
    CellMoments,
    LocalLinearFit,
    LocalLinearInputs,
    Problem,
    Profile,
    Request,
)

def instruction_sets() -> list[str]: ...

class Backend:
    def __init__(self, threads: int, instruction_set: str, /) -> None: ...
    def all_finite(self, array: Array, /) -> bool: ...
    def local_linear(self, inputs: LocalLinearInputs, fit: LocalLinearFit, /) -> None: ...
    def window_moments(
        self,
        index: Array,
        columns: Array,
        anchors: Array,
        half_widths: Array,
        degree: int,
        orders: int,
        /,
    ) -> Array: ...
    def profile(self, problem: Problem, request: Request, result: Profile, /) -> None: ...
    def cell_moments(self, problem: Problem, request: Request, moments: CellMoments, /) -> None: ...
    def cell_profile(
        self, problem: Problem, request: Request, lines: Array, result: Profile, /
    ) -> None: ...
    def column_products(self, columns: Sequence[Columns], weights: Array, /) -> Array: ...
    def slope_sums(
        self,
        columns: Sequence[Columns],
        weights: Array,
        mixture: Array,
        slopes: Array,
        sizes: Array,
        /,
    ) -> Array: ...
    def curve_along(self, knots: Array, values: Array, x: Array, direction: Array, /) -> Array: ...
    def knot_moments(
        self, knots: Array, x: Array, direction: Array, columns: Sequence[Columns], /
    ) -> Array: ...
    def bin_rows(self, knots: Array, x: Array, direction: Array, /) -> Array: ...
    def subtract_curves(
        self,
        bins: Sequence[Bins],
        curves: Array,
        average: Array,
        instrument: Array,
        response: Array,
        /,
    ) -> Array: ...
    def knot_sums(
        self, bins: Sequence[Bins], instrument: Array, weights: Array, residual: Array | None, /
    ) -> tuple[Array, Array, Array, Array]: ...
    def curve_products(
        self,
        bins: Sequence[Bins],
        curves: Array,
        widths: Array,
        weights: Sequence[Columns],
        squared: bool,
        start: int,
        /,
    ) -> Array: ...
    def standardise(self, diagonal: Array, beside: Array, curves: Array, /) -> Array: ...
    def propagate(
        self, data: SumLikelihood, prior: SharedPrior, grid: Hyperprior, out: SumPosterior, /
    ) -> None: ...
