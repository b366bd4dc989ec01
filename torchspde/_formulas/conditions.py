"""A condition on the solution, written as a formula."""

from collections.abc import Callable
from typing import Annotated, Any

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Scalar, Vector
from .._operators.spde import SPDE
from .functions import COORDINATES, Formulas
from .scope import scope_of
from .tree import TESTS


@stored_as("_Anywhere", "formulas")
class FormulaCondition:
    takes_parts = True

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def __call__(self, t: Any, x: Tensor, u: Tensor) -> Annotated[Tensor, "paths"]:
        (holds,) = self.formulas.evaluated(t, x, u)
        field = u[0] if len(self.formulas.fields) > 1 or self.formulas.splits else u
        return (holds + torch.zeros_like(field) != 0).flatten(-self.formulas.dimensions).any(-1)

    def bound_to(self, space: Space) -> Callable[[Scalar, Vector], Annotated[Tensor, "paths"]]:
        """The condition as a function of the time and the state."""
        return lambda t, y: self(t, space.x, space.unpack(space.values(y, t)))

    def as_text(self) -> str:
        return self.formulas.as_text()


def condition(text: Any, problem: SPDE, label: str = "stop") -> FormulaCondition:
    """A function (t, x, u) that says for each path whether `text` holds at any point.

    Args:
        text: A comparison such as `abs(u) > 1`, in the problem's fields and parameters.
        problem: The equation that it is about.
        label: What errors call it.
    """
    box, scope = problem.basis_box, scope_of(problem)
    fields = scope.fields
    tree = scope.parse(label, text, ["t", *COORDINATES[: box.coordinates]], fields)
    if tree[0] not in TESTS:
        raise InputError(
            f"{label}={text!r} is not a condition on the solution. Give a comparison, such as "
            f"abs({fields[0]}) > 1."
        )
    return FormulaCondition(Formulas([tree], fields, box, scope.tensors(tree), scope.is_complex))
