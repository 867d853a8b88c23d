"""Names for the array types that pass between layers."""

from typing import Any

from numpy.typing import NDArray

# Shapes and element types are stated where each array is defined.
Array = NDArray[Any]
