"""The Laplacian's eigenbasis on a plane domain of triangles."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.extras import require
from .._core.module import Placement
from .._core.types import LinearMap, Shape
from . import eigenvectors
from .arrays import checked_array, checked_cells
from .axis import ModeValues
from .conditions import Condition, Wall, checked_wall
from .dense import Dense
from .field_lift import FieldLift, Reader, Sampler
from .grids import EXACT, PointArray, Points
from .point_basis import NodeValues, PointBasis
from .robin_slopes import eigenpair_slopes
from .triangle_elements import Extension, MeshEigenpairs, TriangleElements, laplacian_share
from .triangles import require_tiling

_MOST_REFINEMENTS = 8
_LEAST_CELLS_PER_WAVE = 5


class Mesh(PointBasis):
    """A plane domain of triangles. It needs the extra `mesh`, which brings scikit-fem.

    The modes have one axis, in the order of their eigenvalues. Results are given at `points`.

    Args:
        points: shaped (points, 2).
        triangles: the numbers of each one's corners, shaped (triangles, 3).
        wall: a `Value`, `Slope`, `Robin` or `Flux` for the whole boundary. The default is
            `Value(0)`.
    """

    # The Robin coefficient as a tensor, in the copy that a solve takes of a mesh that learns it.
    _learned: Tensor | None = None

    def __init__(
        self,
        points: ArrayLike | Tensor,
        triangles: ArrayLike | Tensor,
        wall: Condition | None = None,
    ) -> None:
        self.points = checked_array("Mesh: points", points, ("points", 2))
        self.cells = checked_cells("Mesh: triangles", triangles, self.points)
        self.wall = checked_wall("Mesh: wall", wall)
        robin = _robin_coefficient(self.wall)
        self._robin = None if robin is None else robin.item()
        sides = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        areas = np.abs(np.linalg.det(sides)) / 2
        self.weights = np.bincount(self.cells.ravel(), np.repeat(areas / 3, 3), len(self.points))
        if not self.weights.all() or areas.min() <= 1e-14 * areas.max():
            raise InputError("Mesh: every point must be a corner, and every triangle have an area.")
        require_tiling(self.points, self.cells)

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_ratio" in state:
            state["_robin"] = state.pop("_ratio")
        vars(self).update(state)

    @classmethod
    def disc(cls, radius: float = 1.0, refine: int = 5, wall: Condition | None = None) -> "Mesh":
        """A disc around the origin.

        Args:
            radius: its radius.
            refine: how often the triangles are quartered. 5 gives 2113 points.
            wall: the condition on the boundary.
        """
        made = require("skfem", "mesh").MeshTri.init_circle(_refinements(refine))
        return cls(made.p.T * validate.positive("radius", radius), made.t.T, wall)

    @classmethod
    def l_shape(cls, side: float = 2.0, refine: int = 5, wall: Condition | None = None) -> "Mesh":
        """A square around the origin, less its quarter with x > 0 and y > 0.

        Args:
            side: that of the whole square.
            refine: how often the triangles are quartered. 5 gives 3201 points.
            wall: the condition on the boundary.
        """
        made = require("skfem", "mesh").MeshTri.init_lshaped().refined(_refinements(refine))
        return cls(made.p.T * validate.positive("side", side) / 2, made.t.T, wall)

    def __repr__(self) -> str:
        if self._robin is None:
            wall = "value"
        else:
            wall = f"robin {self._robin!r}" if self._robin else "slope"
        return f"Mesh({len(self.points)} points #{self._digest}, {wall})"

    @property
    def _kind(self) -> str:
        return "a mesh"

    @property
    def _conditions_by_side(self) -> dict[int, Condition]:
        return {1: self.wall}

    @property
    def most_modes(self) -> int:  # type: ignore[override]
        return len(_elements(self).free)

    def setup_seconds(self, modes: int) -> float:
        return 0.05 + 8e-9 * len(self.points) * eigenvectors.count_to_compute(modes) ** 2

    def _at_present(self) -> "Mesh":
        """Its modes, for the values that the tensors of its wall have now."""
        robin = _robin_coefficient(self.wall)
        if robin is None or (robin.item() == self._robin and not robin.requires_grad):
            return self
        present = copy.copy(self)
        present._robin = robin.item()
        present._learned = robin if robin.requires_grad else None
        return present

    @property
    def _mode_source_ids(self) -> list[int]:
        """The identities of the objects that its modes depend on."""
        return [id(getattr(self.wall, name, None)) for name in ("a", "b")]

    @property
    def learns(self) -> bool:
        return self._learned is not None

    def _with_gradient(self, value: Tensor, slope: Callable[[], Tensor]) -> Tensor:
        """`value`, whose derivative by a learned Robin coefficient is `slope`."""
        if self._learned is None or not torch.is_grad_enabled():
            return value
        change = self._learned - self._learned.detach()
        # The power adds nothing, but makes a second derivative NaN where it would be wrong.
        return value + (change + change.abs() ** 1.5) * slope()

    def _of_eigenpairs(self, modes: int, apply: Callable[[MeshEigenpairs], Tensor]) -> Tensor:
        """A linear function of the eigenpairs, with its gradient."""
        self.require_modes(modes)
        elements = _elements(self)
        value = apply(elements.eigenpairs(modes))
        return self._with_gradient(value, lambda: apply(_slopes(elements, modes)))

    def rates(self, modes: int) -> Annotated[Tensor, "modes"]:
        return self._of_eigenpairs(modes, lambda pairs: torch.tensor(pairs.eigenvalues))

    def _mode_masses(self, modes: int) -> Annotated[Tensor, "modes"]:
        """The mean of each mode's lumped mass and its full one, as its eigenvalue has it."""
        mass = _elements(self).mass
        weighted = self._of_eigenpairs(modes, lambda pairs: EXACT(mass @ pairs.functions))
        return (1 + (weighted * self.table(self._nodes.points, modes)).sum(0)) / 2

    def _at_nodes(self, modes: int, orders: Shape) -> NodeValues:
        return self.table(self._nodes.points, modes, orders).numpy(force=True)

    def table(self, x: PointArray, modes: int, derivative: Shape | int = 0) -> ModeValues:
        orders = (derivative,) if isinstance(derivative, int) else derivative[:2]

        def at_points(pairs: MeshEigenpairs) -> ModeValues:
            return self.interpolated(x, _elements(self).differentiated(pairs.functions, orders))

        table = self._of_eigenpairs(modes, at_points)
        share = laplacian_share(orders)
        return table + share * self.rates(modes) * self.table(x, modes) if share else table

    def divergence(
        self, modes: int, axis: int | None, walls: Sequence[Wall]
    ) -> Annotated[Tensor, "modes points"]:
        elements = _elements(self)
        wall = walls[0].condition if walls else self.wall
        if axis is None:
            is_closed = self._robin == 0 and not self.learns and (wall.is_flux or wall.is_zero)
            if self._robin is not None and not is_closed:
                raise InputError(
                    "On a Mesh, lap of an expression needs a wall with a value, a flux or slope 0."
                )
            tested = -elements.stiffness
        else:
            # By parts if the wall's total flux is given, and else with what f carries through it.
            derivative = elements.derivatives[axis]
            tested = -derivative if wall.is_flux else derivative.T
        return self._of_eigenpairs(modes, lambda pairs: EXACT((tested @ pairs.functions).T))

    def _slope_wall_normals(self) -> Annotated[np.ndarray, "coordinates points"] | None:
        if self._robin != 0:
            return None
        elements = _elements(self)
        # By Gauss's theorem, the gradient of a point's hat integrates to these.
        gradients = np.stack([each.T @ np.ones(len(self.points)) for each in elements.derivatives])
        return gradients * (elements.wall_weights > 0)

    def _field_lift(self, modes: int) -> FieldLift:
        return _MeshLift(self, modes)

    def _resolution_fault(self, modes: int) -> str | None:
        side = math.sqrt(2 * self.volume / len(self.cells))
        # The shortest wavelength of so many modes, by Weyl's law.
        wavelength = math.sqrt(math.pi * self.volume / modes)
        cells = wavelength / side
        if cells >= _LEAST_CELLS_PER_WAVE:
            return None
        return (
            f"The mesh is too coarse for modes={modes}: the last have {cells:.2g} triangles "
            "to a wave, an error that no estimate sees. Refine the mesh, or use fewer modes."
        )


def _refinements(refine: object) -> int:
    return validate.count("refine", refine, 1, _MOST_REFINEMENTS)


def _robin_coefficient(wall: Condition) -> Tensor | None:
    coefficient = wall._robin_form().coefficient
    if coefficient is None:
        return None
    value = EXACT(coefficient)
    if value.dim():
        raise InputError(
            "Mesh: a Robin wall's a and b must be the same for all paths. Solve for each value."
        )
    if value < 0:
        raise InputError(
            f"Mesh: a Robin wall has a/b = {value.item():g}. Give a and b the same sign. To keep a "
            "learned a above 0, write it as exp(c)."
        )
    return value


@functools.lru_cache(maxsize=4)
def _elements(mesh: Mesh) -> TriangleElements:
    """The mesh's matrices and eigenpairs, which equal meshes share and pickles leave out."""
    return TriangleElements(mesh.points, mesh.cells, mesh.weights, mesh._robin)


_slopes = functools.lru_cache(maxsize=4)(eigenpair_slopes)


class _MeshLift:
    """The lift of one field on a mesh. Its amplitudes are the data at the wall's points."""

    def __init__(self, mesh: Mesh, modes: int) -> None:
        self.mesh = mesh
        self.modes = modes
        self.elements = _elements(mesh)
        self.size = len(self.elements.wall)

    def on(self, points: Points, orders: Shape, laplacians: int, place: Placement) -> LinearMap:
        return Dense(place(self._matrix(points[0], orders[:2], laplacians)))

    def _matrix(
        self, x: PointArray, orders: Shape, laplacians: int
    ) -> Annotated[Tensor, "points wall_points"]:
        def at_points(extension: Extension) -> Tensor:
            if laplacians > 1:
                values = np.zeros(extension.values.shape)
            else:
                values = extension.laplacians if laplacians else extension.values
            return self.mesh.interpolated(x, self.elements.differentiated(values, orders))

        matrix = self.mesh._with_gradient(
            at_points(self.elements.extension), lambda: at_points(self.elements.extension_slopes)
        )
        share = laplacian_share(orders)
        return matrix + share * self._matrix(x, (), laplacians + 1) if share else matrix

    def under_own_operator(self, points: Points, place: Placement) -> LinearMap:
        return self.on(points, (), 1, place)

    def as_flux(self, place: Placement) -> LinearMap:
        functions = self.elements.eigenpairs(self.modes).functions
        return Dense(place(functions.T @ self.elements.wall_loads()))

    def sampler(
        self, walls: Sequence[Wall], read: Reader, place: Placement, fineness: int
    ) -> Sampler:
        return read(walls[0], [self.mesh.points[self.elements.wall].T])
