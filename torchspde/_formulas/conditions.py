"""A condition on the solution, written as a formula."""

from collections.abc import Callable
from typing import Annotated, cast

import torch
from torch import Tensor

from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core.complex_pairs import Real
from .._core.errors import InputError
from .._core.stored import stored_as
from .._core.types import Scalar, Vector
from .._operators import derivatives
from .._operators.facts import Facts
from .._operators.inputs import Inputs
from .._operators.pointwise import coordinates_for
from .._operators.spde import SPDE
from . import grammar
from .functions import Coordinates, Formulas
from .scope import scope_of
from .tree import TESTS, Apply

PathFlags = Annotated[Tensor, "paths"]


@stored_as("_Anywhere", "formulas")
class FormulaCondition:
    """Says for each path whether a formula holds at any point."""

    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    @property
    def facts(self) -> Facts:
        return self.formulas.facts

    def __call__(self, t: Scalar, x: Coordinates, u: Tensor) -> PathFlags:
        """For a formula that needs only the values `u`, with complex fields as their parts."""
        return self._anywhere(t, x, u)

    def _anywhere(self, t: Scalar, x: Coordinates, u: Tensor, *others: Tensor) -> PathFlags:
        formulas = self.formulas
        (holds,) = formulas.evaluated(t, x, u, *others)
        one_field = u[0] if len(formulas.fields) > 1 or formulas.is_complex else u
        at_each_point = torch.zeros_like(one_field).add(cast(Real, holds)) != 0
        return at_each_point.flatten(-formulas.dimensions).any(-1)

    def bound_to(self, space: Space) -> Callable[[Scalar, Vector], PathFlags]:
        """The condition as a function of the time and the state."""
        listed = [derivatives.parse(text) for text in self.formulas.derivatives]
        inputs = Inputs(self.formulas, listed, space)
        own = FormulaCondition(self.formulas._projected_on(space, "stop", Cofactor.PRODUCT))
        x = coordinates_for(self.formulas, space)
        return lambda t, y: own._anywhere(t, x, *[space.unpack(u) for u in inputs(t, y)])

    def as_text(self) -> str:
        return self.formulas.as_text()


def condition(text: object, problem: SPDE, label: str = "stop") -> FormulaCondition:
    """The condition that `text` holds at any point.

    Args:
        text: A comparison such as `abs(u) > 1`, in the problem's fields and parameters.
        problem: The equation that it is about.
        label: What errors call it.
    """
    scope = scope_of(problem)
    domain = problem.domain
    tree = scope.parse(label, text, grammar.of_solution(domain, scope.fields))
    if not (isinstance(tree, Apply) and tree.function in TESTS):
        raise InputError(
            f"{label}={text!r} is not a condition on the solution. Give a comparison, such as "
            f"abs({scope.fields[0]}) > 1."
        )
    return FormulaCondition(scope.formulas(label, [tree], domain))
