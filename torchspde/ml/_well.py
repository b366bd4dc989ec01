"""HDF5 in the layout of The Well (Ohana et al., 2024)."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.extras import require
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._grids import has_own_points
from ._walls import Boundary, boundaries, on_grid, positions, wall_data

WELL_FORMAT = 2
_READ_NUMBERS = 2**20
_ROOT_ATTRIBUTES = (
    *("dataset_name", "grid_type", "n_spatial_dims", "n_trajectories", "simulation_parameters"),
    *("config", "discretization_error", "torchspde_format"),
)


def _sources(dataset: SPDEDataset, fields: Sequence[str]) -> dict[str, tuple[int, list[str]]]:
    """For each array of a block, its tensor order and its names. The noise of u is W_u."""
    noises = [f"W_{name}" for name in fields]
    return {"solution": (0, list(fields)), "noise": (int(dataset._noise_copies > 1), noises)}


def check_fits_well(dataset: SPDEDataset, fields: Sequence[str]) -> None:
    if has_own_points(dataset._run.problem.basis_box):
        raise InputError(
            "The Well's format needs a uniform grid, which a mesh or an Eigenbasis does not have. "
            "Use task.formats=[mat]."
        )
    for name in set(fields).intersection(_sources(dataset, fields)["noise"][1]):
        raise InputError(f"The file calls the noise of {name[2:]} {name}. Rename the field {name}.")
    for name in set(dataset.vary).intersection(_ROOT_ATTRIBUTES):
        raise InputError(f"The file has its own attribute {name}. Rename the varied {name}.")


def _texts(names: Iterable[str]) -> np.ndarray:
    return np.array(list(names), dtype=require("h5py", "data").string_dtype())


def _describe(item: Any, samples: bool, time: bool, space: Sequence[bool] = ()) -> None:
    item.attrs.update(sample_varying=samples, time_varying=time)
    if len(space):
        item.attrs["dim_varying"] = space


def _write_wall_data(group: Any, dataset: SPDEDataset, wall: Boundary, part: str) -> None:
    """One number for each marked point, and an axis for whatever else they vary along."""
    varies, first = np.arange(2 + len(dataset.grid)) == 2 + wall.axis, None
    for data in wall_data(dataset, wall, part):
        first = data[:1] if first is None else first
        varies[0] |= (data != first).any()
        varies[1:] |= [np.diff(data, axis=axis).any() for axis in range(1, data.ndim)]
    sizes = [dataset.samples, dataset.saves + 1, *dataset._sizes]
    sizes[2 + wall.axis] = len(wall.sides)
    shape, name = tuple(itertools.compress(sizes, varies)), "values" if part == "g" else part
    values = group.create_dataset(name, shape, data.dtype)
    _describe(values, varies[0], varies[1], list(varies[2:]))
    kept, row = tuple(slice(None) if kept else 0 for kept in varies), 0
    for data in wall_data(dataset, wall, part):
        if not varies[0]:
            values[...] = data[kept]
            break
        values[row : (row := row + len(data))] = data[kept]


def _write_boundary(parent: Any, dataset: SPDEDataset, wall: Boundary, fields: list[str]) -> None:
    # The Well knows PERIODIC, WALL and OPEN. The group's name says which wall it is.
    axis, periodic = "xyz"[wall.axis], wall.kind == "periodic"
    own = [] if wall.field is None else [fields[wall.field]]
    group = parent.create_group("_".join([axis, *["wall"] * (not periodic), wall.kind, *own]))
    group.attrs.update(bc_type="PERIODIC" if periodic else "WALL", associated_dims=_texts(axis))
    group.attrs["associated_fields"] = _texts([] if periodic else own or fields)
    _describe(group, False, False)
    mask = np.zeros(dataset._sizes[wall.axis], bool)
    mask[[-side for side in wall.sides]] = True
    group["mask"] = mask
    if not periodic:
        group.attrs["positions"] = positions(dataset._run.problem.basis_box, wall)
        for part in "gab" if wall.kind == "robin" else "g":
            _write_wall_data(group, dataset, wall, part)


def _write_domain(file: Any, dataset: SPDEDataset, fields: list[str], dtype: str) -> None:
    names, dimensions = "xyz"[: len(dataset.grid)], file.create_group("dimensions")
    dimensions.attrs["spatial_dims"] = _texts(names)
    for name, points in zip(("time", *names), (dataset.times, *dataset.grid), strict=True):
        _describe(dimensions.create_dataset(name, data=points, dtype=dtype), False, name == "time")
    parent = file.create_group("boundary_conditions")
    for wall in boundaries(dataset):
        _write_boundary(parent, dataset, wall, fields)


def stored_well(path: Path, dataset: SPDEDataset) -> tuple[int, int]:
    """How many samples the file has, and its version."""
    with require("h5py", "data").File(path, "r") as file:
        return int(file.attrs["n_trajectories"]), int(file.attrs["torchspde_format"])


def _reread(path: Path, dataset: SPDEDataset, fields: Sequence[str]) -> Iterator[Arrays]:
    size = max(1, _READ_NUMBERS // dataset._numbers_per_sample)
    with require("h5py", "data").File(path, "r") as file:
        for rows in dataset._groups(size, int(file.attrs["n_trajectories"])):
            block = {"parameters": dataset._parameters(rows).numpy()}
            for source, (order, names) in _sources(dataset, fields).items():
                parts = [file[f"t{order}_fields"][name][rows[0] : rows[-1] + 1] for name in names]
                if order:
                    parts = [part[..., axis] for axis in range(len(dataset.grid)) for part in parts]
                block[source] = np.stack(parts, 2) if len(parts) > 1 else parts[0]
            yield on_grid(block, dataset, rows)


def write_well(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, Any],
    earlier: Path | None = None,
) -> None:
    """The samples of the file `earlier`, and then those of `blocks`."""
    dimensions, dtype = len(dataset.grid), str(dataset.precision).removeprefix("torch.")
    shape = (dataset.samples, dataset.saves + 1, *dataset._sizes)
    sources = _sources(dataset, fields)
    with require("h5py", "data").File(path, "w") as file:
        file.attrs.update(notes, torchspde_format=WELL_FORMAT, n_trajectories=dataset.samples)
        file.attrs.update(grid_type="cartesian", n_spatial_dims=dimensions)
        file.attrs.update(dataset.vary, simulation_parameters=_texts(dataset.vary))
        _write_domain(file, dataset, fields, dtype)
        file.create_group("scalars").attrs["field_names"] = _texts(dataset.vary)
        for name in dataset.vary:
            _describe(file["scalars"].create_dataset(name, shape[:1], dtype), True, False)
        for order in range(3):
            names = [name for own, names in sources.values() if own == order for name in names]
            group = file.create_group(f"t{order}_fields")
            group.attrs["field_names"] = _texts(names)
            for name in names:
                field = group.create_dataset(name, (*shape, *[dimensions] * order), dtype)
                _describe(field, True, True, [True] * dimensions)
        first = 0
        for block in itertools.chain(_reread(earlier, dataset, fields) if earlier else (), blocks):
            rows = slice(first, first := first + len(block["solution"]))
            for source, (order, names) in sources.items():
                values = block[source].reshape(
                    -1, shape[1], dimensions**order, len(names), *shape[2:]
                )
                for index, name in enumerate(names):
                    own = np.moveaxis(values[:, :, :, index], 2, -1)
                    file[f"t{order}_fields"][name][rows] = own if order else own[..., 0]
            for index, name in enumerate(dataset.vary):
                file["scalars"][name][rows] = block["parameters"][:, index]
