"""A dataset's walls: their conditions, and the samples' values on them."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.conditions import Condition, Flux, Robin, Slope, Value
from .._bases.domain import Domain
from .._bases.grids import EXACT, product_of
from .._core.functions import Call, shaped
from .._core.module import placed
from .._core.per_path import PathAxis
from .._operators.initial import Rows
from .._runs.settings import Settings
from .._storage.files import Arrays
from ._dataset import SPDEDataset, Trajectories

_KINDS = {"dirichlet": Value, "neumann": Slope, "robin": Robin, "flux": Flux}
_NUMBERS_PER_READ = 2**20
WallValues = Annotated[Tensor, "paths times *points"]


class Boundary(NamedTuple):
    """One kind of condition, on these `sides` of an axis, for one `field` or else for all."""

    axis: int
    kind: str
    sides: tuple[int, ...] = (0, 1)
    field: int | None = None


def boundaries(dataset: SPDEDataset) -> Iterator[Boundary]:
    """Every kind of condition on each axis of the dataset's domain."""
    problem = dataset._run.problem
    domain = problem.domain
    fields_differ = problem.fields > 1 and (domain.has_conditions or len(domain.by_field) > 1)
    for axis, extent in enumerate(domain.extents):
        if extent.periodic:
            yield Boundary(axis, "periodic")
            continue
        if domain.radius is not None:
            continue
        for field in range(problem.fields if fields_differ else 1):
            conditions = [domain.condition_at(field, axis, side) for side in (0, 1)]
            for name, kind in _KINDS.items():
                sides = tuple(side for side in (0, 1) if isinstance(conditions[side], kind))
                if sides:
                    yield Boundary(axis, name, sides, field if fields_differ else None)


def positions(domain: Domain, boundary: Boundary) -> list[float]:
    """The coordinate of each of the boundary's sides."""
    extent = domain.extents[boundary.axis]
    return [extent.high if side else extent.low for side in boundary.sides]


def _data_from_function(
    label: str, condition: Condition, times: Tensor, points: list[np.ndarray], paths: PathAxis
) -> WallValues:
    """The values of a condition's g, where that is a function."""
    shape = tuple(map(len, points))
    x = EXACT(product_of(points))
    assert callable(condition.g)
    call = Call(label, placed(condition.g, EXACT), ("t", "x"), condition.form)
    read_times = times if "t" in condition.form else times[:1]
    frames = []
    # The solver reads the data just before each time, which decides the side of a jump.
    for t in read_times * (1 - 16 * np.finfo(float).eps):
        result = call(t, x)
        if isinstance(result, list | tuple) and len(result) == 1:
            result = result[0]
        own_shape = (paths.count, *shape) if paths.leads(result, len(shape)) else shape
        frames.append(shaped(label, result, own_shape, x).expand(paths.count, *shape))
    return torch.stack(frames, 1).expand(-1, len(times), *shape)


def _values_of(
    condition: Condition, name: str, times: Tensor, points: list[np.ndarray], paths: PathAxis
) -> WallValues:
    """The values of a condition's g, a or b."""
    label = f"The wall's {type(condition).__name__}"
    given = getattr(condition, name)
    if name == "g" and not isinstance(given, Tensor):
        return _data_from_function(label, condition, times, points, paths)
    shape = tuple(map(len, points))
    number = paths.by_field(label, EXACT(given() if callable(given) else given), 1)
    return number.reshape(-1, 1, *[1] * len(shape)).expand(paths.count, len(times), *shape)


def wall_data(
    dataset: SPDEDataset, boundary: Boundary, name: str
) -> Iterator[Annotated[np.ndarray, "samples times *points"]]:
    """The condition's g, a or b, a few samples at a time. If all share it, for one sample."""

    def on_both_sides(run: Settings) -> Trajectories:
        domain = run.problem.domain
        paths = PathAxis(len(run.paths))
        points = list(dataset._points)
        sides = []
        for side, position in zip(boundary.sides, positions(domain, boundary), strict=True):
            points[boundary.axis] = np.array([position])
            condition = domain.condition_at(boundary.field or 0, boundary.axis, side)
            sides.append(_values_of(condition, name, dataset.times, points, paths))
        return torch.cat(sides, 2 + boundary.axis)

    may_differ = bool(dataset.vary) or dataset._run.step_has_rows
    size = max(1, _NUMBERS_PER_READ // dataset._numbers_per_sample)
    for rows in dataset._groups(size, stop=None if may_differ else 1):
        (values,) = dataset._evaluate(rows, on_both_sides)
        yield values.numpy(force=True)


def on_grid(block: Arrays, dataset: SPDEDataset, rows: Rows) -> Arrays:
    """These samples with their wall points dropped or added, as `dataset` has its grid."""
    wanted = dataset._sizes
    present = block["solution"].shape[-len(wanted) :]
    if present == wanted:
        return block
    sizes = zip(present, wanted, strict=True)
    inner = (..., *(slice(None) if has == needs else slice(1, -1) for has, needs in sizes))
    names = ["solution", *dataset._forcings]
    if present > wanted:
        return block | {name: block[name][inner] for name in names}

    def walls_alone(run: Settings) -> Trajectories:
        zeros = torch.zeros(len(run.paths), run.saves, run.size)
        return dataset._values(run, run.place(zeros))

    parts = dataset._evaluate(rows, walls_alone, *dataset._forcings.values())
    closed = {name: part.numpy(force=True) for name, part in zip(names, parts, strict=True)}
    for name, values in closed.items():
        values[inner] = block[name]
    return block | closed
