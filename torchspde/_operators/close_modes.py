"""The slow exchange between computed modes whose eigenvalues are nearly equal.

Such modes are a fixed mixture of the true eigenfunctions, so that rounding cannot change them.
The operator then couples them weakly, which is how mass seeps through a membrane, and how a
particle tunnels between two wells. Where a run is long enough to show that, every function of A
is applied in the true eigenfunctions.
"""

import copy
from collections.abc import Callable
from typing import Annotated, TypeVar

import torch
from torch import Tensor

from .._bases.dense import matrix_map
from .._bases.grids import EXACT
from .._bases.space import Space
from .._core.types import LinearMap, Vector
from .blocks import Blocks
from .bound_linear import BoundLinear
from .linear import LinearPart

Argument = TypeVar("Argument")
ByField = Annotated[Tensor, "[paths] fields modes modes"]
# A smaller exchange over the whole run is left out.
_LEAST_EXCHANGE = 1e-5


def _couplings(space: Space) -> ByField | None:
    """The operator's entries between different modes, or None if it has none."""
    if space.domain.mode_axes > 1:
        return None
    (modes,) = space.modes
    each = [own.bases[0]._couplings(modes) for own in space.domain.by_field]
    if all(own is None for own in each):
        return None
    zeros = EXACT(torch.zeros(modes, modes))
    filled = [zeros if own is None else own for own in each] * (space.fields // len(each))
    return torch.stack(torch.broadcast_tensors(*filled), -3)


def _with_eigenvalues(space: Space, laplacian: Annotated[Tensor, "[paths] size"]) -> Space:
    other = copy.copy(space)
    other.laplacian = lambda place=None: (place or space.place)(laplacian)  # type: ignore[method-assign]
    return other


@torch.no_grad()
def _exchange(part: LinearPart, A: BoundLinear, space: Space, by: ByField, span: float) -> float:
    """About the share of a mode that the couplings `by` move to others, before it has decayed."""
    shifted = space.laplacian(EXACT) - by.abs().amax(-1).flatten(-2)
    moved = part.bound_to(_with_eigenvalues(space, shifted))
    rates = (moved.eigenvalues.abs() - A.eigenvalues.abs()).abs()
    lifetimes = 1 / (-A.rates).clamp(min=1 / span)
    return (rates * lifetimes).max().item()


def _in_eigenfunctions(
    make: Callable[[Argument], LinearMap], vectors: ByField, space: Space
) -> Callable[[Argument], LinearMap]:
    """`make`, for maps that act on the coefficients of the eigenfunctions `vectors`."""
    identity = EXACT(torch.eye(space.fields))
    matrix = torch.einsum("...fij,fg->...figj", vectors, identity).flatten(-4, -3).flatten(-2)
    into = matrix_map(space.place(matrix.mT.contiguous()), 1)
    back = matrix_map(space.place(matrix), 1)

    def rotated(argument: Argument) -> LinearMap:
        inner = make(argument)

        def apply(y: Vector) -> Vector:
            return back(inner(into(y)))

        return apply

    return rotated


def bound_with_exchange(part: LinearPart, space: Space, span: float) -> BoundLinear:
    """`part` on the modes of `space`, with their exchange if that shows within the time `span`."""
    A = part.bound_to(space)
    if part._is_dense or space.place.device.type == "meta":
        return A
    couplings = _couplings(space)
    if couplings is None or _exchange(part, A, space, couplings, span) < _LEAST_EXCHANGE:
        return A
    laplacian = space.laplacian(EXACT).unflatten(-1, (space.fields, -1))
    # With the sign changed they come in the order of the modes, the slowest first.
    decays, vectors = torch.linalg.eigh(-laplacian.detach().diag_embed() - couplings)
    # A field without couplings keeps its modes, and their gradients.
    is_coupled = couplings.flatten(-2).any(-1)[..., None]
    vectors = torch.where(is_coupled[..., None], vectors, EXACT(torch.eye(*space.modes)))
    exact = _with_eigenvalues(space, torch.where(is_coupled, -decays, laplacian).flatten(-2))
    exact.multiplier = _in_eigenfunctions(space.multiplier, vectors, space)  # type: ignore[assignment]
    A = part.bound_to(exact)
    if isinstance(A, Blocks):
        A.as_map = _in_eigenfunctions(A.as_map, vectors, space)  # type: ignore[assignment]
    return A
