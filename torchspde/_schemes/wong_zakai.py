"""An exponential scheme that follows the noise as a path, for coloured and fractional noise."""

from .._core.errors import InputError
from .._core.types import LinearMap, PerMode, Scalar, Vector
from .._operators.discretization import Discretization
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations
from .memory_gain import stage_weight
from .noise_flow import change_along_noise, parts_of_flow
from .noise_state import noise_state


class WongZakai(Stepper):
    """Order 1 for a noise with a `correlation_time` or a `hurst` that multiplies the solution.

    Y ← e^{Ah} Y + hφ₁(hA) P_N F + G P_N (k₁ + 2k₂ + 2k₃ + k₄)/6

    k₁ = B(Y) ΔN,  k₂ = B(Y + ½θk₁) ΔN,  k₃ = B(Y + ½θk₂) ΔN,  k₄ = B(Y + θk₃) ΔN

    These are Runge and Kutta's stages along the noise N, which is taken to be linear within a step.
    G gives each mode its stationary variance, and θ gives a product its mean where steps are long.
    Both tend to 1 with h. A noise that keeps the norm is followed in four such parts.

    Below a Hurst index H of ½, the order is 2H. If the noise does not commute, it is 2H − ½ for
    any H below ¾.

    Where A turns or couples the modes, the step is amended as that of `ExponentialMilstein` is.

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    exact_variance = True
    is_pathwise = True
    stratonovich_terms = 0
    _gains_from_grid = False
    _theta: LinearMap
    _parts: int

    def __init__(self, tamed: bool = False) -> None:
        super().__init__("exponential", tamed)

    def bound_to(self, equation: Discretization, h: float) -> Stepper:
        """A bound copy, with the θ of this equation's noise."""
        bound = super().bound_to(equation, h)
        assert isinstance(bound, WongZakai) and equation.memory is not None
        of_fields = equation.memory.of_fields
        bound._theta = stage_weight(equation.A, of_fields, equation.noise, equation.space, h)
        bound._parts = parts_of_flow(equation)
        return bound

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._integrate = self.A.combination(h, {1: h})
        self._convolve = self._spread(h)
        self._noise_state = noise_state(self.A, self.B, h)
        self._ramp = None if self.A.is_diagonal else self.A.combination(h, {2: h})

    def step(self, state: State, dW: Vector) -> Vector:
        f = self.F(state)
        u = self.B.argument(self._noise_state(state, f))
        noise = self.B.project(self._along_noise(state.t + self.h / 2, u, dW))
        y = self.propagate(state.y) + self._integrate(f) + self._convolve(noise)
        if self._ramp is None:
            return y
        return y + self._ramp(self.F(State(state.t + self.h, y)) - f)

    def _along_noise(self, t: Scalar, u: Vector, dN: Vector) -> Vector:
        """(k₁ + 2k₂ + 2k₃ + k₄)/6."""
        B = self.B
        if B.additive:
            return B.times(B(t, u), dN)
        return change_along_noise(B, t, u, dN, self._parts, self._theta)

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(n, 4 * n if pointwise else 4 * n * k, 0, k)

    def _check(self, problem: SPDE) -> None:
        if problem._memory is None:
            raise InputError(
                "WongZakai needs a noise with a correlation_time or a hurst, and this one is white "
                "in time. Leave the scheme out, or use ExponentialMilstein or Strang."
            )
        super()._check(problem)
