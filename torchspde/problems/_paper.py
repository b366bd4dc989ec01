"""The test equations of Leonhard and Rößler, with the regularity that they derive for each."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._bases.intervals import Dirichlet, Neumann
from .._core.types import Coeffs, PerMode
from .._noise.wiener import QWiener, ScalarWiener
from .._operators.diffusion import PointwiseDiffusion, ProportionalDiffusion, SeparableDiffusion
from .._operators.drift import AffineDrift
from .._operators.initial import Coefficients
from .._operators.linear import Laplacian
from .._operators.regularity import Regularity
from .._operators.spde import SPDE

# The coefficient functions have names so that the problems pickle. Stored keys hash their code,
# with its arguments' names and any docstring.


def _inverse_square_of_i(i: PerMode) -> PerMode:
    return i**-2.0


def _inverse_square(j: PerMode) -> PerMode:
    return j**-2.0


def _inverse_cube(j: PerMode) -> PerMode:
    return j**-3.0


def _exact_heat(t: float, beta: Tensor, i: PerMode) -> Coeffs:
    return i**-2.0 * torch.exp(-(i**2 * math.pi**2 + 0.5) * t + beta[:, :1])


def _saturating(t: Tensor, x: Tensor, u: Tensor) -> Tensor:
    return (1 - u) / (1 + u**2)


def _quartic_weights(i: Tensor, j: Tensor) -> Tensor:
    return 1 / (i**4 + j**4)


def _column_weights(i: Tensor, j: Tensor) -> Tensor:
    return j**-2.0


def _block_weights(i: Tensor, j: Tensor) -> Tensor:
    return ((_block(i) == j) + (_block(i) < j) / _block(i)) / j**2


def heat_exact() -> SPDE:
    """Section 5.1: dX = ΔX dt + X dβ, whose solution is known."""
    return SPDE(
        basis=Dirichlet(),
        linear=Laplacian(1.0),
        diffusion=ProportionalDiffusion(),
        noise=ScalarWiener(),
        initial=Coefficients(_inverse_square_of_i),
        regularity=Regularity(gamma=1),
        exact=_exact_heat,
    )


def reaction_diffusion() -> SPDE:
    """Section 5.2: dX = (ΔX/100 + 1 − X) dt + (1 − X)/(1 + X²) dW with ηⱼ = j⁻²."""
    return SPDE(
        basis=Dirichlet(),
        linear=Laplacian(0.01),
        drift=AffineDrift(1.0, -1.0),
        diffusion=PointwiseDiffusion(_saturating),
        noise=QWiener(_inverse_square),
        regularity=Regularity(gamma=3 / 4, beta=1 / 5, alpha=3 / 4, rho_q=2),
    )


def _general_case(
    diffusion: SeparableDiffusion, gamma: float, basis: Neumann | None = None
) -> SPDE:
    """Section 5.3: dX = (ΔX/100 + 1 − X) dt + B(X) dW with ηⱼ = j⁻³."""
    return SPDE(
        basis=Dirichlet(),
        linear=Laplacian(0.01),
        drift=AffineDrift(1.0, -1.0),
        diffusion=diffusion,
        noise=QWiener(_inverse_cube, basis),
        regularity=Regularity(gamma=gamma, alpha=1, rho_q=3),
    )


def linear_operator() -> SPDE:
    """Section 5.3.1: μᵢⱼ(y) = yᵢ/(i⁴ + j⁴)."""
    return _general_case(SeparableDiffusion(_quartic_weights), gamma=1)


class _Mixing:
    def at_modes(self, i: PerMode) -> Callable[[Coeffs], Coeffs]:
        matrix = 1 / (i[:, None] ** 3 + i**4)
        return lambda y: (matrix @ y.T).T


def mixed_bases() -> SPDE:
    """Section 5.3.2: μᵢⱼ(y) = j⁻² Σₚ yₚ/(i³ + p⁴), with noise in a cosine basis.

    μ refers to noise modes by number alone, so which cosines they are changes nothing.
    """
    diffusion = SeparableDiffusion(_column_weights, _Mixing())
    return _general_case(diffusion, gamma=3 / 4, basis=Neumann())


def _block(i: Tensor) -> Tensor:
    """The r with (r − 1)² < i ≤ r²."""
    return (i - 0.5).sqrt().ceil()


class _BlockSums:
    def at_modes(self, i: PerMode) -> Callable[[Coeffs], Coeffs]:
        size = len(i)
        p = torch.arange(1, math.ceil(size**0.5) ** 2 + 1, dtype=i.dtype, device=i.device)
        row, r = i[:, None], _block(i)[:, None]
        terms = (_block(p) == r) / (row**1.5 * (row + r + p**2))
        # Past N the coefficient is 0, and exp(0) = 1 remains.
        matrix, tail = terms[:, :size].contiguous(), terms[:, size:].sum(1)
        return lambda y: (matrix @ torch.exp(-y.T * y.T)).T + tail


def nonlinear_operator() -> SPDE:
    """Section 5.3.3: μᵢⱼ(y) sums exp(−yₚ²) over the p in the same block as i."""
    return _general_case(SeparableDiffusion(_block_weights, _BlockSums()), gamma=3 / 4)
