"""The Laplacian's eigenfunctions between any two walls that take energy out or keep it."""

import functools
import math
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.stored import stored_as
from .axis import Axis, ModeValues, RobinCoefficients
from .grids import EXACT, PointArray


class Computed(Axis):
    """An interval whose modes are not those of a fast transform."""

    def __init__(self, start: float, length: float, ratios: RobinCoefficients | None) -> None:
        self.origin, self.length, self.wall_ratios = start, length, ratios

    @property
    def start(self) -> float:
        return self.origin

    @property
    def robin_coefficients(self) -> RobinCoefficients | None:
        return self.wall_ratios

    @property
    def learns(self) -> bool:
        return any(
            getattr(ratio, "requires_grad", False) for ratio in self.robin_coefficients or ()
        )

    def _identity(self) -> tuple[Any, ...]:
        ratios = self.robin_coefficients and tuple(
            r if r is None else EXACT(r).item() for r in self.robin_coefficients
        )
        return self.start, self.length, ratios

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        start, length, ratios, *more = self._identity()
        walls = ["value" if r is None else f"robin {r!r}" if r else "slope" for r in ratios or ()]
        parts = [repr(start), repr(start + length), *(walls or ["periodic"]), *more]
        return f"Segment({', '.join(parts)})"


@functools.lru_cache(maxsize=64)
def _roots(length: float, ratios: tuple[float | None, ...], modes: int) -> np.ndarray:
    """The wavenumbers, by bisection."""
    turns, width = np.arange(modes) * math.pi, math.pi / length
    k = turns / length
    for _ in range(40):
        width /= 2
        angles = (math.pi / 2 if r is None else np.arctan2(r, k + width) for r in ratios)
        k = k + width * ((k + width) * length - sum(angles) < turns)
    return k + width


@stored_as("Mixed", "length", "origin", "wall_ratios")
class Mixed(Computed):
    """The modes are cos(kx − θ₀), where tan θ = r/k at each wall and kL = θ₀ + θ₁ + iπ."""

    most_modes = 4096
    robin_coefficients: RobinCoefficients

    def _angles(self, k: Tensor) -> list[Tensor]:
        right_angle = torch.full_like(k, math.pi / 2)
        return [
            right_angle if r is None else torch.atan2(EXACT(r), k) for r in self.robin_coefficients
        ]

    def _wavenumbers(self, modes: int) -> Annotated[Tensor, "modes"]:
        turns, ratios = (
            EXACT(np.arange(modes) * math.pi),
            [r for r in self.robin_coefficients if r is not None],
        )

        def excess(k: Tensor) -> Tensor:
            return k * self.length - sum(self._angles(k)) - turns

        k = EXACT(_roots(*self._identity()[1:], modes))
        # Newton's steps polish the roots, and give them their derivatives.
        for _ in range(3):
            k = k - excess(k) / (self.length + sum(r / (r**2 + k**2) for r in ratios))
        return k

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        return -(self._wavenumbers(modes) ** 2)

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        k, along = self._wavenumbers(modes), x - self.start
        left, right = self._angles(k)
        squares = self.length / 2 + ((2 * left).sin() + (2 * right).sin()) / (4 * k)
        waves = torch.cos(EXACT(along)[:, None] * k - left + derivative * math.pi / 2)
        return pinned(self, along, derivative, waves * k**derivative / squares.sqrt())


def pinned(axis: Axis, along: PointArray, derivative: int, table: ModeValues) -> ModeValues:
    """A zero at a wall must not round to a negative number, whose root is NaN."""
    for ratio, wall in zip(axis.robin_coefficients or (), (0.0, axis.length), strict=False):
        if ratio is None and not derivative:
            table = table * EXACT(np.abs(along - wall) > 1e-14 * axis.length)[:, None]
    return table
