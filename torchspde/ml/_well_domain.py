"""The grid and the boundary conditions in a file of The Well's layout."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.extras import require
from ._dataset import SPDEDataset
from ._walls import Boundary, boundaries, positions, wall_data

if TYPE_CHECKING:
    import h5py


def texts(names: Iterable[str]) -> np.ndarray:
    """The names as an array that HDF5 can hold, even if there are none."""
    return np.array(list(names), dtype=require("h5py", "data").string_dtype())


def mark_varying(
    item: "h5py.HLObject", *, samples: bool, time: bool, space: Sequence[bool] = ()
) -> None:
    """Say along which of the samples, the time and the axes of space an item varies."""
    item.attrs.update(sample_varying=samples, time_varying=time)
    if len(space):
        item.attrs["dim_varying"] = space


def _varying_axes(dataset: SPDEDataset, wall: Boundary, part: str) -> np.ndarray:
    """For the samples, the time and each axis of space, whether the wall's `part` needs it."""
    varies = np.zeros(2 + len(dataset.grid), bool)
    varies[2 + wall.axis] = True
    first_sample = None
    for data in wall_data(dataset, wall, part):
        if first_sample is None:
            first_sample = data[:1]
        varies[0] |= (data != first_sample).any()
        varies[1:] |= [np.diff(data, axis=axis).any() for axis in range(1, data.ndim)]
    return varies


def _write_wall_data(group: "h5py.Group", dataset: SPDEDataset, wall: Boundary, part: str) -> None:
    """Write a number for each marked point, with an axis for whatever else they vary along."""
    varies = _varying_axes(dataset, wall, part)
    sizes = [dataset.samples, dataset.saves + 1, *dataset._sizes]
    sizes[2 + wall.axis] = len(wall.sides)
    shape = tuple(itertools.compress(sizes, varies))
    values = group.create_dataset("values" if part == "g" else part, shape, dataset._dtype_name)
    mark_varying(values, samples=varies[0], time=varies[1], space=list(varies[2:]))
    kept = tuple(slice(None) if is_needed else 0 for is_needed in varies)
    first = 0
    for data in wall_data(dataset, wall, part):
        if not varies[0]:
            values[...] = data[kept]
            break
        values[first : first + len(data)] = data[kept]
        first += len(data)


def _write_boundary(
    parent: "h5py.Group", dataset: SPDEDataset, wall: Boundary, fields: list[str]
) -> None:
    # The Well knows PERIODIC, WALL and OPEN. The group's name says which wall it is.
    axis = dataset._run.problem.domain.coordinate_names[wall.axis]
    is_periodic = wall.kind == "periodic"
    name = f"{axis}_periodic" if is_periodic else f"{axis}_wall_{wall.kind}"
    if wall.field is not None:
        fields = [fields[wall.field]]
        name += f"_{fields[0]}"
    group = parent.create_group(name)
    group.attrs.update(bc_type="PERIODIC" if is_periodic else "WALL", associated_dims=texts([axis]))
    group.attrs["associated_fields"] = texts([] if is_periodic else fields)
    mark_varying(group, samples=False, time=False)
    mask = np.zeros(dataset._sizes[wall.axis], bool)
    mask[[-1 if side else 0 for side in wall.sides]] = True
    group["mask"] = mask
    if is_periodic:
        return
    group.attrs["positions"] = positions(dataset._run.problem.domain, wall)
    for part in ("g", "a", "b") if wall.kind == "robin" else ("g",):
        _write_wall_data(group, dataset, wall, part)


def write_domain(file: "h5py.File", dataset: SPDEDataset, fields: list[str]) -> None:
    """Write the groups `dimensions` and `boundary_conditions`."""
    names = dataset._run.problem.domain.coordinate_names
    dimensions = file.create_group("dimensions")
    dimensions.attrs["spatial_dims"] = texts(names)
    for name, points in zip(("time", *names), (dataset.times, *dataset.grid), strict=True):
        axis = dimensions.create_dataset(name, data=points, dtype=dataset._dtype_name)
        mark_varying(axis, samples=False, time=name == "time")
    parent = file.create_group("boundary_conditions")
    for wall in boundaries(dataset):
        _write_boundary(parent, dataset, wall, fields)
