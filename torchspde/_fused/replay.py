"""Running a tape again, on expressions in place of tensors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import torch

from .expression import TensorExpression, Untraceable
from .operations import CONTRACTIONS, COPIES, ELEMENTWISE, FILLS, VIEWS
from .records import Entry, Layout
from .tracing import Tape

Kind = TypeVar("Kind", bound=TensorExpression)
_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_not"}


class Replay(ABC, Generic[Kind]):
    """The arithmetic of a tape's entries. A subclass keeps the variables, and moves their numbers.

    `transforms` has what stands for the entries that the tape records as a delegate.
    """

    def __init__(self, tape: Tape, transforms: Mapping[str, Callable[..., Kind]]) -> None:
        self.tape = tape
        self._functions: dict[str, Callable[..., Kind]] = {
            **ELEMENTWISE,
            **CONTRACTIONS,
            **transforms,
        }
        self._dtype = tape.arguments[1].dtype
        self._dtypes = [layout.dtype for layout in tape.arguments]

    @abstractmethod
    def operand(self, argument: object) -> object:
        """An entry's argument, with expressions for its tensors. Numbers stay numbers."""

    @abstractmethod
    def expression(self, value: object) -> Kind:
        """An operand as an expression, even if it is a number."""

    @abstractmethod
    def view(self, entry: Entry) -> None:
        """Add the variables that share the memory of the entry's first argument."""

    @abstractmethod
    def copy(self, entry: Entry) -> None:
        """Add the variable in which the entry rearranges its arguments."""

    @abstractmethod
    def store(self, result: Kind, layout: Layout) -> None:
        """Add a variable with the strides that the real tensor had, so the same views exist."""

    @abstractmethod
    def overwrite(self, number: int, result: Kind) -> None:
        """Change a variable in place, so that every view of it sees the change."""

    def run(self) -> None:
        for entry in self.tape.entries:
            self._dtypes += [layout.dtype for layout in entry.results]
            if entry.name in VIEWS:
                self.view(entry)
            elif entry.name in COPIES:
                self.copy(entry)
            elif entry.results:
                (layout,) = entry.results
                self.store(self._computed(entry, layout.dtype), layout)
            else:
                number = entry.arguments[0].number
                self.overwrite(number, self._computed(entry, self._dtypes[number]))

    def _computed(self, entry: Entry, dtype: torch.dtype) -> Kind:
        name = entry.name
        if name in FILLS:
            filling = self.operand(FILLS[name](*entry.arguments))
            return self._cast(self.expression(filling), dtype, name)
        if name in _BITWISE and dtype != torch.bool:
            raise Untraceable("it works on the bits of whole numbers")
        options = {key: self.operand(value) for key, value in entry.options}
        try:
            result = self._functions[name](*map(self.operand, entry.arguments), **options)
        except (TypeError, AttributeError) as error:
            raise Untraceable(f"it calls {entry.operator} in an unusual way") from error
        return self._cast(result, dtype, name)

    def _cast(self, x: Kind, dtype: torch.dtype, name: str) -> Kind:
        """Every number is held in the run's precision, with the value that `dtype` would give."""
        if dtype == torch.bool:
            return x.ne(0) if name in ("_to_copy", "copy", "add", "fill") else x
        if dtype in (torch.int32, torch.int64):
            return x.map("trunc")
        if dtype not in (torch.float32, torch.float64):
            raise Untraceable(f"it computes in {dtype}")
        return x.map("single") if dtype.itemsize < self._dtype.itemsize else x
