"""The stochastic convolution ∫ e^{λ(h − s)} dβ(s) of each noise mode (Jentzen and Kloeden)."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._bases import series
from .._core.errors import InputError
from .._core.types import PerMode
from .._noise.integrals import Response
from .._operators.bound_linear import phi, phi_of_order
from .._operators.discretization import Discretization
from .._operators.state import State
from .requirements import OTHER_THAN_CONVOLUTION


def _weights(rates: PerMode, h: float) -> Response:
    """How modes with these rates respond over a step.

    With z = λh, the spread is ±√(φ₁(2z) − φ₁(z)²), with the sign of z. For small z that
    difference would cancel, so it takes another form there.
    """
    z = rates * h
    small = z.abs() < 1
    near = torch.where(small, z, 0.0)
    far = torch.where(small, 1.0, z)
    close = near * (phi(near) * (phi_of_order(2, near) / 2 - phi_of_order(3, near))).sqrt()
    direct = far.sign() * (phi(2 * far) - phi(far) ** 2).sqrt()
    return Response(z.exp(), phi(z), torch.where(small, close, direct))


@torch.no_grad()
def _drives_own_modes(equation: Discretization, rates: PerMode) -> bool:
    """Whether a function of A may act on the noise's modes before B, as well as after it."""
    space = equation.space
    B = equation.B
    state = State(space.place(0.0), space.place(torch.zeros(1, space.size)))

    def kick(increments: Tensor) -> Tensor:
        return space.decode(B.kick(state, B.noise(space.place(increments))))

    increments = 2 + space.place(torch.arange(rates.shape[-1])).square().cos()[None]
    # Any function that tells the rates apart will do, and this one keeps them alike in size.
    before = kick(rates.asinh() * increments)
    after = space.place(equation.A.eigenvalues.asinh()) * kick(increments)
    scale = after.norm() + kick(increments).norm()
    return bool((before - after).norm() <= 1e3 * torch.finfo(after.dtype).eps * scale)


def response(equation: Discretization) -> Callable[[float], Response]:
    """How each noise mode's own mode of the solution responds, as a function of the step size."""
    A = equation.A
    space = equation.space
    noise = equation.noise
    if not A.is_diagonal:
        raise InputError(
            "The exact convolution needs a linear part that keeps the modes and fields apart, "
            f"and turns none. {OTHER_THAN_CONVOLUTION}"
        )
    by_field = A.eigenvalues.unflatten(-1, (space.fields, *space.modes))
    rates = series.resize(by_field, noise.modes).flatten(-1 - len(noise.modes))
    rates = rates.tile(math.ceil(noise.size / rates.shape[-1]))[..., : noise.size]
    if space.place.device.type != "meta" and not _drives_own_modes(equation, rates):
        raise InputError(
            "The exact convolution needs each noise mode to drive its own mode of the solution. "
            "This noise drives several, as it does with a σ(x), another basis, correlated fields, "
            f"or more noise modes than modes under collocation. {OTHER_THAN_CONVOLUTION}"
        )
    return functools.partial(_weights, rates)
