from collections.abc import Sequence

from sitr._typing import Array
from sitr.smoothing._rows import Columns
from sitr.smoothing._types import (
    CellMoments,
    LocalLinearFit,
    LocalLinearInputs,
    Problem,
    Profile,
    Request,
)

def instruction_sets() -> list[str]: ...
def all_finite(array: Array, threads: int, instruction_set: str, /) -> bool: ...
def local_linear(
    inputs: LocalLinearInputs, fit: LocalLinearFit, threads: int, instruction_set: str, /
) -> None: ...
def window_moments(
    index: Array,
    columns: Array,
    anchors: Array,
    half_widths: Array,
    degree: int,
    orders: int,
    threads: int,
    instruction_set: str,
    /,
) -> Array: ...
def cell_moments(
    problem: Problem, request: Request, moments: CellMoments, threads: int, instruction_set: str, /
) -> None: ...
def cell_profile(
    problem: Problem,
    request: Request,
    lines: Array,
    result: Profile,
    threads: int,
    instruction_set: str,
    /,
) -> None: ...
def column_products(
    columns: Sequence[Columns], weights: Array, threads: int, instruction_set: str, /
) -> Array: ...
def slope_sums(
    columns: Sequence[Columns],
    weights: Array,
    mixture: Array,
    slopes: Array,
    sizes: Array,
    threads: int,
    instruction_set: str,
    /,
) -> Array: ...
def knot_moments(
    knots: Array,
    x: Array,
    direction: Array,
    columns: Sequence[Columns],
    threads: int,
    instruction_set: str,
    /,
) -> Array: ...
def curve_along(
    knots: Array, values: Array, x: Array, direction: Array, threads: int, instruction_set: str, /
) -> Array: ...

class Workspace:
    def profile(
        self,
        problem: Problem,
        request: Request,
        result: Profile,
        threads: int,
        instruction_set: str,
        /,
    ) -> None: ...
