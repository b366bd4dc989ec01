"""The change of coefficients that makes a wanted change of values."""

import math
from typing import Annotated

import torch
from torch import Tensor

from .._bases.dense import matrix_map
from .._bases.domain import Domain
from .._bases.grids import Points
from .._bases.mode_transforms import NO_DERIVATIVE
from .._bases.sphere import Sphere
from .._core.errors import warn
from .._core.module import Placement
from .._core.types import Shape

FieldChange = Annotated[Tensor, "paths *points"]
ModeChange = Annotated[Tensor, "paths *modes"]
# A series whose values at the points are below this share of another's is not used to meet them.
_INVISIBLE = 1e-8
# How many times the largest wanted change the field's root mean square may change by.
_MOST_OVERSHOOT = 30


def _inverse(table: Annotated[Tensor, "[paths] points modes"], weights: Tensor) -> Tensor:
    """The matrix from values to the smallest of the series that come nearest to them."""
    root = weights.sqrt()
    return torch.linalg.pinv(table * root[:, None], rtol=_INVISIBLE) * root


def _of_one_field(
    change: FieldChange, domain: Domain, modes: Shape, points: Points | None
) -> ModeChange:
    grids = domain.result_grids(modes)
    if points is None and (domain.is_fast or isinstance(domain, Sphere)):
        analysis = domain.analysis(modes, grids, Placement(change.dtype, change.device))
        return analysis(change.flatten(1)).unflatten(1, modes)
    if points is not None and isinstance(domain, Sphere):
        table = domain.table_at(points[0], modes)
        inverse = _inverse(table, table.new_ones(len(table)))
        return (change @ inverse.T.to(change)).unflatten(1, modes)
    for axis, x in enumerate(domain.result_points(modes) if points is None else points):
        table = domain.table(axis, x, modes[axis], NO_DERIVATIVE)
        weights = grids[axis].weights if points is None else [1.0] * x.shape[-1]
        inverse = _inverse(table, table.new_tensor(weights)).to(change)
        change = matrix_map(inverse, len(modes))(change, axis - len(modes))
    return change


def change_of_coefficients(
    change: Annotated[Tensor, "paths [fields] *points"],
    domain: Domain,
    shape: Shape,
    points: Points | None,
) -> Annotated[Tensor, "paths [fields] *modes"]:
    """The smallest one that changes the values at `points` so, or comes nearest to that.

    Args:
        change: that of real fields.
        domain: where they live.
        shape: that of one path's coefficients.
        points: along each axis. None stands for the grid of a result.
    """
    modes = shape[-domain.mode_axes :]
    by_field = change.unbind(1) if len(shape) > len(modes) else [change]
    results = []
    for field, wanted in enumerate(by_field):
        result = _of_one_field(wanted, domain.of_field(field), modes, points)
        _warn_of_overshoot(wanted.detach(), result.detach(), domain.volume)
        results.append(result)
    return torch.stack(results, 1).reshape(-1, *shape)


def _warn_of_overshoot(wanted: FieldChange, result: ModeChange, volume: float) -> None:
    largest = wanted.nan_to_num(0.0).abs().max()
    typical = result.nan_to_num(0.0).flatten(1).norm(dim=1).max() / math.sqrt(volume)
    if typical > _MOST_OVERSHOOT * largest:
        warn(
            f"To meet these values, the field changes {typical / largest:.3g} times as much "
            "between the points as at them, since its modes can hardly tell them apart. Give fewer "
            "points, use more modes, or set the coefficients."
        )
