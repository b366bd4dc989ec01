"""The terms of `linear` that have constant coefficients, as the function of a `Symbol`."""

import functools
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from .._core.stored import stored_as
from .._operators.derivatives import AXES
from .evaluation import Evaluation, FormulaValue
from .functions import PickledState, with_values
from .linearity import total
from .parameters import Parameter, beside
from .released import StoredTree, from_stored, to_stored
from .symbols import is_odd
from .tree import (
    Node,
    names_in,
)


@stored_as("Matrix", "variables", "odd", "others", rows="_stored_rows")
class SymbolMatrix:
    """Formulas in `lap`, `dx`, `dy` and `dz` as a `Symbol`'s function. The fields count as 1.

    Attributes:
        variables: The words that it takes as arguments.
        odd: Those in which it has an odd term.
        others: The values of its other names.
    """

    def __init__(self, rows: Sequence[Sequence[Node]], others: Mapping[str, Parameter]) -> None:
        entries = [entry for row in rows for entry in row]
        self.variables = ("lap", *(word for word in AXES if word in names_in(*entries)))
        self.odd = tuple(w for w in AXES if any(is_odd(entry, w) for entry in entries))
        self.others = dict(others)
        self._rows = tuple(map(tuple, rows))
        self._evaluations = [Evaluation(row) for row in rows]

    def __call__(self, *arguments: Tensor) -> list[list[FormulaValue]]:
        return self._entries(arguments[0].dim(), *arguments)

    def for_mode_axes(self, axes: int) -> Callable[..., list[list[FormulaValue]]]:
        """The same function, for arguments that may have an axis of paths before so many."""
        return functools.partial(self._entries, axes)

    def _entries(self, axes: int, *arguments: Tensor) -> list[list[FormulaValue]]:
        values = {name: beside(value, arguments[0], axes) for name, value in self.others.items()}
        values.update(zip(self.variables, arguments, strict=True))
        return [row.by_name(values) for row in self._evaluations]

    def as_text(self) -> str:
        tensors = {name: value for name, value in self.others.items() if isinstance(value, Tensor)}
        return with_values([total(row) for row in self._rows], tensors)

    @property
    def _stored_rows(self) -> tuple[tuple[StoredTree, ...], ...]:
        return tuple(tuple(map(to_stored, row)) for row in self._rows)

    def __getstate__(self) -> PickledState:
        return {"rows": self._stored_rows, "others": self.others}

    def __setstate__(self, state: PickledState) -> None:
        rows = [[from_stored(entry) for entry in row] for row in state["rows"]]
        SymbolMatrix.__init__(self, rows, state["others"])
