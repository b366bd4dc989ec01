"""The stochastic convolution ∫ e^{λ(h − s)} dβ(s) of each noise mode (Jentzen and Kloeden)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._bases import series
from .._core.errors import InputError
from .._core.types import PerMode
from .._noise.integrals import Response
from .._operators.bound_linear import phi, phi_of_order
from .._operators.discretization import Discretization
from .._operators.spde import SPDE
from .._operators.state import State

_INSTEAD = "Use exact_variance=True in its place, or WagnerPlaten if the noise is smooth."


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}={value!r} is not valid: give True or False.")
    return value


def kind_of(problem: SPDE) -> str:
    """The diffusion, for a message."""
    diffusion = problem.diffusion
    if diffusion.pointwise or diffusion.takes_coefficients:
        return f"a {type(diffusion).__name__}"
    return "a diffusion with derivatives" if diffusion.differentiates else "mixed noises"


def check_variance(problem: SPDE, scheme: Any) -> None:
    if scheme.exact_variance and not problem.diffusion.additive:
        raise InputError(
            "exact_variance=True needs an AdditiveDiffusion, and this problem has "
            f"{kind_of(problem)} that may depend on u. Use {type(scheme).__name__}() or CDFM."
        )


def require_additive(problem: SPDE) -> None:
    diffusion = problem.diffusion
    if not (diffusion.additive and diffusion.pointwise):
        fix = "Use exact_variance=True." if diffusion.additive else "Leave exact_convolution out."
        raise InputError(
            "The exact convolution needs an additive noise σ dW, and this problem has "
            f"{kind_of(problem)}. {fix}"
        )
    if not diffusion.constant_in_time:
        raise InputError(f"The exact convolution needs a diffusion without t. {_INSTEAD}")


def _weights(rates: PerMode, h: float) -> Response:
    """The spread is ±√(φ₁(2z) − φ₁(z)²), with the sign of z, in a form that does not cancel."""
    z = rates * h
    small = z.abs() < 1
    near, far = torch.where(small, z, 0.0), torch.where(small, 1.0, z)
    close = near * (phi(near) * (phi_of_order(2, near) / 2 - phi_of_order(3, near))).sqrt()
    direct = far.sign() * (phi(2 * far) - phi(far) ** 2).sqrt()
    return Response(z.exp(), phi(z), torch.where(small, close, direct))


@torch.no_grad()
def _drives_own_modes(equation: Discretization, rates: PerMode) -> bool:
    """Whether a function of A may act on the noise's modes before B, as well as after it."""
    space, B = equation.space, equation.B
    state = State(space.place(0.0), space.place(torch.zeros(1, space.size)))

    def kick(increments: Tensor) -> Tensor:
        return space.decode(B.kick(state, B.noise(space.place(increments))))

    increments = 2 + space.place(torch.arange(rates.shape[-1])).square().cos()[None]
    before = kick(rates.asinh() * increments)
    after = space.place(equation.A.eigenvalues.asinh()) * kick(increments)
    scale = after.norm() + kick(increments).norm()
    return bool((before - after).norm() <= 1e3 * torch.finfo(after.dtype).eps * scale)


def response(equation: Discretization) -> Callable[[float], Response]:
    """As a function of the step size."""
    A, space, noise = equation.A, equation.space, equation.noise
    if not A.is_diagonal:
        raise InputError(
            "The exact convolution needs a linear part that keeps the modes and fields apart, "
            f"and turns none. {_INSTEAD}"
        )
    by_field = A.eigenvalues.unflatten(-1, (space.fields, *space.modes))
    rates = series.resize(by_field, noise.modes).flatten(-1 - len(noise.modes))
    rates = rates.tile(math.ceil(noise.size / rates.shape[-1]))[..., : noise.size]
    if space.place.device.type != "meta" and not _drives_own_modes(equation, rates):
        raise InputError(
            "The exact convolution needs each noise mode to drive its own mode of the solution. "
            "This noise drives several, as it does with a σ(x), another basis, correlated fields, "
            f"or more noise modes than modes under collocation. {_INSTEAD}"
        )
    return functools.partial(_weights, rates)
