"""Cox and Matthews' exponential Runge–Kutta scheme, with Euler's noise."""

import torch

from .._core.types import LinearMap, PerMode, Vector
from .._noise.integrals import CONVOLUTION
from .._operators.dense_linear import DenseLinear
from .._operators.discretization import Discretization
from .._operators.state import State
from .base import Stepper
from .cost import Evaluations
from .noise_state import NoiseState, noise_state, unmoved
from .requirements import check_flag


def _halved(y: Vector) -> Vector:
    return 0.5 * y


class ETDRK4(Stepper):
    """Order 4 in the drift, for small or additive noise, at 4N evaluations of F a step.

    Y ← e^{Ah} Y + h(φ₁ − 3φ₂ + 4φ₃) F + h(2φ₂ − 4φ₃)(F(a) + F(b)) + h(4φ₃ − φ₂) F(c)
        + e^{Ah/2} P_N B ΔW

    The φₖ are functions of hA. The stages are Cox and Matthews', with the last term added to c
    and half of it to a and b. The noise's own error has order 1 if it is additive, and else ½.

    Args:
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding, and
            lowers the order to 1.
        exact_variance: in place of the last e^{Ah/2}, each mode gets the variance of the
            stochastic convolution, so that those with abs(λ)h > 1 keep their noise. That is
            approximate if A does more than damp and turn each mode.
        exact_convolution: for additive noise. The last term becomes ∫e^{A(h − s)} P_N B dW itself.
    """

    order_without_noise = 4.0
    noise_age = 0.5
    stratonovich_terms = 4
    _inside: float
    _starts_inside: bool

    def __init__(
        self, tamed: bool = False, exact_variance: bool = False, exact_convolution: bool = False
    ) -> None:
        super().__init__("exponential", tamed)
        self.exact_variance = check_flag("exact_variance", exact_variance)
        self.exact_convolution = check_flag("exact_convolution", exact_convolution)
        self.needs_integrals = (CONVOLUTION,) if exact_convolution else ()

    def bound_to(self, equation: Discretization, h: float) -> Stepper:
        """A bound copy whose first and last stages are inside the step, by a rounding error.

        A term that switches between two steps is then seen from the right side by both.
        """
        bound = super().bound_to(equation, h)
        assert isinstance(bound, ETDRK4)
        space = equation.space
        bound._inside = 4 * torch.finfo(space.place.dtype).eps
        # The state is taken against the walls' data as they were before any jump.
        bound._starts_inside = space.walls is None or not space.walls.moves
        if equation.memory is not None and self.exact_variance:
            # The stages take such noise for a steady source.
            bound._convolve_midway = equation.A.combination(h / 2, {1: 0.5})
        return bound

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        A = self.A
        self._halfway = A.phi(0, h / 2)
        self._integrate = A.combination(h / 2, {1: h / 2})
        self._first = A.combination(h, {1: h, 2: -3 * h, 3: 4 * h})
        self._middle = A.combination(h, {2: 2 * h, 3: -4 * h})
        self._last = A.combination(h, {2: -h, 3: 4 * h})
        self._convolve = self._halfway
        self._noise_state: NoiseState = unmoved
        if self.exact_variance:
            self._convolve = self._spread(h)
            self._noise_state = noise_state(A, self.B, h)
        self._noise_midway: LinearMap = _halved
        if A.is_diagonal and (self.exact_variance or self.exact_convolution):
            # Midway, stiff modes already have their whole variance, and a nonlinear drift feels it.
            self._noise_midway = self.multiplier((1 + (eigenvalues * h).exp()) ** -0.5)
        # A dense A has no such factor on the step's noise, but a gain of its own for B ΔW.
        self._convolve_midway: LinearMap | None = None
        if isinstance(A, DenseLinear) and self.exact_variance and not self.B.is_zero:
            self._convolve_midway = A.spread_midway(h)

    def step(self, state: State, dW: Vector, convolution: Vector | None = None) -> Vector:
        """The next `y`.

        Args:
            state: the time and the solution at the start of the step.
            dW: the step's noise.
            convolution: the same noise as A has carried it, if that is to be exact.
        """
        B = self.B
        h = self.h
        midway = state.t + h / 2
        end = state.t + h
        margin = self._inside * end
        if self._starts_inside:
            state = State(state.t + margin, state.y)

        f = self.F(state)
        b = B(midway, B.argument(self._noise_state(state, f)))
        kick = B.project(B.times(b, dW if convolution is None else convolution))
        noise = self._convolve(kick) if convolution is None else kick
        if self._convolve_midway is None:
            early = self._noise_midway(noise)
        else:
            early = self._convolve_midway(kick)
        free = self._halfway(state.y)

        a = free + self._integrate(f)
        fa = self.F(State(midway, a + early))
        fb = self.F(State(midway, free + self._integrate(fa) + early))
        fc = self.F(State(end - margin, self._halfway(a) + self._integrate(2 * fb - f) + noise))
        return self._halfway(free) + self._first(f) + self._middle(fa + fb) + self._last(fc) + noise

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        return Evaluations(4 * n, n if pointwise else n * k, 0, k)
