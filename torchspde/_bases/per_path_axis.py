"""An interval on which the modes of each path are computed on their own."""

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._core.stored import stored_as
from .axis import Axis, ModeValues, RobinCoefficients, Rows
from .computed import Computed, digest, robins_for
from .grids import EXACT, PointArray, WavenumberBounds, largest_of


@stored_as("PerPathAxis", "each", "length", "origin")
class PerPathAxis(Computed):
    """The axes of `each` path, stacked on one quadrature. `robins` are those of all paths."""

    def __init__(self, each: Sequence[Axis], robins: RobinCoefficients | None) -> None:
        super().__init__(each[0].start, each[0].length, robins)
        self.each = tuple(each)

    @property
    def _paths(self) -> int:  # type: ignore[override]
        return len(self.each)

    @property
    def is_laplacian(self) -> bool:  # type: ignore[override]
        return self.each[0].is_laplacian

    @property
    def most_modes(self) -> float:  # type: ignore[override]
        return min(axis.most_modes for axis in self.each)

    @property
    def learns(self) -> bool:
        return any(axis.learns for axis in self.each)

    def _for_paths(self, rows: Rows) -> Axis:
        numbers = torch.arange(len(self.each))[rows].tolist()
        if len(numbers) == 1:
            return self.each[numbers[0]]
        return PerPathAxis([self.each[n] for n in numbers], robins_for(self._robins, rows))

    def _with_laplacian_modes(self) -> Axis:
        each = [axis._with_laplacian_modes() for axis in self.each]
        is_shared = all(axis == each[0] and not axis.learns for axis in each)
        return each[0] if is_shared else PerPathAxis(each, self._robins)

    def _operator_text(self) -> Sequence[str]:
        if self.is_laplacian:
            return ()
        return [f"coefficients #{digest(repr(self.each).encode())} for {len(self.each)} paths"]

    def rates(self, modes: int) -> Annotated[Tensor, "paths modes"]:
        return torch.stack([axis.rates(modes) for axis in self.each])

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        return torch.stack([axis.table(x, modes, derivative) for axis in self.each])

    def _wavenumber_bounds(self, modes: int) -> WavenumberBounds:
        return largest_of([axis._wavenumber_bounds(modes) for axis in self.each])

    @property
    def _has_jumps(self) -> bool:
        return any(axis._has_jumps for axis in self.each)

    def _couplings(self, modes: int) -> Annotated[Tensor, "paths modes modes"] | None:
        each = [axis._couplings(modes) for axis in self.each]
        if all(own is None for own in each):
            return None
        zeros = EXACT(torch.zeros(modes, modes))
        return torch.stack([zeros if own is None else own for own in each])

    def _resolution_fault(self, modes: int) -> str | None:
        return next(filter(None, (axis._resolution_fault(modes) for axis in self.each)), None)

    def setup_seconds(self, modes: int) -> float:
        return sum(axis.setup_seconds(modes) for axis in self.each)

    def settle(self) -> None:
        for axis in self.each:
            axis.settle()
