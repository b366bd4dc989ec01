"""Modes that are given at a cloud of points."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from torch import Tensor

from .._core.errors import InputError
from .._core.types import Quadrature, Shape
from .axis import Modes, ModeValues
from .computed import digest
from .conditions import Wall
from .domain import Cells, first_derivative
from .field_lift import FieldLift
from .grids import EXACT, Nodes, PointArray

Cloud = Annotated[np.ndarray, "points coordinates"]
NodeValues = Annotated[np.ndarray, "points functions"]
# How far outside its nearest cell a point may lie, in cells: a curved wall bulges past its chord.
_SLACK = 0.1
_NEAREST_CELLS = 8


class _Location(NamedTuple):
    """Each point's cell, and its barycentric coordinates there."""

    cells: Annotated[np.ndarray, "points"]
    shares: Annotated[np.ndarray, "points corners"]


class PointBasis(Modes):
    """Modes that are known at `points`, and are linear on the `cells` between them."""

    points: Cloud
    weights: Annotated[np.ndarray, "points"]
    cells: Cells
    _knows_its_operator = True

    @property
    @abstractmethod
    def _kind(self) -> str:
        """What it is, in words."""

    @abstractmethod
    def _at_nodes(self, modes: int, orders: Shape) -> NodeValues:
        """A derivative of the modes at the basis's own points."""

    def _slope_wall_normals(self) -> Annotated[np.ndarray, "coordinates points"] | None:
        """The outward normals times each point's share of the wall, if that fixes the slope."""
        return None

    def _field_lift(self, modes: int) -> FieldLift:
        raise NotImplementedError("Only a basis that has a condition at a wall has data to lift.")

    @property
    def coordinates(self) -> int:  # type: ignore[override]
        return self.points.shape[1]

    @property
    def _intrinsic_dimension(self) -> int:
        return self.coordinates

    @property
    def length(self) -> float:  # type: ignore[override]
        return float(np.ptp(self.points, axis=0).max())

    @property
    def volume(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    @functools.cached_property
    def _nodes(self) -> Nodes:
        return Nodes(self.points.T if self.coordinates > 1 else self.points[:, 0], self.weights)

    def grid_for(self, modes: int, quadrature: Quadrature) -> Nodes:
        return self._nodes

    def grid_size(self, modes: int, quadrature: Quadrature) -> int:
        return len(self.points)

    def _result_grid(self, modes: int) -> Nodes:
        return self._nodes

    def table(self, x: PointArray, modes: int, derivative: Shape | int = 0) -> ModeValues:
        self.require_modes(modes)
        orders = (derivative,) if isinstance(derivative, int) else derivative
        return self.interpolated(x, self._at_nodes(modes, orders))

    def divergence(
        self, modes: int, axis: int | None, walls: Sequence[Wall]
    ) -> Annotated[Tensor, "modes points"]:
        """The matrix from f to the coefficients of its derivative along `axis`, or else of Δf."""
        if axis is None:
            tested = self._at_nodes(modes, ()) * self.rates(modes).numpy()
        else:
            tested = -self._at_nodes(modes, first_derivative(axis))
        return EXACT(tested.T * self.weights)

    def interpolated(
        self, x: PointArray, values: NodeValues
    ) -> Annotated[Tensor, "points functions"]:
        """The functions that have `values` at the basis's own points, at `x`."""
        if np.array_equal(x, self._nodes.points):
            return EXACT(values)
        found = self._locate(x.reshape(self.coordinates, -1).T)
        return EXACT(np.einsum("pc,pcn->pn", found.shares, values[self.cells[found.cells]]))

    def _to_shares(self) -> Annotated[np.ndarray, "cells coordinates+1 corners"]:
        """For each cell, the matrix from a point and a 1 to its barycentric coordinates."""
        return np.linalg.pinv(_homogeneous(self.points[self.cells]))

    def _locate(self, x: Cloud) -> _Location:
        from scipy.spatial import KDTree

        corners = self.points[self.cells]
        to_shares = self._to_shares()

        def best(points: Cloud, among: Annotated[np.ndarray, "points candidates"]) -> _Location:
            """The candidate that each point lies deepest in."""
            shares = np.einsum("pd,pkdc->pkc", _homogeneous(points), to_shares[among])
            pick = (np.arange(len(points)), shares.min(-1).argmax(-1))
            return _Location(among[pick], shares[pick])

        count = min(len(corners), _NEAREST_CELLS)
        _, nearest = KDTree(corners.mean(1)).query(x, range(1, count + 1))
        cells, shares = best(x, nearest)
        every_cell = np.arange(len(corners))[None]
        for row in np.flatnonzero(shares.min(1) < -1e-9):
            cells[[row]], shares[[row]] = best(x[[row]], every_cell)
            if shares[row].min() < -_SLACK:
                raise InputError(
                    f"The point ({', '.join(f'{c:g}' for c in x[row])}) lies outside the "
                    "domain. Here the coordinates pair up point by point: give points within it."
                )
        shares = shares.clip(0)
        return _Location(cells, shares / shares.sum(1, keepdims=True))

    @functools.cached_property
    def _digest(self) -> str:
        arrays = [part for _, part in sorted(vars(self).items()) if isinstance(part, np.ndarray)]
        return digest(b"".join(array.tobytes() for array in arrays))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.points)} points #{self._digest})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))


def _homogeneous(points: np.ndarray) -> np.ndarray:
    """The points with a last coordinate of 1."""
    return np.concatenate([points, np.ones((*points.shape[:-1], 1))], -1)
