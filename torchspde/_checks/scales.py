"""The size of each field, in the problem's own units, as norms on the domain."""

import functools
import math
from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import Coeffs, Scalar, Vector
from .._operators.bound_linear import phi
from .._runs.bound_run import BoundRun
from .tolerance import finite_part

ByField = Annotated[Tensor, "paths fields"]


def field_norms(values: Tensor, space: Space) -> ByField:
    """The norm of each field, from its coefficients."""
    # In float64, since the squares of small units would underflow.
    by_field = finite_part(values).unflatten(-1, (space.fields, -1))
    return by_field.double().norm(dim=-1).to(values.dtype)


def at_start(space: Space, coefficients: Coeffs, t: Scalar) -> list[ByField]:
    """The norms of the initial value, and of the function that meets the walls' data at `t`."""
    norms = [field_norms(coefficients, space)]
    if space.boundary is not None:
        volume_per_point = space.domain.volume / math.prod(space.points)
        norms.append(field_norms(space.boundary(t), space) * volume_per_point**0.5)
    return norms


def soon_after(bound: BoundRun, drift: Vector, kick: Vector) -> list[ByField]:
    """The norms of what a steady drift and noise would build up. `kick` is B on unit normals."""
    run = bound.run
    space = bound.space
    rates = run.place(bound.equation.A.rates.detach().clamp(max=0))
    # A drift may keep its value for one step or for the whole run, so take a time between.
    duration = math.sqrt(run.h * run.span)
    by_drift = space.decode(drift) * duration * phi(rates * duration)
    by_noise = space.decode(kick) * (run.span * phi(2 * rates * run.span)).sqrt()
    return [field_norms(by_drift, space), field_norms(by_noise, space)]


def known_of(norms: list[ByField]) -> ByField:
    """Each field's largest norm, or 0 if that is only rounding beside another field's."""
    size = functools.reduce(torch.maximum, norms)
    is_rounding = size <= 100 * torch.finfo(size.dtype).eps * size.amax(-1, keepdim=True)
    return torch.where(is_rounding, 0.0, size)


def largest_of(norms: list[ByField], space: Space) -> ByField:
    """Each field's largest norm. One that has none gets the largest field's, or else that of 1."""
    size = known_of(norms)
    of_any_field = size.amax(-1, keepdim=True)
    of_any_field = torch.where(of_any_field > 0, of_any_field, space.domain.volume**0.5)
    return torch.where(size > 0, size, of_any_field)
