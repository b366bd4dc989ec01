"""The modes of a domain: how many there are, their eigenvalues and their grids."""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Annotated, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.types import Quadrature, Shape
from .axis import Modes
from .grids import EXACT, Grid, Grids, Nodes, PointArray
from .transforms import side_by_side

Same = TypeVar("Same", bound="ModeProduct")
Eigenvalues = Annotated[Tensor, "[paths] *modes"]


class ModeProduct:
    """The products of one mode from each of `bases`."""

    bases: tuple[Modes, ...]

    @property
    @abstractmethod
    def intrinsic_dimension(self) -> int:
        """The dimension of the region itself, which on a surface is less than its coordinates."""

    @property
    def by_field(self: Same) -> tuple[Same, ...]:
        """One domain for all fields, or one for each. Eigenvalues are those of the first."""
        return (self,)

    def of_field(self: Same, field: int) -> Same:
        return self.by_field[field % len(self.by_field)]

    def _all_bases(self) -> Iterator[Modes]:
        return (basis for own in self.by_field for basis in own.bases)

    @property
    def mode_axes(self) -> int:
        """The number of axes of the coefficients, and so of a `modes` argument."""
        return len(self.bases)

    def coordinates_along(self, axis: int) -> range:
        """The numbers of the coordinates that the modes of one axis depend on."""
        first = sum(basis.coordinates for basis in self.bases[:axis])
        return range(first, first + self.bases[axis].coordinates)

    @property
    def is_laplacian(self) -> bool:
        """Whether every field's modes are the Laplacian's own."""
        return all(basis.is_laplacian for basis in self._all_bases())

    @property
    def knows_its_operator(self) -> bool:
        """Whether `lap` can be written out in derivatives. A user's eigenpairs may be of any."""
        return True

    @property
    def paths(self) -> int | None:
        """The number of paths, if each has modes of its own."""
        return next((basis._paths for basis in self._all_bases() if basis._paths), None)

    @property
    def varies_by_path(self) -> bool:
        return self.paths is not None

    def require_paths(self, paths: int) -> None:
        """Refuse a number of paths other than that for which the modes were made."""
        for basis in self._all_bases():
            if basis._paths not in (None, paths):
                raise InputError(
                    f"A Robin wall or a coefficient in x has values for {basis._paths} paths, and "
                    f"this run has {paths}. Give one value for each path, or one for all."
                )

    # How many modes there can be, and what they cost

    @property
    def most_modes(self) -> float:
        """The number of modes that every axis of every field can have."""
        return min(basis.most_modes for basis in self._all_bases())

    def limit_modes(self, modes: Sequence[int]) -> Shape:
        """`modes`, lowered on each axis to what every field can have there."""
        return tuple(
            int(min(count, *(own.bases[axis].most_modes for own in self.by_field)))
            for axis, count in enumerate(modes)
        )

    def _with_counts(self, modes: Shape) -> Iterator[tuple[Modes, int]]:
        for own in self.by_field:
            yield from zip(own.bases, modes, strict=True)

    def require_modes(self, modes: Shape) -> None:
        for basis, count in self._with_counts(modes):
            basis.require_modes(count)

    def resolution_faults(self, modes: Shape) -> list[str]:
        """The text of a warning for each thing that `modes` fail to resolve."""
        faults = (basis._resolution_fault(count) for basis, count in self._with_counts(modes))
        return [fault for fault in dict.fromkeys(faults) if fault]

    def setup_seconds(self, modes: Shape) -> float:
        """About how long it takes to compute the modes."""
        return sum(basis.setup_seconds(count) for basis, count in self._with_counts(modes))

    def is_fast_along(self, axis: int) -> bool:
        """Whether all fields share sines and cosines along `axis`."""
        return False

    @property
    def is_fast(self) -> bool:
        """Whether that is so on every axis, which gives the domain a collocation grid."""
        return all(self.is_fast_along(axis) for axis in range(self.mode_axes))

    def fft_lengths(self, modes: Shape, quadrature: Quadrature) -> list[int | None]:
        """The length of the FFT along each axis, or None where there is none."""
        return [None] * self.mode_axes

    def matrix_numbers(self, modes: Shape, noise_modes: Shape, quadrature: Quadrature) -> int:
        """About how many numbers the transforms' matrices take while they are made."""
        copies = 6 * len(self.by_field) * (self.paths or 1)
        return sum(
            copies * count * basis.grid_size(count, "galerkin")
            for axis, (basis, count) in enumerate(zip(self.bases, modes, strict=True))
            if not self.is_fast_along(axis)
        )

    # Eigenvalues

    def _spread(self, along: Sequence[Annotated[Tensor, "[paths] modes"]]) -> list[Eigenvalues]:
        """Each axis's numbers, repeated along the other axes."""
        spread = []
        for axis, numbers in enumerate(along):
            shape = [1] * self.mode_axes
            shape[axis] = numbers.shape[-1]
            spread.append(numbers.reshape(*numbers.shape[:-1], *shape))
        return list(torch.broadcast_tensors(*spread))

    def _eigenvalue_terms(self, modes: Shape) -> list[Eigenvalues]:
        return self._spread([basis.rates(n) for basis, n in zip(self.bases, modes, strict=True)])

    def eigenvalues(self, modes: Shape) -> Eigenvalues:
        """The eigenvalues of the operator that `lap` stands for, with their gradients."""
        return functools.reduce(torch.add, self._eigenvalue_terms(modes))

    def flat_eigenvalues(self, fields: int, modes: Shape) -> Annotated[Tensor, "[paths] size"]:
        """Those of all `fields`, in the order of a run's coefficients."""
        each = [own.eigenvalues(modes).flatten(-self.mode_axes) for own in self.by_field]
        return side_by_side(each * (fields // len(each)))

    def squared_wavenumbers(self, modes: Shape) -> Eigenvalues:
        """|k|² of each mode. A mode that grows counts as k = 0."""
        return (-self.eigenvalues(modes)).clamp(min=0)

    def least_wavenumber(self) -> float:
        """The smallest |k| above 0 along any axis, or 1 if there is none."""
        firsts = [basis.rates(int(min(2, basis.most_modes))) for basis in self._all_bases()]
        squares = -torch.cat([first.detach().flatten() for first in firsts])
        return math.sqrt(min(squares[squares > 1e-20].tolist(), default=1.0))

    def axis_eigenvalues(self, modes: Shape) -> list[Eigenvalues]:
        """The eigenvalues of ∂²/∂x² for each coordinate, or none if the modes do not have them."""
        return []

    def far_eigenvalues(self, numbers: Sequence[np.ndarray], known: Shape) -> list[Eigenvalues]:
        """Each axis's share of the eigenvalues, on the product of any mode `numbers` from 1.

        About `known` modes are computed, and the others are extrapolated.
        """
        dimension = self.intrinsic_dimension // self.mode_axes
        each = zip(self.bases, numbers, known, strict=True)
        return self._spread(
            [EXACT(basis._far_eigenvalues(j, n, dimension)) for basis, j, n in each]
        )

    # Grids

    def grids(self, modes: Shape, quadrature: Quadrature) -> list[Grid | Nodes]:
        """The quadrature's points and weights along each axis."""
        return [basis.grid_for(n, quadrature) for basis, n in zip(self.bases, modes, strict=True)]

    def grid_with(self, axis: int, modes: int, points: int) -> Grid | Nodes | None:
        """The grid along `axis` with so many points, or as many more as the modes need.

        It is None where the points cannot be chosen.
        """
        return None

    def grid_sizes(self, modes: Shape, quadrature: Quadrature) -> list[int]:
        """About the sizes of `grids`, at no cost."""
        kind = quadrature if self.is_fast else "galerkin"
        return [
            max(own.bases[axis].grid_size(count, kind) for own in self.by_field)
            for axis, count in enumerate(modes)
        ]

    def points_of(self, grids: Grids) -> list[PointArray]:
        """The positions of the grids' points. Paired ones are shaped (coordinates, points)."""
        return [basis.start + grid.points for basis, grid in zip(self.bases, grids, strict=True)]

    def result_grids(self, modes: Shape) -> list[Grid | Nodes]:
        """The grids on which results are given."""
        return [basis._result_grid(n) for basis, n in zip(self.bases, modes, strict=True)]

    def result_points(self, modes: Shape, closed: bool = False) -> list[PointArray]:
        """Their positions, which `closed` continues to the walls if that keeps the spacing."""
        return self.points_of(self.result_grids(modes))

    def result_weights(self, modes: Shape) -> Annotated[np.ndarray, "*points"]:
        """The volume that each of those points stands for."""
        weights = [grid.weights for grid in self.result_grids(modes)]
        return functools.reduce(np.multiply.outer, weights)
