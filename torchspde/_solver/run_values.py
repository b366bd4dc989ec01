"""The coefficients that give a `Run` some values, by the smallest change."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Modes
from .._bases.dense import matrix_map
from .._bases.domain import Domain
from .._bases.enriched import EnrichedAxis, has_tails
from .._bases.grids import Points
from .._bases.mode_transforms import NO_DERIVATIVE
from .._bases.sphere import Sphere
from .._core import complex_pairs
from .._core.errors import warn
from .._core.module import Placement
from .._core.types import Shape
from .._results.expansion import checked_points
from .._results.solution import Solution
from .run_bounds import LatticeState, interpolation_table
from .run_state import PathCoefficients, RunState, broadcast_like, with_numbers_of

FieldChange = Annotated[Tensor, "paths *points"]
ModeChange = Annotated[Tensor, "paths *modes"]
# A series whose values at the points are below this share of another's is not used to meet them.
_INVISIBLE = 1e-8
# How many times the largest wanted change the field's root mean square may change by.
_MOST_OVERSHOOT = 30
# The share of the largest wanted change by which a value may be missed, besides so many roundings.
_MOST_MISS = 0.01
_ROUNDINGS = 1000
# The largest share of a change on the grid, in the L² norm, that the walls' tails may make.
_MOST_IN_TAILS = 0.1
# A Robin wall stands for a value if its coefficient times the axis's length is above this.
_FIRM_WALL = 1e5


def _along(
    axis: int,
    change: FieldChange,
    table: Annotated[Tensor, "[paths] points modes"],
    weights: np.ndarray | None = None,
) -> Tensor:
    """Along one axis, the smallest sum of the table's columns that comes nearest to `change`."""
    root = table.new_tensor(np.ones(table.shape[-2]) if weights is None else weights).sqrt()
    inverse = torch.linalg.pinv(table * root[:, None], rtol=_INVISIBLE) * root
    axes = change.dim() - 1
    return matrix_map(inverse.to(change), axes)(change, axis - axes)


def _without_tails(table: Tensor, basis: Modes, x: np.ndarray) -> Tensor:
    """A table at the points `x`, with zeros for the tails, and on a wall that holds its value."""
    if not isinstance(basis, EnrichedAxis):
        return table
    modes = table.shape[-1]
    is_free = np.ones(len(x), bool)
    for end, robin in zip(basis._ends, basis.robin_coefficients or (), strict=False):
        if robin is not None and bool((torch.as_tensor(robin) * basis.length > _FIRM_WALL).all()):
            is_free &= x != end
    return table * table.new_tensor(np.outer(is_free, np.arange(modes) < basis._kept(modes)))


def _in_modes(
    change: FieldChange, domain: Domain, modes: Shape, points: Points | None
) -> ModeChange:
    """The change of one field's coefficients that makes this one at `points`, or on the grid."""
    grids = domain.result_grids(modes)
    if points is None and (domain.is_fast or isinstance(domain, Sphere)):
        analysis = domain.analysis(modes, grids, Placement(change.dtype, change.device))
        return analysis(change.flatten(1)).unflatten(1, modes)
    if points is not None and isinstance(domain, Sphere):
        return _along(0, change, domain.table_at(points[0], modes)).unflatten(1, modes)
    smooth = whole = change
    for axis, x in enumerate(domain.result_points(modes) if points is None else points):
        table = domain.table(axis, x, modes[axis], NO_DERIVATIVE)
        weights = grids[axis].weights if points is None else None
        whole = _along(axis, whole, table, weights)
        if has_tails(domain):
            smooth = _along(axis, smooth, _without_tails(table, domain.bases[axis], x), weights)
    if not has_tails(domain):
        return whole
    # A tail is a spike at its wall. It would make all of a change there, and be gone in one step.
    if points is not None:
        return smooth
    # The grid hardly sees it, so values that do not suit the walls would make it huge.
    excess = (whole - smooth).flatten(1).norm(dim=1)
    is_modest = excess <= _MOST_IN_TAILS * smooth.flatten(1).norm(dim=1)
    return torch.where(is_modest.reshape(-1, *[1] * len(modes)), whole, smooth)


def _on_lattice(
    change: FieldChange, domain: Domain, modes: Shape, points: Points | None
) -> FieldChange:
    """The same for a field with bounds, as a change of its values on the lattice."""
    assert points is not None
    for axis in range(len(modes)):
        change = _along(axis, change, interpolation_table(domain, modes, axis, points))
    return change


def _by_field(
    fit: Callable[[FieldChange, Domain, Shape, Points | None], Tensor],
    change: Annotated[Tensor, "paths [fields] *points"],
    real: Solution,
    points: Points | None,
) -> Annotated[Tensor, "paths [fields] *modes"]:
    """`fit` of each field of a change to a solution with `real` fields."""
    domain = real._domain
    fields = change.unbind(1) if len(real.field_names) > 1 else [change]
    results = []
    for field, wanted in enumerate(fields):
        result = fit(wanted, domain.of_field(field), real._modes, points)
        if real._bounds is None:
            _warn_of_overshoot(wanted.detach(), result.detach(), domain.volume)
        results.append(result)
    return torch.stack(results, 1).reshape(real.coefficients[:, 0].shape)


def coefficients_with(state: RunState, given: object, x: Sequence[object]) -> PathCoefficients:
    """Those that meet a user's values at the points `x`, or on the grid if there are none."""
    # A failed path has no values to start from.
    old = state.coefficients.nan_to_num(0.0, 0.0, 0.0)
    present = dataclasses.replace(state, coefficients=old).solution()
    before = present.values(*x)[:, 0]  # type: ignore[arg-type]
    wanted = broadcast_like("values", given, before)
    change = wanted - before
    points = checked_points(present._domain, x) if x else None
    if present._bounds is not None:
        if x:
            wanted = present.values()[:, 0] + _by_field(_on_lattice, change, present, points)
        new = LatticeState(present, present._bounds).coefficients_of(wanted.flatten(1))
        is_same = (change == 0).flatten(1).all(1)
        return with_numbers_of(old, new, is_same.reshape(-1, *[1] * (old.dim() - 1)))
    if not old.is_complex():
        return old + _by_field(_in_modes, change, present, points)
    fields = len(present.field_names)
    point_axes = change.dim() - (2 if fields > 1 else 1)
    parts = complex_pairs.split(change, -1 - point_axes, fields)
    return old + complex_pairs.joined(_by_field(_in_modes, parts, present._split(), points), 1)


def _warn_of_overshoot(wanted: FieldChange, result: ModeChange, volume: float) -> None:
    largest = wanted.nan_to_num(0.0).abs().max()
    typical = result.nan_to_num(0.0).flatten(1).norm(dim=1).max() / math.sqrt(volume)
    if typical > _MOST_OVERSHOOT * largest:
        warn(
            f"To meet these values, the field changes {typical / largest:.3g} times as much "
            "between the points as at them, since its modes can hardly tell them apart. Give fewer "
            "points, use more modes, or set the coefficients."
        )


@torch.no_grad()
def warn_of_missed_values(old: RunState, new: RunState, given: object, x: Sequence[object]) -> None:
    """Warn if the `new` state lacks the values that a user gave for the points `x`."""
    before, after = (state.solution().values(*x)[:, 0] for state in (old, new))  # type: ignore[arg-type]
    if after.is_meta or not after.numel():
        return
    wanted = broadcast_like("values", given, after)
    miss, change, size = (
        each.abs().nan_to_num(0.0).max() for each in (wanted - after, wanted - before, wanted)
    )
    size = size + new.coefficients.abs().nan_to_num(0.0).max() / math.sqrt(new.frame._domain.volume)
    if miss > _MOST_MISS * change + _ROUNDINGS * torch.finfo(miss.dtype).eps * size:
        warn(
            f"set_values misses a value by {miss:.3g}, since no sum of the modes has them all. "
            "Give fewer points or use more modes. Where a wall holds the value, change that "
            "wall's data instead."
        )
