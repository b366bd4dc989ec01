"""The state at which a scheme with the exact variance evaluates the diffusion.

A step turns its noise for half of the step. That is right for a mode that a source holds still. In
a mode that oscillates freely, noise that is made from the solution must turn for the whole step.
So B is given the solution as A and F leave it after the first half, in which the one kind of mode
has not moved and the other has turned. Modes that decay are not advanced, since noise replaces
what they lose, and B must see their fluctuations.
"""

from collections.abc import Callable

from .._core.types import Vector
from .._operators.bound_linear import BoundLinear
from .._operators.diffusion import BoundDiffusion
from .._operators.state import State

# From the state at the start of a step, and the drift there.
NoiseState = Callable[[State, Vector], State]


def unmoved(state: State, drift: Vector) -> State:
    """The state itself, whose grid values B then shares with F."""
    return state


def noise_state(A: BoundLinear, B: BoundDiffusion, h: float) -> NoiseState:
    """Y + (h/2)φ₁(hA/2)(AY + F) in the modes that turn and last, and Y in the others."""
    half_turn = None if B.additive else A.half_turn(h)
    if half_turn is None:
        return unmoved
    apply = A.apply

    def turned(state: State, drift: Vector) -> State:
        return State(state.t, state.y + half_turn(apply(state.y) + drift))

    return turned
