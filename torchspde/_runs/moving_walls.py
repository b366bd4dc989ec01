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
    The scheme that it is given is changed to that drift.
    """

    def __init__(self, scheme: Stepper, space: Space) -> None:
        assert space.walls is not None
        self.scheme = scheme
        self.B = scheme.B
        self.h = scheme.h
        self.bound_integrals = scheme.bound_integrals
        self.walls = space.walls
        self.lift = projected_lift(space)
        self.lift_rate: Vector | float = 0.0
        drift = scheme.F
        scheme.F = lambda state: drift(state) - self.lift_rate  # type: ignore[method-assign]

    def step(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        try:
            with self.walls.remembering():
                self.lift_rate = (self.lift(state.t + self.h) - self.lift(state.t)) * (1 / self.h)
                return self.scheme.step(state, dW, *integrals)
        finally:
            self.lift_rate = 0.0
