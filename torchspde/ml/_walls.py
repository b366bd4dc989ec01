"""A dataset's walls: their conditions, and the samples' values on them."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import EXACT
from .._bases.box import Box
from .._bases.conditions import Condition, Flux, Robin, Slope, Value
from .._bases.wall_data import mesh_of
from .._core.functions import Call, shaped
from .._core.module import placed
from .._core.per_path import PathAxis
from .._operators.initial import Rows
from .._runs.settings import Settings
from .._storage.files import Arrays
from ._dataset import SPDEDataset, Trajectories

_KINDS = {"dirichlet": Value, "neumann": Slope, "robin": Robin, "flux": Flux}
_NUMBERS_TOGETHER = 2**20


class Boundary(NamedTuple):
    """One kind of condition, on these `sides` of an axis, for one `field` or else for all."""

    axis: int
    kind: str
    sides: tuple[int, ...] = (0, 1)
    field: int | None = None


def _condition(box: Box, field: int, axis: int, side: int) -> Condition:
    listed = (wall.condition for wall in box.walls(field) if wall[:2] == (axis, side))
    return next(listed, Value() if box.of_field(field).axes[axis].ratios[side] is None else Slope())


def boundaries(dataset: SPDEDataset) -> Iterator[Boundary]:
    problem = dataset._run.problem
    box = problem.basis_box
    apart = problem.fields > 1 and (box.has_conditions or len(box.by_field) > 1)
    for axis, (*_, periodic) in enumerate(box.extents):
        if periodic:
            yield Boundary(axis, "periodic")
            continue
        for field in range(problem.fields if apart else 1):
            both = [_condition(box, field, axis, side) for side in (0, 1)]
            for name, kind in _KINDS.items():
                if sides := tuple(side for side in (0, 1) if isinstance(both[side], kind)):
                    yield Boundary(axis, name, sides, field if apart else None)


def positions(box: Box, boundary: Boundary) -> list[float]:
    return [box.extents[boundary.axis][side] for side in boundary.sides]


def _read(
    condition: Condition, name: str, times: Tensor, points: list[np.ndarray], paths: PathAxis
) -> Annotated[Tensor, "paths times *points"]:
    label, given = f"The wall's {type(condition).__name__}", getattr(condition, name)
    shape, x = tuple(map(len, points)), EXACT(mesh_of(points))
    if name != "g" or isinstance(given, Tensor):
        number = paths.by_field(label, EXACT(given() if callable(given) else given), 1)
        return number.reshape(-1, 1, *[1] * len(shape)).expand(paths.count, len(times), *shape)
    call, frames = Call(label, placed(given, EXACT), ("t", "x"), condition.form), []
    # The solver reads the data just before each time, which decides the side of a jump.
    for t in times[: None if "t" in condition.form else 1] * (1 - 16 * np.finfo(float).eps):
        result = call(t, x)
        result = result[0] if isinstance(result, list | tuple) and len(result) == 1 else result
        lead = (paths.count,) * paths.leads(result, len(shape))
        frames.append(shaped(label, result, (*lead, *shape), x).expand(paths.count, *shape))
    return torch.stack(frames, 1).expand(-1, len(times), *shape)


def wall_data(
    dataset: SPDEDataset, boundary: Boundary, name: str
) -> Iterator[Annotated[np.ndarray, "samples times *points"]]:
    """The condition's g, a or b, for a few samples at a time. Without `vary`, for one."""

    def data(run: Settings) -> Trajectories:
        box, points, sides = run.problem.basis_box, list(dataset._points), []
        for side, position in zip(boundary.sides, positions(box, boundary), strict=True):
            points[boundary.axis] = np.array([position])
            condition = _condition(box, boundary.field or 0, boundary.axis, side)
            sides.append(_read(condition, name, dataset.times, points, PathAxis(len(run.paths))))
        return torch.cat(sides, 2 + boundary.axis)

    size = max(1, _NUMBERS_TOGETHER // dataset._numbers_per_sample)
    for rows in dataset._groups(size) if dataset.vary else [np.arange(1)]:
        yield dataset._evaluate(rows, data)[0].numpy(force=True)


def on_grid(block: Arrays, dataset: SPDEDataset, rows: Rows) -> Arrays:
    """These samples with their wall points dropped or added, as `dataset` has its grid."""
    wanted = dataset._sizes
    present = block["solution"].shape[-len(wanted) :]
    if present == wanted:
        return block
    sizes = zip(present, wanted, strict=True)
    inner = (..., *(slice(None) if a == b else slice(1, -1) for a, b in sizes))
    if present > wanted:
        return block | {name: block[name][inner] for name in ("solution", "noise")}

    def walls_alone(run: Settings) -> Trajectories:
        return dataset._values(run, run.place(torch.zeros(len(run.paths), run.saves, run.size)))

    solution, noise = (
        part.numpy(force=True) for part in dataset._evaluate(rows, walls_alone, dataset._noise)
    )
    solution[inner], noise[inner] = block["solution"], block["noise"]
    return block | {"solution": solution, "noise": noise}
