"""Modes that are given at a cloud of points."""

import functools
import hashlib
from typing import Annotated, Any

import numpy as np
from torch import Tensor

from .._core.errors import InputError
from .._core.functions import as_real
from .._core.types import Quadrature, Shape
from .axis import Modes, ModeValues
from .field_lift import FieldLift
from .grids import EXACT, Nodes, PointArray

Cells = Annotated[np.ndarray, "cells corners"]
# How far outside its nearest cell a point may lie, in cells: a curved wall bulges past its chord.
_SLACK = 0.1


def _real(label: str, value: Any) -> Tensor:
    try:
        return as_real(label, value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{label} is not an array of real numbers.") from error


def array(label: str, value: Any, shape: tuple[int | str, ...]) -> np.ndarray:
    """`shape` has a name where any size above 0 will do."""
    tensor = _real(label, value)
    if not tensor.numel():
        raise InputError(f"{label} is empty: give ({', '.join(map(str, shape))}).")
    sizes = zip(tensor.shape, shape, strict=False)
    if tensor.dim() != len(shape) or any(isinstance(b, int) and a != b for a, b in sizes):
        wanted = ", ".join(map(str, shape))
        raise InputError(f"{label} has shape {tuple(tensor.shape)}: give ({wanted}).")
    if tensor.requires_grad or not tensor.isfinite().all():
        raise InputError(f"{label} must hold finite numbers, and cannot get gradients.")
    return tensor.double().numpy(force=True).copy()


def checked_cells(label: str, cells: Any, points: np.ndarray) -> Cells:
    corners = array(label, cells, ("cells", points.shape[1] + 1))
    if (corners % 1).any() or corners.min() < 0 or corners.max() >= len(points):
        raise InputError(f"{label} must list the points' numbers, from 0 to {len(points) - 1}.")
    return corners.astype(np.int64)


class PointBasis(Modes):
    """Modes that are known at a cloud of points, and are linear on the cells between them."""

    points: Annotated[np.ndarray, "points coordinates"]
    weights: Annotated[np.ndarray, "points"]
    cells: Cells
    _knows_its_operator = True

    @property
    def _kind(self) -> str:
        """What it is, in words."""
        raise NotImplementedError

    @property
    def _intrinsic_dimension(self) -> int:
        return self.coordinates

    def _field_lift(self, modes: int) -> FieldLift:
        raise NotImplementedError("Only a basis that has conditions at a wall has data to lift.")

    @property
    def coordinates(self) -> int:  # type: ignore[override]
        return self.points.shape[1]

    @property
    def length(self) -> float:  # type: ignore[override]
        return float(np.ptp(self.points, axis=0).max())

    @property
    def volume(self) -> float:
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

    def _at_nodes(self, modes: int, orders: Shape) -> Annotated[np.ndarray, "points modes"]:
        raise NotImplementedError

    def table(self, x: PointArray, modes: int, derivative: Shape | int = 0) -> ModeValues:
        self.require_modes(modes)
        orders = (derivative,) if isinstance(derivative, int) else derivative
        return self.interpolated(x, self._at_nodes(modes, orders))

    def divergence(
        self, modes: int, axis: int | None, walls: Any
    ) -> Annotated[Tensor, "modes points"]:
        """From f to the coefficients of its derivative along `axis`, or of its Laplacian."""
        if axis is None:
            tested = self._at_nodes(modes, ()) * self.rates(modes).numpy()
        else:
            tested = -self._at_nodes(modes, (0,) * axis + (1,))
        return EXACT(tested.T * self.weights)

    def interpolated(self, x: PointArray, values: np.ndarray) -> Annotated[Tensor, "points n"]:
        if np.array_equal(x, self._nodes.points):
            return EXACT(values)
        cells, shares = self._located(x.reshape(self.coordinates, -1).T)
        return EXACT(np.einsum("pc,pcn->pn", shares, values[self.cells[cells]]))

    def _located(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and its barycentric coordinates there."""
        from scipy.spatial import KDTree

        corners = self.points[self.cells]
        frames = np.linalg.pinv(np.concatenate([corners, np.ones((*self.cells.shape, 1))], -1))
        lifted = np.concatenate([x, np.ones((len(x), 1))], -1)

        def best(rows: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = np.einsum("pd,pkdc->pkc", lifted[rows], frames[among])
            pick = np.arange(len(rows)), shares.min(-1).argmax(-1)
            return among[pick], shares[pick]

        near = KDTree(corners.mean(1)).query(x, range(1, min(len(corners), 8) + 1))[1]
        cells, shares = best(np.arange(len(x)), near)
        for row in np.flatnonzero(shares.min(1) < -1e-9)[:, None]:
            cells[row], shares[row] = best(row, np.arange(len(corners))[None])
            if shares[row].min() < -_SLACK:
                raise InputError(
                    f"The point ({', '.join(f'{c:g}' for c in x[row[0]])}) lies outside the "
                    "domain. Here the coordinates pair up point by point: give points within it."
                )
        shares = shares.clip(0)
        return cells, shares / shares.sum(1, keepdims=True)

    @functools.cached_property
    def _digest(self) -> str:
        parts = [part for _, part in sorted(vars(self).items()) if isinstance(part, np.ndarray)]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.points)} points #{self._digest})"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))
