"""Φ⁴₃'s second constant, by brute force over pairs of Fourier modes."""

import itertools

import numpy as np


def sunset_rates(harmonics, lengths=(1, 1, 1), points=None):
    """The rates of all modes k, l and k + l other than the constant one. `points` alias the sum."""
    modes = np.array(list(itertools.product(range(-harmonics, harmonics + 1), repeat=3)))
    modes = modes[modes.any(1)]
    first, second = np.broadcast_arrays(modes[:, None], modes)
    third = first + second
    if points:
        third = (third + harmonics) % points - harmonics
    kept = third.any(-1) & (abs(third).max(-1) <= harmonics)
    return np.array(
        [((2 * np.pi * k[kept] / lengths) ** 2).sum(-1) for k in (first, second, third)]
    )


def sunset_sum(variance, decay, response, volume=1):
    """2ΣⱼΣₖₗ GₖGₗRₖ₊ₗ for Gⱼ = variance·decayʲ and Rⱼ = response·decayʲ⁻¹, over j ≥ 1."""
    first = variance[0] * decay[0] * variance[1] * decay[1] * response[2]
    return 2 * (first / (1 - decay.prod(0))).sum() / volume**2


def default_sunset(rates, h, volume=1):
    """That of exponential Euler with the exact variance, for white noise."""
    return sunset_sum(0.5 / rates, np.exp(-h * rates), -np.expm1(-h * rates) / rates, volume)
