"""The solver as a layer of a larger model."""

from typing import Any

from torch import nn

from .._core.isolation import isolated
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._schemes.base import Stepper, check_scheme
from .solve import solve


class Solver(nn.Module):
    """`solve` with fixed options. The problem's parameters are this module's.

    Every call draws the same noise, unless it is given `seed="fresh"` or a seed of its own.

    Args:
        problem: the equation.
        scheme: how to step it.
        **options: any options of `solve`.
    """

    def __init__(self, problem: SPDE, scheme: Stepper, **options: Any) -> None:
        super().__init__()
        self.scheme = check_scheme(scheme, problem)
        self.problem, self.options = problem, options

    @isolated
    def forward(self, initial: Any = None, **options: Any) -> Solution:
        """Solves the problem.

        Args:
            initial: replaces the problem's initial value.
            **options: further or changed options of `solve`.
        """
        return solve(self.problem, self.scheme, **{"initial": initial, **self.options, **options})
