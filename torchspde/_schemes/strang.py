"""Strang's splitting of A, the drift and the noise."""

from .._core.types import PerMode, Vector
from .._operators.diffusion import StratonovichCorrection
from .._operators.discretization import Discretization
from .._operators.drift import Sum
from .._operators.spde import SPDE
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations
from .noise_flow import change_along_noise, parts_of_flow


class Strang(Stepper):
    """Order 1 for any commutative B, with as little as a third of Milstein's error.

    A step is e^{Ah/2}, half a step of the drift, the flow of dy/ds = B(y) ΔW for 0 ≤ s ≤ 1, and
    then the first two in reverse, all at the time t + h/2. The drift is Stratonovich's, which for
    an Itô equation is F − ½ Σⱼ ηⱼ B′(B ẽⱼ, ẽⱼ). The flow is one step of Runge–Kutta 4, or four
    steps for coloured or fractional noise that keeps the norm.

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding.
    """

    order = 1.0
    order_without_noise = 2.0
    is_pathwise = True
    noise_age = 0.5
    # It is the Itô equation that needs the correction here, twice a step.
    stratonovich_terms = -2
    _parts = 1

    def __init__(self, tamed: bool = False) -> None:
        super().__init__("exponential", tamed)

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._halfway = self.A.phi(0, h / 2)

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        half = self.h / 2
        t = state.t + half

        y = self._halfway(state.y)
        push = half * self.F(State(t, y))
        y = y + push

        # The stages are not projected, since the Itô correction that they make up for is not.
        u = B.argument(State(t, y))
        y = y + B.project(change_along_noise(B, t, u, dW, self._parts))

        # Taken at its end, this half of the drift undoes the error of the first.
        return self._halfway(y + half * self.F(State(t, y + push)))

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        each = n if pointwise else n * k
        return Evaluations(2 * n, 6 * each, 2 * each, k)

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        diffusion = problem.diffusion
        return size if diffusion.pointwise else diffusion.widths(size, noise_size)[1]

    def bound_to(self, equation: Discretization, h: float) -> Stepper:
        """A bound copy whose drift is Stratonovich's, whichever form the equation has."""
        bound = super().bound_to(equation, h)
        assert isinstance(bound, Strang)
        bound._parts = parts_of_flow(equation)
        F = equation.F
        terms = list(F.terms) if isinstance(F, Sum) else [F]
        own = [term for term in terms if not isinstance(term, StratonovichCorrection)]
        is_stratonovich = len(own) < len(terms) or equation.memory is not None
        if is_stratonovich:
            bound._drift = Sum(own)
        else:
            correction = StratonovichCorrection(equation.B)
            bound._drift = lambda state: F(state) - correction(state)
        return bound
