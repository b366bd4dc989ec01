"""How a step weighs the increments of a noise with memory, so that long steps keep its variance.

A mode with z = λh takes the step X ← e^z X + G ΔN. For a noise that barely changes within a step,
G is φ₁(z), and for white noise it is √φ₁(2z). In between, G gets the size that gives the mode its
true stationary variance.
"""

import math

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.types import LinearMap, PerMode, Vector
from .._noise.covariance import BoundNoise
from .._noise.memory import Memory, decaying
from .._operators.block_functions import spread_of_wave
from .._operators.blocks import Blocks
from .._operators.bound_linear import BoundLinear, phi
from .fading import variance_shares

# Slower modes than this in a step take the plain Runge–Kutta stages.
_LEAST_FADED = 0.1


def gain_size(memory: Memory, z: Tensor, h: float) -> Tensor:
    """|G|."""
    damped = decaying(z)
    ratio = memory.spectrum(damped / h).real / memory.step_spectrum(damped, h).real
    return (phi(2 * z.real) * ratio).sqrt()


def whiteness(memory: Memory, h: float) -> Tensor:
    """1 less the correlation of neighbouring increments: 0 for smooth noise, and 1 for white."""
    stiffest = torch.full_like(memory.parameter, -100.0)
    return 1 - (memory.later_covariances(stiffest, h) / memory.variance(h)).clamp(min=0)


def _for_blocks(A: Blocks, memory: Memory, h: float, additive: bool) -> LinearMap:
    """G for one noise where A couples modes.

    It blends the two limits, each of which is right for any A. A function of the eigenvalues then
    mends the size in between.
    """
    white = whiteness(memory, h)
    by_slot = type(memory)(memory.parameter[..., None])

    def shortfall(eigenvalues: Tensor) -> Tensor:
        z = eigenvalues * h
        blend = phi(z) + white[..., None] * (spread_of_wave(z, additive) - phi(z))
        return blend * (gain_size(by_slot, z, h) / blend.abs().clamp(min=1e-150) - 1)

    smooth = A.phi_matrices(1, h)
    blend = smooth + white[..., None, None] * (A.spread_matrices(h, additive) - smooth)
    return A.as_map(blend + A.function_matrices(shortfall))


def memory_gain(
    A: BoundLinear, of_fields: Memory, space: Space, h: float, additive: bool
) -> LinearMap:
    """The map G, for the laws of the noises that drive each field."""
    modes = math.prod(space.modes)
    if not isinstance(A, Blocks):
        return A.multiplier(gain_size(of_fields.repeated(modes), A.eigenvalues * h, h))
    if of_fields.is_shared:
        return _for_blocks(A, of_fields.of_noises([0]), h, additive)
    gains = [_for_blocks(A, of_fields.of_noises([f]), h, additive) for f in range(space.fields)]
    masks = space.place(torch.eye(space.fields)).repeat_interleave(modes, -1)

    def field_by_field(kick: Vector) -> Vector:
        terms = [gain(mask * kick) for gain, mask in zip(gains, masks, strict=True)]
        return sum(terms[1:], terms[0])

    return field_by_field


def _stage_weights(memory: Memory, z: PerMode, h: float) -> PerMode:
    """The θ with which a step gives a product its true mean, for the noise of each mode.

    That mean is b′b times E[X N′], where X is the mode's response to the noise N. A step gets a
    part of it from the earlier increments that X holds, and θ/2 times γ₀ from its own stages.
    """
    z = decaying(z)
    from_earlier = 2 * gain_size(memory, z, h) * memory.later_covariances(z, h)
    theta = (memory.spectrum(z / h) - from_earlier) / memory.variance(h)
    return 1 - torch.expm1(z / _LEAST_FADED) * (theta.clamp(0, 1) - 1)


def stage_weight(
    A: BoundLinear, of_fields: Memory, noise: BoundNoise, space: Space, h: float
) -> LinearMap:
    """θ on arguments of B: for each field, its mean over the spectrum of the roughest noise."""
    rates = A.own_rates if isinstance(A, Blocks) else A.eigenvalues
    by_mode = _stage_weights(of_fields.repeated(math.prod(space.modes)), rates * h, h)
    by_field = space.place(by_mode).unflatten(-1, (space.fields, -1))
    by_noise = by_field @ variance_shares(noise, space).mT
    theta = by_noise.amin(-1, keepdim=True)
    return lambda values: (theta * values.unflatten(-1, (space.fields, -1))).flatten(-2)
