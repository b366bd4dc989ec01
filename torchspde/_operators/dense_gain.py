"""The gain G by which a step multiplies B ΔW, where A is a dense matrix and z = hA.

The stochastic convolution over a step has the covariance h·∫₀¹ e^{sz} BBᵀ e^{s·zᵀ} ds, and the
scheme gives it h·GBBᵀGᵀ. Either gain below is fixed by its variance only up to a rotation, which
is taken to follow the path of the convolution as closely as it can.
"""

from typing import Annotated

import torch
from torch import Tensor

from .block_functions import balance
from .components import Matrices
from .matrix_functions import (
    identity_like,
    lyapunov_integral,
    nearest_rotation,
    norm_of,
)

# A field that drives another and is not driven back is measured as if it did so this weakly.
_WEAK_COUPLING = 0.03
# A direction that the noise does not drive is taken to have this share of the largest variance.
_LEAST_VARIANCE = 1e-10
# The exact gain is used if it misses no more than this share of any field's variance.
_MOST_MISSED = 1e-3


@torch.no_grad()
def natural_units(z: Matrices, fields: int) -> Annotated[Tensor, "*batch n"]:
    """A unit for each coefficient in which the fields drive each other evenly.

    A wave's sum of squares is then about its energy.
    """
    by_mode = z.unflatten(-1, (fields, -1)).norm(dim=-1).unflatten(-2, (fields, -1))
    sizes = by_mode.transpose(-3, -2)
    weak = _WEAK_COUPLING * sizes.diagonal(dim1=-2, dim2=-1).clamp(min=1)[..., None]
    backward = torch.minimum(sizes.mT, weak**2 / sizes.mT)
    scales = balance(torch.where(sizes > 1e-12 * backward, sizes, backward))
    return scales[..., 0, :].mT.flatten(-2)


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
