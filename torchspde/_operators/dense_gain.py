"""The gain G by which a step multiplies B ΔW, where A is a dense matrix and z = hA.

The stochastic convolution over a step has the covariance h·∫₀¹ e^{sz} BBᵀ e^{s·zᵀ} ds, and the
scheme gives it h·GBBᵀGᵀ. Either gain below is fixed by its variance only up to a rotation, which
is taken to follow the path of the convolution as closely as it can.
"""

import itertools
from typing import Annotated

import torch
from torch import Tensor

from .block_functions import even_unit
from .components import Matrices
from .matrix_functions import (
    identity_like,
    lyapunov_integral,
    nearest_rotation,
    norm_of,
)

# A field that drives another and is not driven back is measured as if it did so this weakly.
_WEAK_COUPLING = 0.03
# Entries below this share of the largest between the same two fields are rounding.
_ROUNDING = 1e-13
# A direction that the noise does not drive is taken to have this share of the largest variance.
_LEAST_VARIANCE = 1e-10
# The exact gain is used if it misses no more than this share of any field's variance.
_MOST_MISSED = 1e-3


def _couplings(z: Matrices, fields: int) -> Matrices:
    """The sizes of the entries between different fields, with a weak return for one-way ones."""
    # The axes are the target's field and mode, and then the source's.
    sizes = z.abs().unflatten(-1, (fields, -1)).unflatten(-3, (fields, -1))
    own_rates = sizes.norm(dim=-1).diagonal(dim1=-3, dim2=-1).mT
    weak = _WEAK_COUPLING * own_rates.clamp(min=1)[..., None, None]
    is_real = sizes > _ROUNDING * sizes.amax((-3, -1), keepdim=True)
    is_own = torch.eye(fields, dtype=torch.bool, device=z.device)[:, None, :, None]
    sizes = torch.where(is_real & ~is_own, sizes, 0.0)
    mirrored = sizes.movedim((-2, -1), (-4, -3))
    backward = mirrored * (weak / mirrored.norm(dim=-1, keepdim=True)).clamp(max=1) ** 2
    is_one_way = (sizes.amax(-1, keepdim=True) == 0) | (sizes.amax(-3, keepdim=True) == 0)
    return torch.where(is_one_way, backward, sizes).reshape(z.shape)


@torch.no_grad()
def natural_units(z: Matrices, fields: int) -> Annotated[Tensor, "*batch n"]:
    """A unit for each coefficient, in which it drives the other fields as much as they drive it.

    A wave's sum of squares is then about its energy, whichever modes of two fields are paired.
    """
    units = torch.ones_like(z[..., 0])
    if fields == 1:
        return units
    sizes = _couplings(z, fields)
    modes = z.shape[-1] // fields
    for _sweep, field in itertools.product(range(2), range(fields)):
        own = slice(field * modes, (field + 1) * modes)
        driven = (sizes[..., own, :] * units[..., None, :]).norm(dim=-1)
        driving = (sizes[..., :, own] / units[..., :, None]).norm(dim=-2)
        units[..., own] = torch.where((driven > 0) & (driving > 0), even_unit(driven, driving), 1.0)
    return units


def _root(covariance: Matrices) -> Matrices:
    """Cholesky's factor, for a matrix that rounding may have left singular."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky_ex(covariance + torch.diag_embed(1e-13 * variances)).L


def gain_for_any_noise(z: Matrices, mean_response: Matrices) -> Matrices:
    """The G with GᵀG = ∫₀¹ e^{s·zᵀ} e^{sz} ds, which adds the right total variance for every B.

    For a symmetric z it is √φ₁(2z).
    """
    root = _root(lyapunov_integral(z.mT, identity_like(z), norm_of(z))[0])
    return nearest_rotation((mean_response @ root).nan_to_num(0.0, 0.0, 0.0)) @ root.mT


def exact_gain(
    z: Matrices, mean_response: Matrices, noise: Matrices, fields: int
) -> Matrices | None:
    """The G that gives every covariance exactly for BBᵀ = `noise`, if its increments suffice.

    They do not where A carries the noise into directions that have none of their own.
    """
    largest = noise.detach().diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
    floor = _LEAST_VARIANCE * torch.where(largest > 0, largest, 1.0)
    filled = noise + floor * identity_like(z)
    wanted = lyapunov_integral(z, torch.stack([filled, noise.detach()]), norm_of(z))[0]
    before = _root(filled)
    after = _root(wanted[0])
    rotation = nearest_rotation((after.mT @ mean_response @ before).nan_to_num(0.0, 0.0, 0.0))
    gain = torch.linalg.solve_triangular(before, after @ rotation, upper=False, left=False)

    def by_field(covariance: Matrices) -> Tensor:
        return covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (fields, -1)).sum(-1)

    with torch.no_grad():
        true = by_field(wanted[1])
        missed = (by_field(gain @ noise @ gain.mT) - true).abs()
    return gain if (missed <= _MOST_MISSED * true).all() else None
