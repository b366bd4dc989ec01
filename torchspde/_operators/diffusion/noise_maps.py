"""The linear maps from Brownian increments to the ΔW that a diffusion's factors multiply."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bases import series
from ..._bases.dense import Dense
from ..._bases.some_fields import ToZeros
from ..._bases.space import Space
from ..._core.types import Coeffs, Increments, LinearMap, PerMode, PerPoint, Values, Vector
from ..._noise.covariance import BoundNoise
from ..derivatives import AXES, Words, axis_of
from .factors import side_by_side


class NoiseMap:
    """A linear map of the increments, with what is known about it.

    Attributes:
        noise: The noise that it maps.
        on_grid: Whether the noise passes through the grid.
        mode_amplitudes: If each mode gets its own Brownian motion, the factor on it.
    """

    on_grid: bool = False
    mode_amplitudes: PerMode | None = None

    def __init__(self, noise: BoundNoise) -> None:
        self.noise = noise

    def __call__(self, increments: Increments) -> Vector:
        raise NotImplementedError


class Zero(NoiseMap):
    """σ·ΔW for a σ of 0, which takes neither a transform nor memory."""

    def __init__(self, sigma: Tensor, noise: BoundNoise, space: Space) -> None:
        super().__init__(noise)
        rows = np.broadcast_shapes(sigma.shape[:-1], noise.amplitudes.shape[:-1])
        self.mode_amplitudes = sigma.new_zeros(()).expand(*rows, space.size)
        self._zeros = ToZeros(space.size)

    def __call__(self, increments: Increments) -> Vector:
        zeros = self._zeros(increments)
        # Given increments must still get their gradient of 0.
        return zeros * increments[..., :1] if increments.requires_grad else zeros


class OwnModes(NoiseMap):
    """The coefficients of σ·ΔW, for a constant σ and a noise in the solution's own basis."""

    def __init__(self, sigma: Tensor, noise: BoundNoise, space: Space) -> None:
        super().__init__(noise)
        self._scale = sigma * noise.amplitudes
        self._by_field = (space.fields, *noise.modes)
        self._modes = space.modes
        self.mode_amplitudes = self._resized(self._scale)

    def _resized(self, by_noise_mode: Tensor) -> Coeffs:
        resized = series.resize(by_noise_mode.unflatten(-1, self._by_field), self._modes)
        return resized.flatten(-len(self._by_field))

    def __call__(self, increments: Increments) -> Coeffs:
        return self._resized(self.noise.mixed(increments) * self._scale)


class Projected(NoiseMap):
    """P_N(σ(x)·ΔW), of the same kind as the state."""

    on_grid = True

    def __init__(self, sigma: Values, noise: BoundNoise, space: Space) -> None:
        super().__init__(noise)
        self.sigma = sigma
        self.space = space

    def __call__(self, increments: Increments) -> Vector:
        return self.space.project(self.sigma * self.noise(increments))


class Uniform(NoiseMap):
    """One number for each path, for a single noise that is the same at every point."""

    def __init__(self, noise: BoundNoise) -> None:
        super().__init__(noise)
        self.amplitude = noise.amplitudes[..., :1]

    def __call__(self, increments: Increments) -> Vector:
        return increments[..., :1] * self.amplitude


class WeightedModes(NoiseMap):
    """Σⱼ weightsᵢⱼ √ηⱼ Δβⱼ for each mode i."""

    def __init__(self, weights: Annotated[Tensor, "modes noise_modes"], noise: BoundNoise) -> None:
        super().__init__(noise)
        self.weights = Dense(weights)

    def __call__(self, increments: Increments) -> Coeffs:
        return self.weights(increments * self.noise.amplitudes)


class NoiseOfField(NamedTuple):
    """The noise that one field has in one term: a derivative of one of the noise's channels."""

    words: Words
    channel: int


class OnGrid(NoiseMap):
    """The grid values of each field's noise in each term, side by side."""

    on_grid = True

    def __init__(self, sources: Sequence[NoiseOfField], noise: BoundNoise, space: Space) -> None:
        super().__init__(noise)
        self.sources = tuple(sources)
        self.is_plain = self.sources == tuple(NoiseOfField((), n) for n in range(noise.channels))
        # Each derivative is taken once, however many terms have it.
        derivatives = list(dict.fromkeys(source.words for source in sources))
        self._maps = [_derivative_of(noise, words, space) for words in derivatives]
        self._positions = [
            derivatives.index(source.words) * noise.channels + source.channel for source in sources
        ]

    def __call__(self, increments: Increments) -> Values:
        if self.is_plain:
            return self.noise(increments)
        count = self.noise.channels
        parts = [part for to in self._maps for part in to(increments).chunk(count, -1)]
        return side_by_side([parts[position] for position in self._positions])

    def for_each_source(self, by_channel: PerPoint) -> PerPoint:
        """A quantity of each channel, such as its variance, laid out as this map's values are."""
        if self.is_plain:
            return by_channel
        parts = by_channel.chunk(self.noise.channels, -1)
        return side_by_side([parts[source.channel] for source in self.sources])


def _derivative_of(noise: BoundNoise, words: Words, space: Space) -> LinearMap:
    if not words:
        return noise
    axes = [axis_of(word, space) for word in words if word != "lap"]
    orders = tuple(axes.count(axis) for axis in range(len(AXES)))
    return noise.derivative(orders, words.count("lap"))


class Channel(NamedTuple):
    """One noise among those of all terms and fields, which stand side by side on the grid.

    Attributes:
        position: The first place where it stands, counted in whole grids.
        places: The number of such places, for all noises.
        mask: 1 wherever it stands, and 0 elsewhere.
        share: The covariance of the noise at each place with this one, over this one's variance.
    """

    position: int
    places: int
    mask: PerPoint
    share: PerPoint

    def everywhere(self, values: Values) -> Values:
        """This noise's part of `values`, repeated in every place."""
        return side_by_side([values.chunk(self.places, -1)[self.position]] * self.places)


def channels_of(grid: OnGrid, driven: Sequence[int], space: Space) -> tuple[Channel, ...]:
    """The distinct noises at the `driven` places of `grid`. A single one is not listed."""
    numbers = [source.channel for source in grid.sources]
    distinct = list(dict.fromkeys(numbers[place] for place in driven))
    if len(distinct) < 2:
        return ()
    channels = []
    for number in distinct:
        is_here = torch.tensor([own == number for own in numbers])
        mask = space.place(is_here.repeat_interleave(math.prod(space.points)))
        shares = grid.noise.shares(number)
        share = mask if shares is None else grid.for_each_source(shares)
        channels.append(Channel(numbers.index(number), len(numbers), mask, share))
    return tuple(channels)
