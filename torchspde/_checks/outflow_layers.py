"""A boundary layer that is thinner than the modes resolve, where a flow leaves through a wall.

If the wall holds a value, the speed b and the diffusivity D make a layer of width D/b. Modes that
miss it reflect the flow as a sawtooth, which nothing damps on its way back through the domain.
"""

import itertools
import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Modes
from .._bases.conditions import Value
from .._core.types import Vector
from .._operators.dense_linear import DenseLinear
from .._operators.derivatives import COORDINATES
from .role import is_meant_to_be_coarse, warn
from .tolerance import finite_part
from .trial import ByPath, Trial

# A cell is the distance between two zeros of the last mode, and this is its width in layers.
_MOST_PECLET = 2.5
# For sines, that number is this multiple of the asymmetry of A between the two cells at a wall.
_PECLET_PER_ASYMMETRY = 1.85
# Past this there is no diffusion, and the equation has warned of the wall itself.
_PECLET_WITHOUT_DIFFUSION = 1e8
# What the faster half of the modes may hold beside a wall, as a share of the field's size.
_MOST_TAIL = 0.08
# A field that has decayed is measured in this share of its first size.
_SHARE_OF_START = 0.01
_FEWEST_MODES = 4
# The distances from a wall, in mean cells, at which the last mode's first zero is looked for.
_DISTANCES = np.geomspace(1 / 30, 30, 200)

AlongAxis = Annotated[Tensor, "[paths] modes"]
AlongWall = Annotated[Tensor, "paths other_modes"]


class _Wall(NamedTuple):
    """One end of an axis, for one real field."""

    field: int
    axis: int
    side: int


def _modes_near(basis: Modes, count: int, side: int) -> tuple[AlongAxis, ...]:
    """The values of the modes at a half, one and two cells from a wall."""

    def at(distances: np.ndarray) -> Tensor:
        inside = distances.clip(max=basis.length)
        return basis.table(basis.length - inside if side else inside, count)

    distances = _DISTANCES * basis.length / count
    last = at(distances)[..., -1].reshape(-1, len(distances))[0]
    first_zero = distances[int((last * last[0] < 0).int().argmax())]
    return at(first_zero * count / (count + 1) * np.array([0.5, 1, 2])).unbind(-2)


def _cell_peclet(trial: Trial, wall: _Wall, near: tuple[AlongAxis, ...], tail: AlongWall) -> ByPath:
    """b·cell/D for the flow towards the wall, where the `tail` lies along it.

    It is read from A. Diffusion passes as much from a cell to its neighbour as back, and a flow
    passes more downstream.
    """
    space = trial.space
    outer, inner = (torch.nn.functional.normalize(each, dim=-1) for each in near)
    inner = inner - outer * (outer * inner).sum(-1, keepdim=True)
    other_modes = space.modes[: wall.axis] + space.modes[wall.axis + 1 :]

    def state(across: AlongAxis) -> Vector:
        by_mode = (across[..., None] * tail[:, None]).reshape(len(tail), -1, *other_modes)
        by_field = tail.new_zeros(len(tail), space.fields, *space.modes)
        by_field[:, wall.field] = by_mode.movedim(1, 1 + wall.axis)
        return by_field.flatten(1)

    apply = trial.equation.A.apply
    outward = (state(outer) * apply(state(inner))).sum(-1)
    inward = (state(inner) * apply(state(outer))).sum(-1)
    diffusion = (outward + inward).abs()
    is_measurable = diffusion > 100 * torch.finfo(tail.dtype).eps * outward.abs()
    return torch.where(is_measurable, _PECLET_PER_ASYMMETRY * (outward - inward) / diffusion, 0.0)


def _sizes(trial: Trial, y: Vector) -> Annotated[Tensor, "paths fields"]:
    """The root mean square of each field, with its walls' data."""
    space = trial.space

    def of(state: Vector, t: Tensor) -> Tensor:
        values = space.values(state, t).unflatten(-1, (space.fields, -1))
        return values.square().mean(-1).sqrt()

    sizes = torch.maximum(of(y, trial.t_last), _SHARE_OF_START * of(trial.start, trial.t_first))
    if space.is_complex:
        return sizes.unflatten(-1, (-1, 2)).norm(dim=-1).repeat_interleave(2, -1)
    return sizes


def _peclet_of_layer(trial: Trial, y: Vector, wall: _Wall, size: ByPath) -> float:
    """The largest cell Péclet number of the paths whose field has a sharp feature at this wall."""
    space = trial.space
    basis = space.domain.of_field(wall.field).bases[wall.axis]
    count = space.modes[wall.axis]
    beside, *near = (trial.place(each) for each in _modes_near(basis, count, wall.side))
    field = space.decode(y).unflatten(-1, (space.fields, *space.modes))[:, wall.field]
    across = field.movedim(1 + wall.axis, 1).reshape(len(y), count, -1)
    tail = (beside[..., None] * across)[:, count // 2 :].sum(1)
    height = tail.norm(dim=-1) / math.sqrt(space.domain.volume / basis.length)
    is_sharp = height > _MOST_TAIL * size
    if not is_sharp.any():
        return 0.0
    peclet = _cell_peclet(trial, wall, tuple(near), tail / height[:, None])
    return finite_part(peclet)[is_sharp].max().item()


def _walls_with_values(trial: Trial) -> list[_Wall]:
    space = trial.space
    domain = space.domain
    axes = [
        axis
        for axis, basis in enumerate(domain.bases)
        if basis.coordinates == 1
        and not domain.extent_along(axis).periodic
        and space.modes[axis] >= _FEWEST_MODES
    ]
    walls = itertools.starmap(_Wall, itertools.product(range(space.fields), axes, range(2)))
    return [wall for wall in walls if isinstance(domain.condition_at(*wall), Value)]


def warn_of_thin_layer_at_end(trial: Trial, states: Vector) -> None:
    """Warn if the paths that end in these states have such a layer."""
    domain = trial.space.domain
    is_dense = isinstance(trial.equation.A, DenseLinear)
    if not is_dense or domain.radius is not None or is_meant_to_be_coarse():
        return
    y = states[: trial.paths]
    sizes = _sizes(trial, y)
    for wall in _walls_with_values(trial):
        peclet = _peclet_of_layer(trial, y, wall, sizes[:, wall.field])
        if _MOST_PECLET < peclet < _PECLET_WITHOUT_DIFFUSION:
            name = COORDINATES[domain.coordinates_along(wall.axis)[0]]
            low, high, _ = domain.extent_along(wall.axis)
            count = trial.space.modes[wall.axis]
            needed = float(f"{count * peclet:.2g}")
            warn(
                f"The flow leaves at {name} = {(low, high)[wall.side]:g}, where the wall holds a "
                f"value, through a boundary layer that {count} modes do not resolve. That spoils "
                f"the solution far from the wall too. Use about {needed:.0f} modes in "
                f"{name}, or make that wall neumann, which has no such layer."
            )
            return
