"""B in the paper's general form: B(y)u = Σᵢⱼ μᵢⱼ(y) ⟨u, ẽⱼ⟩ eᵢ.

As a sum of terms, this would have one for each noise mode, and each term would be evaluated for
every column. A matrix can instead be asked for single columns, which is what gives the paper's
schemes their costs.
"""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from ..._bases.space import Space
from ..._core.errors import InputError
from ..._core.functions import for_each_path, shaped
from ..._core.types import Coeffs, Columns, Increments, Matrix, PerMode, Scalar, Vector
from .bound import BoundDiffusion

Function = Callable[..., Tensor]
DerivativeTensor = Annotated[Tensor, "directions paths modes noise_modes"]
_LABEL = "GeneralDiffusion's function"


def mode_numbers(space: Space, noise_size: int) -> tuple[Tensor, Tensor]:
    """i as a column and j as a row, counted from 1."""
    i = space.place(torch.arange(1, space.size + 1))
    j = space.place(torch.arange(1, noise_size + 1))
    return i[:, None], j


class BoundMatrix(BoundDiffusion):
    """B as a matrix on the coefficients.

    Args:
        mu: Returns the entries (i, j) that it is given if `indexed`, and else all of them.
        indexed: Whether `mu` and `derivative` take the mode numbers.
        amplitudes: The √ηⱼ.
        space: That of the state.
        derivative: The user's Dμ(y)v.
    """

    def __init__(
        self,
        mu: Function,
        indexed: bool,
        amplitudes: PerMode,
        space: Space,
        derivative: Function | None = None,
    ) -> None:
        super().__init__(space, amplitudes.shape[-1])
        self.mu = mu
        self.indexed = indexed
        self.given_derivative = derivative
        self.amplitudes = amplitudes
        self.i, self.j = mode_numbers(space, self.noise_size)

    def _entries(self, function: Function, *ys: Coeffs) -> Matrix:
        """The whole matrix of `mu` at y, or of its derivative at y along v."""
        y = ys[0]
        shape = (*y.shape, self.noise_size)
        if self.indexed:
            return shaped(_LABEL, function(*ys, self.i, self.j), shape, y)
        mu = function(*ys)
        if not isinstance(mu, Tensor) or mu.shape[:-1] != y.shape or mu.shape[-1] < shape[-1]:
            got = tuple(mu.shape) if isinstance(mu, Tensor) else type(mu).__name__
            raise InputError(
                f"{_LABEL} returned shape {got} for y of shape {tuple(y.shape)}: return "
                f"(paths, modes, noise_modes) = {shape}."
            )
        return shaped(_LABEL, mu[..., : self.noise_size], shape, y)

    def forward(self, t: Scalar, u: Coeffs) -> Matrix:
        return self._entries(self.mu, u)

    def noise(self, increments: Increments) -> Vector:
        return increments * self.amplitudes

    def times(self, b: Matrix, dW: Vector) -> Coeffs:
        return (b * dW[..., None, :]).sum(-1)

    def derivative(self, t: Scalar, u: Coeffs, v: Coeffs) -> Matrix:
        if self.given_derivative is None:
            return self.automatic_derivative(t, u, v)
        return self._entries(self.given_derivative, u, v)

    def columns(self, b: Matrix) -> Columns:
        return (b * self.amplitudes[..., None, :]).movedim(-1, 0)

    def _own_columns_of(self, function: Function, *stacks: Columns) -> Columns:
        """Column j of `function`, at entry j of the `stacks`, times √ηⱼ."""

        def column(j: Tensor, *ys: Coeffs) -> Coeffs:
            mu = function(*ys, self.i, j[..., None])
            return shaped(_LABEL, mu, (*ys[0].shape, 1), ys[0])[..., 0]

        if self.indexed:
            j = for_each_path(self.j[:, None, None], (*stacks[0].shape[:2], 1), stacks[0])
            own = self.by_column(column, j, *stacks)
        else:
            mu = self.by_column(lambda *ys: self._entries(function, *ys), *stacks)
            own = mu.diagonal(dim1=0, dim2=3).movedim(-1, 0)
        return own * self.amplitudes.reshape(-1, self.noise_size).T[..., None]

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        return self._own_columns_of(self.mu, us)

    def column_derivatives(self, t: Scalar, u: Coeffs, b: Matrix) -> Coeffs:
        if self.given_derivative is None:
            return super().column_derivatives(t, u, b)
        columns = self.columns(b)
        return self._own_columns_of(self.given_derivative, u.expand_as(columns), columns).sum(0)

    def derivative_tensor(self, t: Scalar, u: Coeffs) -> DerivativeTensor:
        """φᵢⱼᵏ = ∂μᵢⱼ/∂yₖ for every k."""
        paths, size = u.shape
        identity = torch.eye(size, dtype=u.dtype, device=u.device)
        directions = identity[:, None, :].expand(size, paths, size)
        if self.given_derivative is None:
            # Unlike one large batch, this evaluates μ itself only once.
            return torch.func.vmap(lambda v: self.derivative(t, u, v))(directions)
        return self.by_column(
            lambda *ys: self.derivative(t, *ys), u.expand_as(directions), directions
        )

    def contract(self, phi: DerivativeTensor, weights: Matrix) -> Coeffs:
        """Σₖⱼ φᵢⱼᵏ weightsₖⱼ."""
        return (phi * weights.movedim(1, 0)[:, :, None, :]).sum((0, 3))

    def as_matrix(self) -> "BoundMatrix":
        return self
