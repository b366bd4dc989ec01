"""The Laplacian's eigenfunctions between any two walls that take energy out or keep it."""

import functools
import math
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.stored import stored_as
from .axis import Axis, ModeValues, RobinCoefficients, Rows
from .computed import Computed, PlainRobin, paths_of, plain_robins, robins_for
from .grids import EXACT, PointArray

Wavenumbers = Annotated[Tensor, "[paths] modes"]
# Each start is within a factor of about 3 of its root, from where 6 steps reach rounding.
_NEWTON_STEPS = 8


@functools.lru_cache(maxsize=64)
def _roots(length: float, robins: tuple[PlainRobin, ...], modes: int) -> np.ndarray:
    """The solutions k of kL = θ₀ + θ₁ + iπ, shaped ([paths,] modes).

    SciPy's `newton` would do, but importing it takes ten times as long as a short solve.
    """
    # In z = kL and rL. A wall that fixes the value has θ = π/2.
    walls = [length * np.array(robin)[..., None] for robin in robins if robin is not None]
    turns = math.pi * (np.arange(modes) + (2 - len(walls)) / 2)
    # The excess rises and is concave, so Newton's method converges from any start below a root.
    z = np.maximum(turns, np.minimum(np.sqrt(functools.reduce(np.maximum, walls) / 2), 1.0))
    is_constant = z == 0
    for _ in range(_NEWTON_STEPS):
        excess = z - turns - sum(np.arctan2(wall, z) for wall in walls)
        slope = 1 + sum(wall / np.where(is_constant, 1.0, wall**2 + z**2) for wall in walls)
        z = z - excess / slope
    return z / length


@stored_as("Mixed", "length", "origin")
class Mixed(Computed):
    """The modes cos(kx − θ₀), where tan θ = r/k at each wall and kL = θ₀ + θ₁ + iπ.

    Each Robin coefficient r is at least 0, and may have a value for each path.
    """

    most_modes = 4096
    _robins: RobinCoefficients

    @property
    def _paths(self) -> int | None:  # type: ignore[override]
        return paths_of(self._robins)

    def _for_paths(self, rows: Rows) -> Axis:
        if self._paths is None:
            return self
        return Mixed(self.start, self.length, robins_for(self._robins, rows))

    def _angles(self, k: Wavenumbers) -> list[Wavenumbers]:
        """θ at each wall."""
        right_angle = torch.full_like(k, math.pi / 2)
        return [right_angle if r is None else torch.atan2(EXACT(r), k) for r in self._robins]

    def _wavenumbers(self, modes: int) -> Wavenumbers:
        roots = EXACT(_roots(self.length, plain_robins(self._robins), modes))
        turns = EXACT(np.arange(modes) * math.pi)
        robins = [robin for robin in self._robins if robin is not None]
        # A path between two insulated walls has the constant mode, where θ has no slope.
        is_wave = roots > 0
        k = torch.where(is_wave, roots, 1.0)
        # Newton's steps, taken in PyTorch, give the roots their derivatives.
        for _ in range(3):
            excess = k * self.length - sum(self._angles(k)) - turns
            slope = self.length + sum(r / (r**2 + k**2) for r in robins)
            k = torch.where(is_wave, k - excess / slope, 1.0)
        return torch.where(is_wave, k, 0.0)

    def rates(self, modes: int) -> Annotated[Tensor, "[paths] modes"]:
        return -(self._wavenumbers(modes) ** 2)

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        along = x - self.start
        k = self._wavenumbers(modes)
        left, right = self._angles(k)
        from_walls = ((2 * left).sin() + (2 * right).sin()) / (4 * torch.where(k > 0, k, 1.0))
        squared_norms = torch.where(k > 0, self.length / 2 + from_walls, self.length)
        heights = k**derivative / squared_norms.sqrt()
        phases = EXACT(along)[:, None] * k[..., None, :] - left[..., None, :]
        table = torch.cos(phases + derivative * math.pi / 2) * heights[..., None, :]
        return table if derivative else self._zero_at_held_walls(table, along)
