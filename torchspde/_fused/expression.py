"""What the operators of a step are written in, whichever way it is compiled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

from .._core.types import Shape

# A step is traced on this many paths, which shows whether it keeps them apart.
PATHS = 2


class Untraceable(Exception):
    """The step does something that the fused loop cannot. The message says what."""


def _binary(
    operation: str, swapped: bool = False, neutral: float | None = None
) -> Callable[[Any, Any], Any]:
    def method(self: "Expression", other: "Expression | float") -> "Expression":
        if isinstance(other, int | float) and other == neutral:
            return self
        return self.apply(operation, *((other, self) if swapped else (self, other)))

    return method


class Expression(ABC):
    """Numbers in a graph, with elementwise arithmetic. Truth values are 0 and 1."""

    __array_ufunc__ = None

    __add__ = __radd__ = _binary("add", neutral=0)
    __mul__ = __rmul__ = _binary("mul", neutral=1)
    __sub__ = _binary("sub", neutral=0)
    __rsub__ = _binary("sub", swapped=True)
    __truediv__ = _binary("div", neutral=1)
    __rtruediv__ = _binary("div", swapped=True)
    __lt__ = _binary("lt")
    __le__ = _binary("le")
    __gt__ = _binary("lt", swapped=True)
    __ge__ = _binary("le", swapped=True)
    eq = _binary("eq")
    ne = _binary("ne")

    @abstractmethod
    def apply(self, operation: str, *operands: "Self | float") -> Self:
        """An elementwise operation in this expression's graph."""

    @abstractmethod
    def number(self, value: float) -> Self:
        """A plain number in this expression's graph."""

    def map(self, operation: str, *others: "Self | float") -> Self:
        """An elementwise operation whose first operand is this."""
        return self.apply(operation, self, *others)

    def where(self, yes: "Self | float", no: "Self | float") -> Self:
        return self.map("where", yes, no)

    def __neg__(self) -> Self:
        return self.map("neg")


class TensorExpression(Expression):
    """An expression that stands for one of PyTorch's tensors, and broadcasts like it."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @abstractmethod
    def as_column(self) -> Self:
        """This with one more axis at the end."""

    @abstractmethod
    def rows(self, axes: Sequence[int]) -> Self:
        """This with the `axes` moved to the end and joined into one."""

    @abstractmethod
    def reduce(self, operation: str) -> Self:
        """The "sum" or "amax" along the last axis."""

    @abstractmethod
    def matmul(self, other: Self) -> Self:
        """(batch, rows, inner) times (batch, inner, columns). The batch axis may be left out."""
