"""Values by row, as formulas that any block of rows can evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

_T = TypeVar("_T", covariant=True)


@dataclass(frozen=True, eq=False)
class Formula:
    """A module-level function, and its arguments: parameters, or other formulas.

    It holds no array with a value for each row, so it is small, and is the same for every block.
    """

    function: Callable[..., Any] | None  # None stands for the block itself.
    arguments: tuple[Any, ...] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Formula":
        if any(isinstance(each, ByRow) and each.formula is None for each in arguments):
            raise RuntimeError(f"{function} is given values that only the held rows have")
        return cls(function, tuple(a.formula if isinstance(a, ByRow) else a for a in arguments))

    def evaluate(self, block: Any, known: dict["Formula", Any]) -> Any:
        """`known` keeps what has been evaluated on this block, so that nothing is made twice."""
        if self.function is None:
            return block
        if self not in known:
            values = [
                a.evaluate(block, known) if isinstance(a, Formula) else a for a in self.arguments
            ]
            known[self] = self.function(*values)
        return known[self]


@dataclass(frozen=True, eq=False)
class ByRow(Generic[_T]):
    """Something that each row has, such as a residual. It is never changed once it is made."""

    held: _T  # of the rows in memory
    formula: Formula | None = None  # computes it for the rows that are not in memory


def held_values(arguments: tuple[Any, ...]) -> list[Any]:
    return [each.held if isinstance(each, ByRow) else each for each in arguments]
