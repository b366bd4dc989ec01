"""Warnings about a domain, or data on its walls, that a run does not resolve."""

import math

import numpy as np
import torch

from .._bases.mesh import Mesh
from .._bases.space import Space
from .._bases.variable import Variable
from .._bases.wall_data import WallData
from .._core.errors import warn
from .._runs.settings import Settings

_LEAST_CELLS, _LEAST_MODES, _MOST_WALL_ERROR = 5, 4, 0.03


def _warn_of_coarse_mesh(mesh: Mesh, modes: int) -> None:
    if (cells := mesh._cells_per_wave(modes)) < _LEAST_CELLS:
        warn(
            f"The mesh is too coarse for modes={modes}: the last have {cells:.2g} triangles "
            "to a wave, an error that no estimate sees. Refine the mesh, or use fewer modes."
        )


def _warn_of_uneven_modes(axis: Variable, modes: int) -> None:
    """The modes' wavenumbers go as 1/√D, so a slow layer can take them all."""
    x = (np.arange(256) + 0.5) * axis.length / 256
    density = axis.coefficients(x)[0].detach().numpy() ** -0.5
    where = density.argsort()[len(x) // 10]
    share = density[where] / density.mean()
    if share < 0.25 and share * modes < _LEAST_MODES:
        warn(
            f"The slowest modes gather where the diffusivity is small, so modes={modes} leaves "
            f"next to none for x={axis.start + x[where]:.3g}. The initial value, the drift and the "
            f"noise are lost there. Use at least {math.ceil(_LEAST_MODES / share)} modes."
        )


@torch.no_grad()
def _warn_of_narrow_data(run: Settings, space: Space, flux: bool) -> None:
    where = space.box, space.fields, space.modes, space.place, space.paths, flux
    own, finer = WallData.of(*where) if flux else space.walls, WallData.of(*where, fineness=3)
    if own is None or finer is None:
        return
    shares = (0.0, 0.13, 0.37, 0.71, 1.0) if own.moves else (0.0,)
    times = [space.place(run.t_start + share * run.span) for share in shares]
    read, true = (torch.stack([data(t) for t in times]) for data in (own, finer))
    if (error := (read - true).norm() / torch.maximum(read.norm(), true.norm())) > _MOST_WALL_ERROR:
        warn(
            f"The walls' data have a jump or a peak so narrow that about {error:.0%} of them is "
            "misread, an error that no estimate sees. Widen or smooth it."
        )


def warn_of_unresolved_domain(run: Settings, space: Space) -> None:
    box = space.box
    for axis in dict.fromkeys(own.axes[0] for own in box.by_field):
        if isinstance(axis, Mesh):
            _warn_of_coarse_mesh(axis, run.modes[0])
        elif isinstance(axis, Variable) and not axis.is_laplacian:
            _warn_of_uneven_modes(axis, run.modes[0])
    walls = [wall.condition for field in range(space.fields) for wall in box.walls(field)]
    if box.dimensions > 1 and run.place.device.type != "meta":
        for flux in {wall.is_flux for wall in walls if "x" in wall.form}:
            _warn_of_narrow_data(run, space, flux)
