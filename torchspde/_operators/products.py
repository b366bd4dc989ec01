"""B ΔW = b(u) ⊙ ΔW, elementwise on the grid or on coefficients."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._bases import series
from .._bases.dense import Dense
from .._bases.space import Space
from .._core.functions import shaped
from .._core.types import (
    Coeffs,
    Columns,
    Increments,
    LinearMap,
    Matrix,
    PerMode,
    Scalar,
    Values,
    Vector,
)
from .._noise.covariance import BoundNoise
from .bound import BoundDiffusion
from .matrix import BoundMatrix
from .pointwise import GridFunction
from .state import State


class Product(BoundDiffusion):
    """`variance` is Σⱼ fⱼ², element by element."""

    variance: Tensor

    def times(self, b: Vector, dW: Vector) -> Vector:
        return b * dW

    def columns(self, b: Vector) -> Columns:
        return b * self.noise_modes(b)

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        return self.by_column(lambda u: self(t, u), us) * self.noise_modes(us)

    def shifted(self, t: Scalar, u: Vector, shift: Vector) -> Vector:
        """b(u + shift), where each field's b sees the shift of the fields that share its noise."""
        return self(t, u + shift)


class Linear(Product):
    """b(u) = slope·u on coefficients, whose sums over j have closed forms."""

    def __init__(self, slope: Tensor, variance: Tensor, noise: LinearMap, noise_size: int) -> None:
        super().__init__(noise_size)
        self.slope, self.variance, self.to_noise = slope, variance, noise

    def noise(self, increments: Increments) -> Vector:
        return self.to_noise(increments)

    def forward(self, t: Scalar, u: Coeffs) -> Coeffs:
        return self.slope * u

    def derivative(self, t: Scalar, u: Coeffs, v: Coeffs) -> Coeffs:
        return self.slope * v

    def column_derivatives(self, t: Scalar, u: Coeffs, b: Coeffs) -> Coeffs:
        return (self.slope * self.variance) * b

    def column_differences(self, t: Scalar, u: Coeffs, b: Coeffs, scale: Scalar) -> Coeffs:
        return scale * self.column_derivatives(t, u, b)


class Unit(Linear):
    """b(u) = 1, with all of B in the map from increments."""

    def __init__(self, noise: LinearMap, noise_size: int, space: Space) -> None:
        super().__init__(space.place(0.0), space.place(0.0), noise, noise_size)

    def forward(self, t: Scalar, u: Coeffs) -> Coeffs:
        return u.new_ones(()).expand(u.shape)


class Separable(Product):
    """μᵢⱼ(y) = weightsᵢⱼ·gᵢ(y)."""

    def __init__(
        self,
        g: Callable[[Coeffs], Coeffs] | None,
        weights: Tensor,
        amplitudes: PerMode,
        space: Space,
    ) -> None:
        super().__init__(amplitudes.shape[-1])
        self.g, self.weights, self.amplitudes, self.space = g, weights, amplitudes, space
        self.to_noise = Dense(weights)
        self.variance = Dense(weights.square())(amplitudes.square())

    def noise(self, increments: Increments) -> Vector:
        return self.to_noise(increments * self.amplitudes)

    def _factor(self, y: Coeffs) -> Coeffs:
        return y if self.g is None else shaped("SeparableDiffusion's g", self.g(y), y.shape, y)

    def forward(self, t: Scalar, u: Coeffs) -> Coeffs:
        return self._factor(u)

    def derivative(self, t: Scalar, u: Coeffs, v: Coeffs) -> Coeffs:
        return v if self.g is None else super().derivative(t, u, v)

    def column_derivatives(self, t: Scalar, u: Coeffs, b: Coeffs) -> Coeffs:
        return self.variance * b if self.g is None else super().column_derivatives(t, u, b)

    def column_differences(self, t: Scalar, u: Coeffs, b: Coeffs, scale: Scalar) -> Coeffs:
        if self.g is None:
            return (scale * self.variance) * b
        return super().column_differences(t, u, b, scale)

    def _mu(self, y: Coeffs) -> Matrix:
        return self._factor(y)[..., None] * self.weights

    def as_matrix(self) -> BoundMatrix:
        return BoundMatrix(self._mu, False, self.amplitudes, self.space)


class Pointwise(Product):
    """b(t, x, u) on the grid."""

    def __init__(
        self, f: GridFunction, noise: BoundNoise, derivative: GridFunction | None = None
    ) -> None:
        super().__init__(noise.size)
        self.f, self.given_derivative, space = f, derivative, f.space
        self.to_noise, self.space, self.variance = noise, space, noise.variance()
        each = self.variance.shape[-1] // space.fields
        self.field_masks = space.place(torch.eye(space.fields).repeat_interleave(each, dim=1))
        self.shares = noise.shares()
        self._local = True if noise.scalar else None

    @property
    def local(self) -> bool:
        if self._local is None:
            self._local = self.f.is_local()
        return self._local

    def forward(self, t: Scalar, u: Values) -> Values:
        return self.f(t, u)

    def noise(self, increments: Increments) -> Values:
        return self.to_noise(increments)

    def argument(self, state: State) -> Values:
        return state._on_grid(self.space)

    def project(self, v: Values) -> Vector:
        return self.space.project(v)

    def truncate(self, v: Values) -> Values:
        return self.space.truncate(v)

    def derivative(self, t: Scalar, u: Values, v: Values) -> Values:
        if self.given_derivative is None or not self.local:
            return super().derivative(t, u, v)
        return self.given_derivative(t, u) * v

    def _by_field(self, function: Callable[[Values], Values], v: Values) -> Values:
        # Another field's direction enters an Itô term only as far as their noises are shared.
        if self.space.fields == 1:
            return function(v)
        masks = self.field_masks.unbind()
        pairs = zip(masks, self.shares or masks, strict=True)
        parts = [mask * function(share * v) for mask, share in pairs]
        return sum(parts[1:], parts[0])

    def shifted(self, t: Scalar, u: Values, shift: Values) -> Values:
        return self._by_field(lambda own: self(t, u + own), shift)

    def column_derivatives(self, t: Scalar, u: Values, b: Values) -> Values:
        if not self.local:
            return super().column_derivatives(t, u, b)
        return self._by_field(lambda own: self.derivative(t, u, own), b) * self.variance


class Additive(Pointwise):
    """σ(t, x) on the grid, which has no derivative in u."""

    def derivative(self, t: Scalar, u: Values, v: Values) -> Values:
        return torch.zeros_like(v)

    def column_differences(self, t: Scalar, u: Values, b: Values, scale: Scalar) -> Values:
        return torch.zeros_like(b)


class ModeByMode:
    """Increments to coefficients, for noise in the solution's own basis."""

    def __init__(self, sigma: Tensor, noise: BoundNoise, space: Space) -> None:
        self.scale, self.source = sigma * noise.amplitudes, (space.fields, *noise.modes)
        self.modes, self.mixed = space.modes, noise.mixed

    def __call__(self, increments: Increments) -> Coeffs:
        scaled = (self.mixed(increments) * self.scale).unflatten(-1, self.source)
        return series.resize(scaled, self.modes).flatten(-len(self.source))


class ThroughGrid:
    """Increments to P_N(σ(x)·ΔW)."""

    def __init__(self, sigma: Values, noise: BoundNoise, space: Space) -> None:
        self.sigma, self.noise, self.space = sigma, noise, space

    def __call__(self, increments: Increments) -> Vector:
        return self.space.project(self.sigma * self.noise(increments))


class Scaled:
    def __init__(self, amplitude: Tensor) -> None:
        self.amplitude = amplitude

    def __call__(self, increments: Increments) -> Vector:
        return increments[..., :1] * self.amplitude
