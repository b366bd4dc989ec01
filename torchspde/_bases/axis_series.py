"""What a transform along one axis is, apart from how it is computed."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .grids import Grid, ModeArray
from .intervals import Interval


@dataclass(frozen=True)
class AxisSeries:
    """The map from coefficients to the values of a `derivative` on `grid`.

    With `analysis` it maps values f to ⟨f, eᵢ⟩, or to −⟨f, eᵢ′⟩ for the first derivative.
    The basis starts at 0.
    """

    basis: Interval
    modes: int
    grid: Grid
    derivative: int = 0
    analysis: bool = False

    @property
    def sizes(self) -> tuple[int, int]:
        """The sizes of its argument and of its result."""
        return (self.grid.size, self.modes) if self.analysis else (self.modes, self.grid.size)

    @property
    def period(self) -> int:
        """The modes' common period, in grid cells."""
        return self.basis.period(self.grid)

    @property
    def weights(self) -> ModeArray:
        """What the analysis multiplies each mode's plain sum by."""
        # The grid sees the highest periodic cosine only at its peaks, which doubles its norm.
        highest = 2 * self.basis.harmonics(self.modes) == self.period
        return self.grid.spacing * np.where(highest, 0.5, 1.0) * (-1) ** self.derivative

    @property
    def end_columns(self) -> Annotated[np.ndarray, "modes 2"] | None:
        """What the sine sum misses of the two lines that are 1 at one end and 0 at the other.

        With these added, a function that does not vanish at the ends is projected as accurately
        as one that does: its coefficients' 1/k part is exact, and only a 1/k³ part aliases.
        """
        if not (self.analysis and self.grid.closed) or self.derivative:
            return None
        k = self.basis.wavenumbers(self.modes)
        half_cell = self.grid.spacing / 2
        left = self.basis.amplitudes(self.modes) * (1 / k - half_cell / np.tan(k * half_cell))
        return np.stack([left, left * (-1.0) ** np.arange(self.modes)], axis=1)

    @property
    def matrix(self) -> Annotated[np.ndarray, "outputs inputs"]:
        return _matrix(self)


def series_of(
    basis: Interval, modes: int, grid: Grid, derivative: int = 0, analysis: bool = False
) -> AxisSeries:
    """The `AxisSeries` of a basis that may start anywhere."""
    at_zero = dataclasses.replace(basis, origin=None) if basis.origin else basis
    return AxisSeries(at_zero, modes, grid, derivative, analysis)


@functools.lru_cache(maxsize=32)
def _matrix(series: AxisSeries) -> np.ndarray:
    functions = series.basis.functions(series.grid.points, series.modes, series.derivative)
    if not series.analysis:
        return functions
    matrix = (functions * series.weights).T.copy()
    ends = series.end_columns
    if ends is not None:
        matrix[:, [0, -1]] = ends
    return matrix
