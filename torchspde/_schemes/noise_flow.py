"""The flow of du/ds = B(u) ΔN for 0 ≤ s ≤ 1, by Runge and Kutta's four stages."""

from .._core.types import LinearMap, Scalar, Vector
from .._operators.diffusion import BoundDiffusion
from .._operators.discretization import Discretization

# The stages take θ⁶/72 off the squared norm of what they turn by the angle θ, and that adds up
# over a run. In so many parts, a step loses a thousand times less.
_PARTS_OF_ROTATION = 4


def parts_of_flow(equation: Discretization) -> int:
    """In how many equal parts a step follows its increment."""
    return _PARTS_OF_ROTATION if equation.has_pathwise_rotation else 1


def _unchanged(change: Vector) -> Vector:
    return change


def change_along_noise(
    B: BoundDiffusion, t: Scalar, u: Vector, dN: Vector, parts: int, theta: LinearMap = _unchanged
) -> Vector:
    """What the flow adds to B's argument `u`. The stages see the share `theta` of each change."""

    def one_part(start: Vector, increment: Vector) -> Vector:
        k1 = B.times(B(t, start), increment)
        k2 = B.times(B(t, start + 0.5 * theta(k1)), increment)
        k3 = B.times(B(t, start + 0.5 * theta(k2)), increment)
        k4 = B.times(B(t, start + theta(k3)), increment)
        return (k1 + 2 * (k2 + k3) + k4) * (1 / 6)

    increment = dN if parts == 1 else dN * (1 / parts)
    change = one_part(u, increment)
    for _ in range(parts - 1):
        change = change + one_part(u + theta(change), increment)
    return change
