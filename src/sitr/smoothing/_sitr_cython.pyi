from sitr._typing import Array
from sitr.smoothing._types import LocalLinearFit, LocalLinearInputs

def local_linear(inputs: LocalLinearInputs, fit: LocalLinearFit) -> None: ...
def window_moments(
    index: Array, columns: Array, anchors: Array, half_widths: Array, degree: int, orders: int
) -> Array: ...
