"""What all schemes share."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import ClassVar, Literal

import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.types import LinearMap, PerMode, Scalar, Vector
from .._noise.integrals import CONVOLUTION, ITERATED, Packed, StepIntegrals, check_needs
from .._operators.bound_linear import BoundLinear
from .._operators.diffusion import BoundDiffusion
from .._operators.discretization import Discretization
from .._operators.noise_memory import least_order
from .._operators.spde import SPDE
from .._operators.state import State
from . import convolution, requirements
from .cost import Evaluations
from .memory_gain import memory_gain

Propagator = Literal["exponential", "implicit"]
# Reading one takes as long as a small step.
_signature = functools.lru_cache(maxsize=64)(inspect.signature)


class Stepper:
    """A one-step scheme. A subclass sets `order` and writes `step` and `evaluations`.

    During a run these attributes are set, and `prepare` may add more:

    - `h`, `sqrt_h`: the step size and its root
    - `F(state)`: the projected drift; `B`: the diffusion (see docs/how-to/own-scheme.md)
    - `A`: the linear part, whose `phi(k, h)` gives the map φₖ(hA), for use in `prepare`
    - `propagate(y)`: e^{Ah} y, or (I − hA)⁻¹ y with `propagator="implicit"`

    A subclass that lists "time_integrals", "iterated_integrals" or "convolution" in the tuple
    `needs_integrals` gets each as a further argument of `step`. Only one that sets `is_pathwise`
    may solve an equation in which coloured or fractional noise multiplies the solution.

    Args:
        propagator: "exponential" applies e^{Ah} after each step, and "implicit" applies (I − hA)⁻¹.
        tamed: divides the drift by 1 + h‖F‖, which keeps a superlinear drift from exploding. On a
            domain of more than unit volume, ‖F‖ is the root mean square.
    """

    # The strong order in time at fixed N and K.
    order: ClassVar[float] = 0.5
    # The order without noise, where that is higher than both 1 and `order`.
    order_without_noise: ClassVar[float] = 1.0
    # Whether `step` takes B ΔW to be b·ΔW, point by point.
    needs_pointwise: ClassVar[bool] = False
    needs_integrals: tuple[str, ...] = ()
    # Whether `step` follows B along the increment by ordinary calculus, as Heun's method does.
    is_pathwise: ClassVar[bool] = False
    # The share of a step for which A acts on that step's noise. Error estimates model it.
    noise_age: ClassVar[float] = 1.0
    # How many more times a step evaluates the Itô correction in a Stratonovich equation.
    stratonovich_terms: ClassVar[int] = 1
    # Whether the `step` of this very class is right for a sum of terms without derivatives.
    _sums_terms: ClassVar[bool] = False
    # Whether a state of grid values saves transforms. Each function of A then costs two.
    _gains_from_grid: ClassVar[bool] = True
    # Whether it takes the values on a lattice, and keeps them inside a problem's bounds.
    _keeps_bounds: ClassVar[bool] = False
    # Whether the rule chose it, so that nobody has asked for its order.
    _is_default: bool = False

    h: Scalar
    sqrt_h: Scalar
    A: BoundLinear
    B: BoundDiffusion
    bound_integrals: StepIntegrals
    propagate: LinearMap
    multiplier: Callable[[PerMode], LinearMap]
    _drift: Callable[[State], Vector]
    _taming: Scalar
    # What `A.spread` is for white noise, for the noise at hand.
    _spread: Callable[[float], LinearMap]

    def __init__(self, propagator: Propagator = "exponential", tamed: bool = False) -> None:
        validate.choice("propagator", propagator, ("exponential", "implicit"))
        self.propagator: Propagator = propagator
        self.tamed = requirements.check_flag("tamed", tamed)

    def step(self, state: State, dW: Vector) -> Vector:
        """The next `y`.

        Args:
            state: the time and the solution at the start of the step.
            dW: the step's noise, in the form that `B.times` takes.
        """
        raise NotImplementedError

    def evaluations(self, n: int, k: int, pointwise: bool) -> Evaluations:
        """The cost of one step, without the normals of further integrals. Euler's by default.

        Args:
            n: the number of modes.
            k: the number of noise modes.
            pointwise: whether the diffusion acts point by point.
        """
        return Evaluations(n, n if pointwise else n * k, 0, k)

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        """Compute factors once. `self.multiplier(factor)` makes a map from one factor per mode.

        Args:
            eigenvalues: those of A, one for each mode. They are complex if A couples modes.
            h: the size of a step.
        """

    def F(self, state: State) -> Vector:
        """The projected drift, tamed if the scheme is.

        Args:
            state: where to evaluate it.
        """
        drift = self._drift(state)
        if not self.tamed:
            return drift
        return drift / (1 + self._taming * torch.linalg.vector_norm(drift, dim=-1, keepdim=True))

    def order_on(self, problem: SPDE) -> float:
        """The strong order in time at fixed N and K, if the noise commutes or need not.

        Args:
            problem: the equation, whose noise may be additive or absent.
        """
        order = self.order
        if problem.diffusion.is_zero:
            order = max(order, self.order_without_noise)
        elif problem.diffusion.additive:
            order = max(order, 1.0)
        if problem._memory is not None:
            order = min(order, least_order(problem))
        if problem.domain.has_moving_walls:
            # Their rate of change is held still over a step.
            order = min(order, 2.0)
        order = min(order, problem._order_of_jumps())
        # Taming changes the drift by O(h).
        return min(order, 1.0) if self.tamed else order

    def __repr__(self) -> str:
        cls: type = type(self)
        defaults = _signature(cls).parameters
        options = [
            f"{name}={getattr(self, name)!r}"
            for name, parameter in defaults.items()
            if getattr(self, name, parameter.default) != parameter.default
        ]
        return f"{type(self).__name__}({', '.join(options)})"

    def _check(self, problem: SPDE) -> None:
        """Refuse a problem that this scheme cannot solve."""
        if problem.bounds is not None and not self._keeps_bounds:
            raise InputError(
                f"{self!r} cannot keep the solution inside its bounds. Leave the scheme out, which "
                "gives BoundedSplitting, or leave bounds out."
            )
        if self.needs_pointwise and not problem.diffusion.pointwise:
            self._check_sum_of_terms(problem)
        check_needs(type(self).__name__, self.needs_integrals)
        requirements.require_for_memory(repr(self), self.is_pathwise, self.needs_integrals, problem)
        self._check_arguments()
        if CONVOLUTION in self.needs_integrals:
            requirements.require_for_exact_convolution(problem.diffusion)

    def _check_sum_of_terms(self, problem: SPDE) -> None:
        """Refuse a B that is more than b·dW, unless it has no derivatives and `step` allows it."""
        name = type(self).__name__
        requirements.require_values_alone(name, self.order, problem.diffusion)
        # A subclass with a step of its own may write b * dW, whatever its base class does.
        if not vars(self._author_of_step()).get("_sums_terms") or "step" in vars(self):
            raise InputError(
                f"{name} needs a pointwise diffusion, in which each field has one factor times "
                "its own noise. This problem has mixed noises, so B ΔW is a sum of terms and not "
                "b * dW. Use DFMM or CDFM, or write the step with B.times and "
                "B.column_differences, and leave needs_pointwise out."
            )

    def _author_of_step(self) -> type:
        """The class that defines this scheme's `step`."""
        return next(cls for cls in type(self).__mro__ if "step" in vars(cls))

    def _check_arguments(self) -> None:
        """Refuse a `step` that does not take an argument for each integral that it needs."""
        is_ours = type(self).__module__.startswith("torchspde.") and "step" not in vars(self)
        if is_ours and self.needs_integrals == type(self).needs_integrals:
            return
        given = ("state", "dW", *self.needs_integrals)
        signature = inspect.signature(self.step)
        try:
            signature.bind(*given)
        except TypeError:
            raise InputError(
                f"{type(self).__name__}.step takes ({', '.join(signature.parameters)}), and with "
                f"needs_integrals={self.needs_integrals!r} it gets ({', '.join(given)}). Give it "
                "one argument after dW for each name in needs_integrals."
            ) from None

    def step_width(self, problem: SPDE, size: int, noise_size: int) -> int:
        """Numbers per path in the largest tensor of a step."""
        return problem.diffusion.widths(size, noise_size)[0]

    def bound_to(self, equation: Discretization, h: float) -> "Stepper":
        """A copy of this scheme that is ready to take steps of size `h` in `equation`."""
        space = equation.space
        A = equation.A
        bound = copy.copy(self)
        bound.A = A
        bound.B = self._form_of(equation.B)
        bound._drift = equation.F
        bound.multiplier = A.multiplier
        bound._spread = functools.partial(A.spread, additive=bound.B.additive)
        if equation.memory is not None:
            law = equation.memory.of_fields
            bound._spread = functools.partial(memory_gain, A, law, space, additive=bound.B.additive)
        bound.propagate = A.phi(0, h) if self.propagator == "exponential" else A.resolvent(h)
        # As tensors, these let one compiled step serve every step size.
        bound.h = space.place(h)
        bound.sqrt_h = space.place(h**0.5)
        bound._taming = space.place(h / max(space.domain.volume, 1.0) ** 0.5)

        needs = self.needs_integrals
        response = convolution.response(equation) if CONVOLUTION in needs else None
        bound.bound_integrals = StepIntegrals(needs, equation.noise.size, h, response)
        bound.prepare(A.eigenvalues, h)
        return bound

    def _noise_argument(self, increments: Vector) -> Vector:
        """The increments in the form that `step` takes."""
        return self.B.noise(increments)

    def _form_of(self, B: BoundDiffusion) -> BoundDiffusion:
        """The form of the diffusion that `step` is written for."""
        if not self._author_of_step().__module__.startswith("torchspde."):
            # A user's step may tame or clip b, which is not the same on coefficients.
            return B.as_written()
        if self.needs_pointwise:
            return B.unprojected() or B
        return B


def needs_commuting(scheme: Stepper) -> bool:
    """Whether noise that does not commute lowers the scheme's order."""
    return scheme.order > 0.5 and ITERATED not in scheme.needs_integrals


def noise_arguments(scheme: Stepper, packed: Packed) -> list[Tensor]:
    """What a bound scheme's `step` takes after the state, for one step or a chunk of them."""
    integrals = scheme.bound_integrals
    parts = zip(("increments", *integrals.needs), integrals.unpacked(packed), strict=True)
    return [part if name == ITERATED else scheme._noise_argument(part) for name, part in parts]


def trial_arguments(scheme: Stepper, increments: Vector) -> list[Tensor]:
    """What a bound scheme's `step` takes for these increments, with 0 for all other normals."""
    integrals = scheme.bound_integrals
    drawn = torch.nn.functional.pad(increments, (0, integrals.drawn_size - integrals.size))
    return noise_arguments(scheme, integrals.of(drawn))


def check_scheme(scheme: object, problem: object) -> Stepper:
    """`scheme`, if it is one and can solve `problem`."""
    if not isinstance(problem, SPDE):
        raise InputError(f"problem={problem!r} is not valid: give a ts.SPDE.")
    if not isinstance(scheme, Stepper):
        raise InputError(f"scheme={scheme!r} is not valid: give an instance, such as ts.CDFM().")
    scheme._check(problem)
    return scheme
