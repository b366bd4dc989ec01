"""What one step of any scheme does to each mode of dX = (AX + f) dt + B dW, found by trying it.

A is diagonal and B is a constant, so the step is linear in the state, in the noise and in the
force f that each of its stages gets as the drift. It also keeps the modes apart, so one trial for
each of those inputs gives its factor in all modes at once.
"""

import math
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._core.types import Coeffs, Increments
from .._operators.discretization import Discretization
from .._operators.state import State
from .base import Stepper, noise_arguments

_ROUNDING = 1e-9
# Of each noise mode's Brownian motions, additive noise feels its own and that of the time integral
# or the convolution. The others make Lévy areas.
_MOTIONS_FELT = 2

# The states at which a step evaluates the drift, in order, and then the state that it returns.
Outputs = Annotated[Tensor, "stages+1 paths size"]


class LinearStep(NamedTuple):
    """The factor of each input on each of a step's `Outputs`.

    Attributes:
        of_state: That of the state at the step's start.
        of_noise: That of each independent standard normal that drives a mode.
        of_force: That of the drift's value at each stage.
    """

    of_state: Outputs
    of_noise: Annotated[Tensor, "normals stages+1 paths size"]
    of_force: Annotated[Tensor, "stages stages+1 paths size"]


class _TrialSteps:
    """Steps of a scheme in which given forces take the place of the drift."""

    def __init__(self, scheme: Stepper, equation: Discretization, h: float) -> None:
        self._scheme = scheme.bound_to(equation, h)
        self._scheme.tamed = False
        self._space = equation.space
        self._noise_size = equation.noise.size
        self._noise_modes = math.prod(equation.noise.modes)
        self.ones = self._space.place(1.0).expand(self._space.paths.count, self._space.size)

    def normals(self) -> list[Increments]:
        """For each family of Brownian motions, increments of √h in it and 0 in all others."""
        drawn = self._scheme.bound_integrals.drawn_size
        felt = min(drawn, _MOTIONS_FELT * self._noise_size)
        families = self._space.place(torch.arange(drawn) // self._noise_modes)
        numbers = range(felt // self._noise_modes)
        return [torch.where(families == n, self._scheme.sqrt_h, 0.0) for n in numbers]

    def outputs(self, y: Coeffs, drawn: Increments, forces: dict[int, Coeffs]) -> Outputs:
        """Those of a step from `y`, in which the stages with these numbers get these `forces`."""
        scheme = self._scheme
        stages: list[Coeffs] = []

        def drift(state: State) -> Coeffs:
            force = forces.get(len(stages), 0 * self.ones)
            stages.append(state.y)
            return force

        scheme._drift = drift
        packed = scheme.bound_integrals.of(drawn.expand(len(y), -1))
        end = scheme.step(State(self._space.place(0.0), y), *noise_arguments(scheme, packed))
        return torch.stack([*stages, end])


def linear_step(scheme: Stepper, equation: Discretization, h: float) -> LinearStep | None:
    """The factors of a step of length `h`, or None if it is not linear in each mode by itself.

    The state of `equation` is its coefficients.
    """
    steps = _TrialSteps(scheme, equation, h)
    ones = steps.ones
    normals = steps.normals()
    quiet = torch.zeros_like(normals[0])

    of_state = steps.outputs(ones, quiet, {})
    stages = range(len(of_state) - 1)
    of_noise = [steps.outputs(0 * ones, normal, {}) for normal in normals]
    of_force = [steps.outputs(0 * ones, quiet, {stage: ones}) for stage in stages]

    # One more trial has all inputs at once, in sizes that differ from mode to mode.
    sizes = 2 + equation.space.place(torch.arange(ones.shape[-1])).cos() * ones
    found = steps.outputs(sizes, -3 * normals[0], dict.fromkeys(stages, sizes / h))
    if not stages or any(each.shape != found.shape for each in [of_state, *of_noise, *of_force]):
        return None
    terms = torch.stack([sizes * of_state, -3 * of_noise[0], *(sizes / h * f for f in of_force)])
    if (found - terms.sum(0)).abs().max() > _ROUNDING * terms.abs().max():
        return None
    return LinearStep(of_state, torch.stack(of_noise), torch.stack(of_force))
