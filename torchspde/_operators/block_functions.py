"""Functions of a stack of small matrices, each of which is a block of the linear part."""

import itertools
from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .bound_linear import phi
from .matrix_functions import identity_like, lyapunov_integral, norm_of

Matrices = Annotated[Tensor, "[paths] blocks slots slots"]
BySlot = Annotated[Tensor, "[paths] blocks slots"]

# Two slots with a `_lasting` above this keep most of their size for several steps.
_LASTS = 0.9
# Radians in a step, of which half is too little to matter.
_LEAST_ANGLE = 0.01
# A step does not resolve a forcing that decays by more than this in it.
_BRIEF = 0.5
# Two slots drive each other strongly if their couplings' product is this share of their decays'.
_STRONG = 0.1
# The share of a noise's total variance by which the half step of the coupling may be off.
_MOST_MISSED = 0.1


def even_unit(row: Tensor, column: Tensor) -> Tensor:
    """The power of two d for which row/d is about column·d."""
    return torch.exp2((0.5 * torch.log2(row / column)).round()).clamp(2.0**-60, 2.0**60)


@torch.no_grad()
def balance(z: Matrices) -> Matrices:
    """The ratios dⱼ/dᵢ of powers of two that even out z. A wave's h and hk² both become hk."""
    off_diagonal = z.abs() * (1 - torch.eye(z.shape[-1]).to(z))
    d = torch.ones_like(z[..., 0])
    for _sweep, i in itertools.product(range(2), range(z.shape[-1])):
        row = (off_diagonal[..., i, :] * d).sum(-1)
        column = (off_diagonal[..., :, i] / d).sum(-1)
        d[..., i] = torch.where((row > 0) & (column > 0), even_unit(row, column), 1.0)
    return d[..., None, :] / d[..., :, None]


def phis_of(z: Matrices, last: int) -> Sequence[Matrices]:
    """φ₀(z) to φ_last(z): the first rows of the exponential of z with identities beside it."""
    size = z.shape[-1]
    scale = balance(z)
    identities = torch.diag(z.new_ones(last * size), size)
    augmented = torch.nn.functional.pad(z * scale, (0, last * size) * 2) + identities
    first_rows = torch.linalg.matrix_exp(augmented)[..., :size, :]
    return [part / scale for part in first_rows.split(size, -1)]


def _decay(z: Matrices) -> BySlot:
    return z.diagonal(dim1=-2, dim2=-1)


def _coupling(z: Matrices) -> Matrices:
    return z - torch.diag_embed(_decay(z))


def _lasting(z: Matrices) -> Matrices:
    """About the share of a step for which each two slots outlast their decay, where z = hA."""
    decay = _decay(z)
    return torch.rsqrt(1 + (decay[..., :, None] + decay[..., None, :]) ** 2)


def spread_of(z: Matrices, additive: bool = True) -> Matrices:
    """`BoundLinear.spread` for blocks z = hA.

    It takes half a step of the coupling, as far as that outlasts the decay, and then gives each
    slot the variance that its own decay leaves. That fails where a slot decays through another, as
    the displacement of a damped wave does, and `_with_true_variances` mends it.
    """
    lasting = _lasting(z)
    if not additive:
        # Just under half of a thousand radians would be another phase altogether.
        lasting = (lasting / _LASTS).clamp(max=1)
    gain = phi(2 * _decay(z)).sqrt()[..., None] * phis_of(_coupling(z) * lasting / 2, 0)[0]
    is_forced = _is_forced(z)
    if is_forced.any():
        gain = torch.where(is_forced, _gain_of_forced(z), gain)
    chosen = _shares_decay(z)
    if chosen.any():
        gain = gain.index_put((chosen,), _with_true_variances(gain[chosen], z[chosen]))
    return gain


def spread_of_wave(z: Tensor, additive: bool = True) -> Tensor:
    """What `spread_of` makes of a pair of slots that only decay and turn, by their eigenvalue."""
    lasting = torch.rsqrt(1 + (2 * z.real) ** 2)
    if not additive:
        lasting = (lasting / _LASTS).clamp(max=1)
    return torch.polar(phi(2 * z.real).sqrt(), z.imag * lasting / 2)


def _shares_decay(z: Matrices) -> Annotated[Tensor, "[paths] blocks"]:
    """The blocks with two slots that drive each other strongly and decay unequally in a step."""
    decay = _decay(z)
    is_strong = (z * z.mT).abs() > _STRONG * (decay[..., :, None] * decay[..., None, :]).abs()
    is_unequal = (decay[..., :, None] - decay[..., None, :]).abs() > 1
    return (is_strong & is_unequal).flatten(-2).any(-1)


def _with_true_variances(gain: Matrices, z: Matrices) -> Matrices:
    """The gain, with other columns for the noises whose total variance it gets wrong.

    Their entries are the root mean squares of e^{sz} over the step, so each slot gets its variance.
    """
    scale = balance(z)
    balanced = z * scale
    each_alone = torch.diag_embed(identity_like(z))
    covariances = lyapunov_integral(balanced[:, None], each_alone, norm_of(balanced))[0]
    squares = covariances.diagonal(dim1=-2, dim2=-1).mT
    sizes = squares.clamp(min=torch.finfo(z.dtype).tiny).sqrt()
    # With these weights, a sum over the slots is an energy, whatever their units.
    weights = torch.where(squares > 0, sizes.mT / sizes, 0.0)
    true = (weights * squares).sum(-2, keepdim=True)
    given = (weights * (gain * scale) ** 2).sum(-2, keepdim=True)
    is_wrong = (given - true).abs() > _MOST_MISSED * true
    return torch.where(is_wrong, gain.sign() * sizes / scale, gain)


def _is_forced(z: Matrices) -> Matrices:
    """Where a slow slot has a forcing that nothing drives, and that is brief in every block."""
    decay = _decay(z)
    is_coupled = _coupling(z) != 0
    is_brief = (decay < -_BRIEF) & ~is_coupled.any(-1)
    is_forcing = (is_brief | ~is_coupled.any(-2)).all(-2, keepdim=True)
    is_slow = decay[..., :, None] > (decay[..., None, :] / 2).clamp(min=-1)
    return is_coupled & is_slow & is_forcing[..., None, :]


def _gain_of_forced(z: Matrices) -> Matrices:
    """The entries with which a slot gets the true response to its forcing's noise, over all steps.

    The forcing keeps more of a step's noise than its mean share φ₁, for the sake of its variance.
    What that excess passes on in later steps is taken off now.
    """
    exponential, mean = phis_of(z, 1)
    decay = _decay(z).clamp(max=-_BRIEF)
    excess = (phi(2 * decay).sqrt() - phi(decay)) / -decay.expm1()
    return mean - exponential * excess[..., None, :]


def oscillation_weights(z: Matrices) -> BySlot:
    """Near 1 for a slot that outlasts a step and turns faster than it decays, and else near 0."""
    coupling = _coupling(z)
    # Two slots turn into each other if their couplings have opposite signs.
    angle_squared = (-coupling * coupling.mT).clamp(min=0).sum(-1)
    share_of_rate = angle_squared / (angle_squared + _decay(z) ** 2 + _LEAST_ANGLE**2)
    return share_of_rate * _lasting(z).diagonal(dim1=-2, dim2=-1) ** 2
