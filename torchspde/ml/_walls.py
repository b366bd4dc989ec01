"""A dataset's walls: their conditions, and the samples' values on them."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
import torch

from .._bases import series
from .._bases.intervals import Dirichlet, Periodic
from .._operators.initial import Rows
from .._solver.settings import Settings
from .._storage.files import Arrays
from ._dataset import Field, SPDEDataset

# An axis of length 1 stands for data that are the same all along it.
WallData = Annotated[np.ndarray, "samples times *points"]


class Wall(NamedTuple):
    """One kind of condition, at these `ends` of an axis (0 and −1), for these fields."""

    axis: int
    kind: str
    ends: tuple[int, ...]
    fields: tuple[int, ...]


def walls_of(dataset: SPDEDataset) -> list[Wall]:
    problem = dataset._run.problem
    kinds = {Periodic: "periodic", Dirichlet: "dirichlet"}
    return [
        Wall(axis, kinds.get(type(basis), "neumann"), (0, -1), tuple(range(problem.fields)))
        for axis, basis in enumerate(problem.basis_box.axes)
    ]


def wall_data(dataset: SPDEDataset, wall: Wall) -> Iterator[WallData]:
    """The values or slopes at the wall's ends, for a few samples at a time."""

    def data(run: Settings, rows: Rows) -> Field:
        axes = run.problem.basis_box.axes
        basis, shape = axes[wall.axis], [2 if n == wall.axis else 1 for n in range(len(axes))]
        ends = [basis.left, basis.right] if isinstance(basis, Dirichlet) else [0.0, 0.0]
        return torch.tensor(ends, dtype=torch.float64).reshape(shape).expand(len(rows), 1, *shape)

    for rows in dataset._groups(dataset.together) if dataset.vary else [np.arange(1)]:
        yield dataset._each(rows, data)[0].numpy(force=True)


def on_grid(block: Arrays, dataset: SPDEDataset, rows: Rows) -> Arrays:
    """These samples with their wall points dropped or added, as `dataset` has its grid.

    Only samples from before walls were stored need them added, and their walls are constant.
    """
    wanted = tuple(map(len, dataset._points))
    present = block["solution"].shape[-len(wanted) :]
    if present == wanted:
        return block
    inner = (
        ...,
        *(slice(None) if a == b else slice(1, -1) for a, b in zip(present, wanted, strict=True)),
    )
    if present > wanted:
        return block | {name: block[name][inner] for name in ("solution", "noise")}

    def walls_alone(run: Settings, rows: Rows) -> Field:
        nothing = torch.zeros(len(rows), 1, *run.coefficient_shape, dtype=torch.float64)
        return series.evaluate(run.problem.basis_box, nothing, dataset._points)

    walls, noise = (t.numpy(force=True) for t in dataset._each(rows, walls_alone, dataset._wiener))
    solution = np.broadcast_to(walls, noise.shape).copy()
    solution[inner], noise[inner] = block["solution"], block["noise"]
    return block | {"solution": solution, "noise": noise}
