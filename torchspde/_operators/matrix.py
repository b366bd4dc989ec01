"""B in the paper's general form: B(y)u = Σᵢⱼ μᵢⱼ(y) ⟨u, ẽⱼ⟩ eᵢ."""

from collections.abc import Callable
from typing import Annotated

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.functions import for_each_path, shaped
from .._core.types import Coeffs, Columns, Increments, Matrix, PerMode, Scalar, Vector
from .bound import BoundDiffusion

Function = Callable[..., Tensor]


def mode_numbers(space: Space, noise_size: int) -> tuple[Tensor, Tensor]:
    """i as a column and j as a row, counted from 1."""
    i, j = (space.place(torch.arange(1, size + 1)) for size in (space.size, noise_size))
    return i[:, None], j


class BoundMatrix(BoundDiffusion):
    """`mu` returns the entries (i, j) that it is given if `indexed`, and else all of them."""

    def __init__(
        self,
        mu: Function,
        indexed: bool,
        amplitudes: PerMode,
        space: Space,
        derivative: Function | None = None,
    ) -> None:
        super().__init__(amplitudes.shape[-1])
        self.paths = space.paths
        self.mu, self.indexed, self.given_derivative = mu, indexed, derivative
        self.amplitudes = amplitudes
        self.i, self.j = mode_numbers(space, self.noise_size)

    def _entries(self, function: Function, *ys: Coeffs) -> Matrix:
        y, label = ys[0], "GeneralDiffusion's function"
        shape = (*y.shape, self.noise_size)
        if self.indexed:
            return shaped(label, function(*ys, self.i, self.j), shape, y)
        mu = function(*ys)
        if not isinstance(mu, Tensor) or mu.shape[:-1] != y.shape or mu.shape[-1] < shape[-1]:
            got = tuple(mu.shape) if isinstance(mu, Tensor) else type(mu).__name__
            raise InputError(
                f"{label} returned shape {got} for y of shape {tuple(y.shape)}: return "
                f"(paths, modes, noise_modes) = {shape}."
            )
        return shaped(label, mu[..., : self.noise_size], shape, y)

    def forward(self, t: Scalar, u: Coeffs) -> Matrix:
        return self._entries(self.mu, u)

    def noise(self, increments: Increments) -> Vector:
        return increments * self.amplitudes

    def times(self, b: Matrix, dW: Vector) -> Coeffs:
        return (b * dW[..., None, :]).sum(-1)

    def derivative(self, t: Scalar, u: Coeffs, v: Coeffs) -> Matrix:
        if self.given_derivative is None:
            return super().derivative(t, u, v)
        return self._entries(self.given_derivative, u, v)

    def columns(self, b: Matrix) -> Columns:
        return (b * self.amplitudes[..., None, :]).movedim(-1, 0)

    def _own(self, function: Function, *stacks: Columns) -> Columns:
        def column(j: Tensor, *ys: Coeffs) -> Coeffs:
            mu = function(*ys, self.i, j[..., None])
            return shaped("GeneralDiffusion's function", mu, (*ys[0].shape, 1), ys[0])[..., 0]

        if self.indexed:
            j = for_each_path(self.j[:, None, None], (*stacks[0].shape[:2], 1), stacks[0])
            own = self.by_column(column, j, *stacks)
        else:
            mu = self.by_column(lambda *ys: self._entries(function, *ys), *stacks)
            own = mu.diagonal(dim1=0, dim2=3).movedim(-1, 0)
        return own * self.amplitudes.reshape(-1, self.noise_size).T[..., None]

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        return self._own(self.mu, us)

    def column_derivatives(self, t: Scalar, u: Coeffs, b: Matrix) -> Coeffs:
        if self.given_derivative is None:
            return super().column_derivatives(t, u, b)
        columns = self.columns(b)
        return self._own(self.given_derivative, u.expand_as(columns), columns).sum(0)

    def derivative_tensor(
        self, t: Scalar, u: Coeffs
    ) -> Annotated[Tensor, "directions paths modes noise_modes"]:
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

    def contract(
        self, phi: Annotated[Tensor, "directions paths modes noise_modes"], weights: Matrix
    ) -> Coeffs:
        """Σₖⱼ φᵢⱼᵏ weightsₖⱼ."""
        return (phi * weights.movedim(1, 0)[:, :, None, :]).sum((0, 3))

    def as_matrix(self) -> "BoundMatrix":
        return self
