"""e^{θhA} for a share θ of a step that differs from row to row."""

import math
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch

from .._bases.space import Space
from .._core.types import Coeffs
from .bound_linear import BoundLinear

Shares = Annotated[np.ndarray, "rows"]
Flow = Callable[[Shares, Coeffs], Coeffs]
# Over what the halvings of a step leave, the fastest mode changes by at most this.
_MOST_LEFT = 2.0**-6
_TAYLOR_TERMS = 4


class _ByHalvings:
    """The product of the e^{hA/2ᵏ} that the bits of θ pick, and a Taylor series for the rest."""

    def __init__(self, A: BoundLinear, h: float, space: Space) -> None:
        sizes = A.eigenvalues.detach().abs()
        fastest = 0.0 if sizes.is_meta else sizes.max().item() * h
        halvings = math.ceil(math.log2(max(fastest, 1.0) / _MOST_LEFT))
        self._maps = [A.phi(0, h / 2**k) for k in range(halvings + 1)]
        self._apply = A.apply
        self._h = h
        self._place = space.place

    def __call__(self, shares: Shares, y: Coeffs) -> Coeffs:
        for k, propagate in enumerate(self._maps):
            digits = shares >= 0.5**k
            if digits.any():
                y = torch.where(torch.as_tensor(digits[:, None], device=y.device), propagate(y), y)
                shares = shares - digits * 0.5**k
        if not shares.any():
            return y
        time = self._place(shares[:, None] * self._h)
        total = y
        for order in range(_TAYLOR_TERMS, 0, -1):
            total = y + time / order * self._apply(total)
        return total


def times_factors(A: BoundLinear, space: Space, factors: Coeffs, y: Coeffs) -> Coeffs:
    """The coefficients `y`, each times its factor, for a diagonal A."""
    # Where the state is grid values, so are the arguments of A's own maps.
    return factors * y if space.on_grid else A.multiplier(factors)(y)


def linear_flow(A: BoundLinear, h: float, space: Space) -> Flow:
    """The map from θ between 0 and 1 and coefficients y to e^{θhA}y."""
    if not A.is_diagonal:
        return _ByHalvings(A, h, space)
    exponents = space.place(A.eigenvalues * h)

    def flow(shares: Shares, y: Coeffs) -> Coeffs:
        factors = (space.place(shares[:, None]) * exponents).exp()
        return times_factors(A, space, factors, y)

    return flow
