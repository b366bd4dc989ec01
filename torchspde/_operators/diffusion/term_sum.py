"""A diffusion at a resolution, as a sum of terms."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._bases.space import Space
from ..._core.types import Increments, LinearMap, Scalar, Values, Vector
from ..pointwise import GridFunction
from ..state import State
from .bound import BoundDiffusion
from .factors import Factor, side_by_side
from .noise_maps import Channel, NoiseMap, Zero


class TermSum(BoundDiffusion):
    """B(u) ΔW = Σₖ outerₖ(bₖ(t, u)·ΔWₖ), where each product is taken entry by entry.

    An evaluation `b` holds the factors bₖ side by side, and `dW` holds the noises ΔWₖ likewise.
    The shortcuts below follow from what is known about the factor and the noise.

    Args:
        factor: Gives all the bₖ.
        noise_map: Gives all the ΔWₖ.
        space: That of the state.
        term_count: The number of terms.
        outers: For each term, the map from its product to coefficients. Without them, a product
            is already of the same kind as the argument.
        term_sizes: The number of entries of each term, unless all have equally many.
        on_grid: Whether the argument is the solution's grid values, and not the state.
        variance: Σⱼ fⱼ², laid out like `dW`. It is needed where there are no `outers`.
        channels: The distinct noises on the grid, if there are several.
        given_derivative: The user's ∂b/∂u.
        matrix: The same B with its matrix spelled out.
        to_grid: Makes the same B for grid values, for `unprojected` and `as_written`.
    """

    def __init__(
        self,
        factor: Factor,
        noise_map: NoiseMap,
        space: Space,
        *,
        term_count: int = 1,
        outers: Sequence[LinearMap] = (),
        term_sizes: Sequence[int] = (),
        on_grid: bool = False,
        variance: Tensor | None = None,
        channels: Sequence[Channel] = (),
        given_derivative: GridFunction | None = None,
        matrix: BoundDiffusion | None = None,
        to_grid: Callable[[], "TermSum"] | None = None,
    ) -> None:
        super().__init__(space, noise_map.noise.size)
        self.factor = factor
        self.noise_map = noise_map
        self.term_count = term_count
        self.outers = tuple(outers)
        self._term_sizes = list(term_sizes)
        self.on_grid = on_grid
        if variance is not None:
            self.variance = variance
        self.channels = tuple(channels)
        self._given_derivative = given_derivative
        self._matrix = matrix
        self._to_grid = to_grid
        self._local: bool | None = None
        # An additive B reads no field, so none goes to the grid for it.
        self._argument_space = space.reading(frozenset()) if factor.additive and on_grid else space

        self.additive = factor.additive
        self.is_zero = isinstance(noise_map, Zero)
        self.noise_on_grid = noise_map.on_grid
        self.mode_amplitudes = noise_map.mode_amplitudes
        self.correlation = noise_map.noise.correlation
        self.grid_functions = factor.functions
        self._has_opposed_noises = any(
            not channel.share.is_meta and (channel.share < 0).any() for channel in self.channels
        )

    @property
    def local(self) -> bool:
        """Whether B′(u)(v·w) = B′(u)(v)·w for noise w, so that sums over j have closed forms."""
        if self._local is None:
            # Noise that is the same at every point passes through any function of the values.
            uniform = self.on_grid and self.noise_map.noise.scalar
            self._local = not self.outers and (uniform or self.factor.is_local())
        return self._local

    @property
    def is_diagonal(self) -> bool:
        return self.term_count == 1 and not self.channels and self.local

    def forward(self, t: Scalar, u: Vector) -> Vector:
        return self.factor(t, u)

    def noise(self, increments: Increments) -> Vector:
        return self.noise_map(increments)

    def argument(self, state: State) -> Vector:
        return state._on_grid(self._argument_space) if self.on_grid else state.y

    def project(self, v: Vector) -> Vector:
        return self.space.project(v) if self.on_grid else v

    def truncate(self, v: Vector) -> Vector:
        return self.space.truncate(v) if self.on_grid else v

    def truncate_factors(self, b: Vector) -> Vector:
        """P_N bₖ for each term."""
        return side_by_side([self.truncate(part) for part in self._by_term(b)])

    def _by_term(self, stacked: Vector) -> Sequence[Vector]:
        if self.term_count == 1:
            return (stacked,)
        if self._term_sizes:
            return stacked.split(self._term_sizes, -1)
        return stacked.chunk(self.term_count, -1)

    def sum_terms(self, products: Vector) -> Vector:
        """Σₖ outerₖ(productsₖ), of the same kind as the argument."""
        parts = self._by_term(products)
        if self.outers:
            parts = [outer(part) for outer, part in zip(self.outers, parts, strict=True)]
        return sum(parts[1:], parts[0])

    def times(self, b: Vector, dW: Vector) -> Vector:
        return self.sum_terms(b * dW)

    def unprojected(self) -> "TermSum | None":
        return self._to_grid() if self._to_grid is not None and self.outers else None

    def as_written(self) -> "TermSum":
        if self._to_grid is not None and not self.outers:
            return self._to_grid()
        if self._argument_space is self.space:
            return self
        written = copy.copy(self)
        written._argument_space = self.space
        return written

    def as_matrix(self) -> BoundDiffusion | None:
        return self._matrix

    def derivative(self, t: Scalar, u: Vector, v: Vector) -> Vector:
        if self.additive:
            is_like_argument = self.term_count == 1 and not self.outers
            return torch.zeros_like(v if is_like_argument else self(t, u))
        if self.factor.slope is not None:
            return self.factor.slope * v
        if self._given_derivative is not None and self.local:
            return self._given_derivative(t, u) * v
        return self.automatic_derivative(t, u, v)

    def _by_channel(self, function: Callable[[Values], Values], directions: Values) -> Values:
        """Each factor's entry of `function`, along the `directions` that share its noise.

        In an Itô term, one factor's direction enters another's only as far as their noises
        are correlated.
        """
        if not self.channels:
            return function(self.sum_terms(directions))
        parts = [
            channel.mask * function(self.sum_terms(channel.share * directions))
            for channel in self.channels
        ]
        return sum(parts[1:], parts[0])

    def variance_of(self, b: Vector) -> Vector:
        """The variance that `times` gives each entry in a unit of time."""
        correlated = b
        if self.term_count > 1:
            correlated = self._by_channel(lambda own: side_by_side([own] * self.term_count), b)
        return self.times(b * correlated, self.variance)

    def shifted(self, t: Scalar, u: Vector, shift: Vector) -> Vector:
        """b(u + shift), where each factor sees the shifts of the factors that share its noise."""
        return self._by_channel(lambda own: self(t, u + own), shift)

    def shifted_with_signs(self, t: Scalar, u: Vector, shift: Vector) -> Vector:
        """b(u + shift), where each factor sees the shifts of opposed noises reversed."""
        if not self._has_opposed_noises:
            return self(t, u + self.sum_terms(shift))
        parts = []
        for channel in self.channels:
            signed = torch.where(channel.share < 0, -shift, shift)
            parts.append(channel.mask * self(t, u + self.sum_terms(signed)))
        return sum(parts[1:], parts[0])

    def column_derivatives(self, t: Scalar, u: Vector, b: Vector) -> Vector:
        if self.additive:
            return torch.zeros_like(u)
        if self.factor.slope is not None:
            return (self.factor.slope * self.variance) * b
        if not self.local:
            return super().column_derivatives(t, u, b)
        along_b = self._by_channel(lambda own: self.derivative(t, u, own), b)
        return self.times(along_b, self.variance)

    def column_differences(self, t: Scalar, u: Vector, b: Vector, scale: Scalar) -> Vector:
        if self.additive:
            return torch.zeros_like(u)
        # The differences of σ·u are its derivatives, unless P_N stands between.
        if self.factor.slope is not None and not self.on_grid:
            return (scale * self.factor.slope * self.variance) * b
        return super().column_differences(t, u, b, scale)
