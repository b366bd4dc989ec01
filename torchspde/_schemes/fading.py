"""How much of a step's noise the linear part leaves to act on the diffusion within that step.

Milstein's correction stands for ∫∫_{r<s} B′ e^{A(s − r)} B dW(r) dW(s). Given the increments, the
mean of e^{A(s − r)} there is 2φ₂(hA). The usual correction takes it to be 1, which gives far too
much variance where the noise is in modes that a step does not resolve.
"""

import math
from typing import Annotated

import torch
from torch import Tensor

from .._bases import series
from .._bases.space import Space
from .._core.types import LinearMap
from .._noise.covariance import BoundNoise
from .._operators.bound_linear import BoundLinear, phi_of_order
from .._operators.dense_linear import DenseLinear
from .._operators.diffusion import BoundDiffusion, TermSum


def fading(A: BoundLinear, B: BoundDiffusion, h: float) -> LinearMap:
    """The map 2φ₂(hA) on arguments of B.

    On grid values that would take two transforms. There it is the best multiple of the identity
    for each field, under the roughest of the noises.
    """
    if not (isinstance(B, TermSum) and B.on_grid):
        return A.combination(h, {2: 2.0})
    space = B.space
    by_noise = _diagonal(A, space, h) @ variance_shares(B.noise_map.noise, space).mT
    by_field = by_noise.amin(-1).clamp(0, 1)
    factor = by_field.repeat_interleave(math.prod(space.points), -1)
    return lambda values: factor * values


def _diagonal(A: BoundLinear, space: Space, h: float) -> Annotated[Tensor, "[paths] fields modes"]:
    """The factor by which 2φ₂(hA) takes each mode to itself."""
    if A.is_diagonal:
        factors = 2 * phi_of_order(2, A.eigenvalues.clamp(max=0) * h)
        return space.place(factors).unflatten(-1, (space.fields, -1))
    if isinstance(A, DenseLinear):
        return space.place(2 * A.own_factors(2, h)).unflatten(-1, (space.fields, -1))
    # What a cosine gets from its sine, the sine loses, so that cancels in a mean over modes.
    one_field_each = torch.eye(space.fields).repeat_interleave(space.size // space.fields, -1)
    images = A.combination(h, {2: 2.0})(space.place(one_field_each)[:, None])
    own = images.unflatten(-1, (space.fields, -1)).diagonal(dim1=0, dim2=2)
    return own.mT


def variance_shares(noise: BoundNoise, space: Space) -> Annotated[Tensor, "[paths] noises modes"]:
    """Each noise's share of its variance in each mode, with its j-th mode taken for the j-th."""
    variances = noise.amplitudes.square().unflatten(-1, (noise.channels, *noise.modes))
    axes = len(noise.modes)
    kept = series.resize(variances, space.modes).flatten(-axes)
    # Projection removes the noise beyond the solution's modes, and collocation folds it back.
    counted = kept if space.collocation else variances.flatten(-axes)
    total = counted.sum(-1, keepdim=True)
    # A noise that vanishes counts as the smoothest, so that it fades no other.
    first_mode = space.place(torch.arange(kept.shape[-1]) == 0)
    return torch.where(total > 0, kept / torch.where(total > 0, total, 1.0), first_mode)
