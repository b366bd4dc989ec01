"""The solver as a layer of a larger model."""

from typing import Any

from torch import nn

from .._core.isolation import isolated
from .._core.types import Number, UserFunction
from .._operators.initial import Initial
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs.scheme_choice import scheme_or_default
from .._schemes.base import Stepper
from .solve import solve


class Solver(nn.Module):
    """`solve` with fixed options. The problem's parameters are this module's.

    Every call draws the same noise, unless it is given `seed="fresh"` or a seed of its own.

    Args:
        problem: the equation.
        scheme: how to step it. The default is chosen once, as in `ts.solve`.
        **options: any options of `solve`.
    """

    def __init__(self, problem: SPDE, scheme: Stepper | None = None, **options: object) -> None:
        super().__init__()
        self.scheme = scheme_or_default(scheme, problem)
        self.problem = problem
        self.options = options

    @isolated
    def forward(
        self, initial: Initial | Number | UserFunction | None = None, **options: object
    ) -> Solution:
        """Solves the problem.

        Args:
            initial: replaces the problem's initial value.
            **options: options of `solve` to add or change.
        """
        chosen: dict[str, Any] = {"initial": initial, **self.options, **options}
        return solve(self.problem, self.scheme, **chosen)
