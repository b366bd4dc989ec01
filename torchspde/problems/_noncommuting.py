"""The test equation of von Hallern and Rößler (arXiv 2006.08275)."""

from torch import Tensor

from .._bases.intervals import Dirichlet
from .._core import validate
from .._core.errors import InputError
from .._core.types import Coeffs
from .._noise.wiener import QWiener
from .._operators.diffusion import GeneralDiffusion
from .._operators.drift import AffineDrift
from .._operators.linear import Laplacian
from .._operators.regularity import Regularity
from .._operators.spde import SPDE
from ._paper import _inverse_cube


class _Columns:
    def __init__(self, p: float) -> None:
        self.p = p

    def __call__(self, y: Coeffs, i: Tensor, j: Tensor) -> Tensor:
        # Past N there is no yⱼ, and this sum is 0.
        return (y[..., None] * (i == j)).sum(-2, keepdim=True) / (i**self.p + j**4)


def noncommuting_operator(p: float = 4.0) -> SPDE:
    """dX = (ΔX/100 + 1 − X) dt + B(X) dW with μᵢⱼ(y) = yⱼ/(iᵖ + j⁴) and ηⱼ = j⁻³.

    Args:
        p: how fast each column of μ falls, above ½. From 3/2 on, the drift limits the regularity.
    """
    if validate.finite("p", p) <= 0.5:
        raise InputError(f"p={p!r} is not valid: the columns of μ need p above 0.5.")
    # Columns lie in the domain of (−A)^δ for δ < p/2 − ¼, and the noise gains another ½.
    gamma = min(p / 2 + 1 / 4, 1)
    # Mode j adds the variance ηⱼ yⱼ² j⁻⁸, and yⱼ falls faster than j^(−2γ).
    alpha = (11 + 4 * gamma) / 6
    return SPDE(
        basis=Dirichlet(),
        linear=Laplacian(0.01),
        drift=AffineDrift(1.0, -1.0),
        diffusion=GeneralDiffusion(_Columns(p)),
        noise=QWiener(_inverse_cube),
        regularity=Regularity(gamma=gamma, alpha=alpha, rho_q=3),
    )
