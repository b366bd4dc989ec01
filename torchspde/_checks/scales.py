"""The size of each field, in the problem's own units, as norms on the domain."""

import functools
import math
from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import Coeffs, Scalar, Vector
from .._operators.bound_linear import phi
from .._runs.bound_run import BoundRun
from .tolerance import finite_part, inconclusive_if_it_fails

ByField = Annotated[Tensor, "paths fields"]


def field_norms(values: Tensor, space: Space) -> ByField:
    """The norm of each field, from its coefficients."""
    # In float64, since the squares of small units would underflow.
    by_field = finite_part(values).unflatten(-1, (space.fields, -1))
    return torch.linalg.vector_norm(by_field.double(), dim=-1).to(values.dtype)


def at_start(space: Space, coefficients: Coeffs, t: Scalar) -> list[ByField]:
    """The norms of the initial value, and of the function that meets the walls' data at `t`."""
    norms = [field_norms(coefficients, space)]
    if space.boundary is not None:
        volume_per_point = space.domain.volume / math.prod(space.points)
        norms.append(field_norms(space.boundary(t), space) * volume_per_point**0.5)
    return norms


def _soon_after(bound: BoundRun, drift: Vector, kick: Vector) -> list[ByField]:
    """The norms of what a steady drift and noise would build up. `kick` is B on unit normals."""
    run = bound.run
    space = bound.space
    rates = run.place(bound.equation.A.rates.detach().clamp(max=0))
    # A drift may keep its value for one step or for the whole run, so take a time between.
    duration = math.sqrt(run.h * run.span)
    by_drift = space.decode(drift) * duration * phi(rates * duration)
    by_noise = space.decode(kick) * (run.span * phi(2 * rates * run.span)).sqrt()
    return [field_norms(by_drift, space), field_norms(by_noise, space)]


def _known_of(norms: list[ByField]) -> ByField:
    """Each field's largest norm, or 0 if that is only rounding beside another field's."""
    size = functools.reduce(torch.maximum, norms)
    is_rounding = size <= 100 * torch.finfo(size.dtype).eps * size.amax(-1, keepdim=True)
    return torch.where(is_rounding, 0.0, size)


def largest_of(norms: list[ByField], space: Space) -> ByField:
    """Each field's largest norm. One that has none gets the largest field's, or else that of 1."""
    size = _known_of(norms)
    of_any_field = size.amax(-1, keepdim=True)
    of_any_field = torch.where(of_any_field > 0, of_any_field, space.domain.volume**0.5)
    return torch.where(size > 0, size, of_any_field)


def smooth_pattern(space: Space) -> Coeffs:
    """Coefficients of about 1 for each field, mostly in its first mode."""
    numbers = torch.arange(math.prod(space.modes), dtype=torch.float64)
    return (numbers.cos() / (1 + 3 * numbers) ** 3).repeat(space.fields)


def with_sizes(pattern: Coeffs, sizes: ByField, space: Space) -> Vector:
    """States from coefficients of about 1, in which the fields have these sizes."""
    by_field = space.place(pattern).unflatten(-1, (space.fields, -1))
    return space.encode((by_field * sizes[..., None]).flatten(-2))


@torch.no_grad()
def field_sizes(
    bound: BoundRun, start: Vector, t: Scalar, terms_at: Callable[[Vector], tuple[Vector, Vector]]
) -> ByField:
    """The norm of each field at the start or soon after.

    `terms_at` gives F at a state, and B there on unit normals.
    """
    space = bound.space

    def built_up_from(y: Vector) -> list[ByField]:
        return _soon_after(bound, *terms_at(y))

    norms = [space.place(torch.zeros(len(start), space.fields))]
    with inconclusive_if_it_fails():
        norms += at_start(space, space.decode(start), t)
        norms += built_up_from(start)
        # A field that starts at rest may be driven only through the others.
        for _ in range(space.fields - 1):
            known = _known_of(norms)
            if known.all() or not known.any():
                break
            moved = start + with_sizes(smooth_pattern(space), known, space)
            norms += [torch.where(known > 0, 0.0, norm) for norm in built_up_from(moved)]
    return largest_of(norms, space)
