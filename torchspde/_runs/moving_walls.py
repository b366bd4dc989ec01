"""Walls whose data change in time."""

from torch import Tensor

from .._bases.space import Space
from .._core.types import Vector
from .._operators.state import State
from .._operators.wall_terms import projected_lift
from .._schemes.base import Stepper


class Moving(Stepper):
    """A bound scheme whose drift loses the lift's change over each step.

    A difference needs no derivative of the data, and is right where they jump. It is not tamed.
    """

    def __init__(self, scheme: Stepper, space: Space) -> None:
        assert space.walls is not None
        self.scheme, self.walls, self.lift = scheme, space.walls, projected_lift(space)
        self.B, self.h, self.bound_integrals = scheme.B, scheme.h, scheme.bound_integrals
        self.rate: Vector | float = 0.0
        drift = scheme.F
        scheme.F = lambda state: drift(state) - self.rate  # type: ignore[method-assign]

    def step(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        try:
            with self.walls.remembering():
                self.rate = (self.lift(state.t + self.h) - self.lift(state.t)) * (1 / self.h)
                return self.scheme.step(state, dW, *integrals)
        finally:
            self.rate = 0.0
