"""HDF5 in the layout of The Well (Ohana et al., 2024)."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._extras import require
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._walls import Wall, on_grid, wall_data, walls_of

WELL_FORMAT = 2
_READ_NUMBERS = 2**20
_ROOT_ATTRIBUTES = (
    *("dataset_name", "grid_type", "n_spatial_dims", "n_trajectories", "simulation_parameters"),
    *("config", "discretization_error", "torchspde_format"),
)


def _sources(fields: Sequence[str]) -> dict[str, list[str]]:
    """Each field u is stored with its noise, W_u."""
    return {"solution": list(fields), "noise": [f"W_{name}" for name in fields]}


def check_fits_well(dataset: SPDEDataset, fields: Sequence[str]) -> None:
    for name in set(fields).intersection(_sources(fields)["noise"]):
        raise InputError(f"The file calls the noise of {name[2:]} {name}. Rename the field {name}.")
    for name in set(dataset.vary).intersection(_ROOT_ATTRIBUTES):
        raise InputError(f"The file has its own attribute {name}. Rename the varied {name}.")


def _texts(names: Iterable[str]) -> np.ndarray:
    return np.array(list(names), dtype=require("h5py", "data").string_dtype())


def _describe(item: Any, samples: bool, time: bool, space: Sequence[bool] = ()) -> None:
    item.attrs.update(sample_varying=samples, time_varying=time)
    if len(space):
        item.attrs["dim_varying"] = space


def _write_values(group: Any, dataset: SPDEDataset, wall: Wall, dtype: str) -> None:
    """One number for each marked point, and an axis for whatever else they vary along."""
    varies, first = np.arange(2 + len(dataset.grid)) == 2 + wall.axis, None
    for data in wall_data(dataset, wall):
        first = data[:1] if first is None else first
        varies |= [
            (data != first).any(),
            *(np.diff(data, axis=n).any() for n in range(1, data.ndim)),
        ]
    sizes = [dataset.samples, dataset.saves + 1, *map(len, dataset.grid)]
    sizes[2 + wall.axis] = len(wall.ends)
    values = group.create_dataset("values", tuple(itertools.compress(sizes, varies)), dtype)
    _describe(values, varies[0], varies[1], varies[2:])
    kept, row = tuple(slice(None) if kept else 0 for kept in varies), 0
    for data in wall_data(dataset, wall):
        if not varies[0]:
            values[...] = data[kept]
            break
        values[row : (row := row + len(data))] = data[kept]


def _write_domain(file: Any, dataset: SPDEDataset, fields: Sequence[str], dtype: str) -> None:
    names, dimensions = "xyz"[: len(dataset.grid)], file.create_group("dimensions")
    dimensions.attrs["spatial_dims"] = _texts(names)
    for name, points in zip(("time", *names), (dataset.times, *dataset.grid), strict=True):
        _describe(dimensions.create_dataset(name, data=points, dtype=dtype), False, name == "time")
    boundaries = file.create_group("boundary_conditions")
    for wall in walls_of(dataset):
        # The Well knows PERIODIC, WALL and OPEN. The group's name says which wall it is.
        axis, periodic = names[wall.axis], wall.kind == "periodic"
        group = boundaries.create_group(f"{axis}_{'' if periodic else 'wall_'}{wall.kind}")
        group.attrs["bc_type"] = "PERIODIC" if periodic else "WALL"
        group.attrs["associated_dims"] = _texts(axis)
        group.attrs["associated_fields"] = _texts(fields[n] for n in wall.fields if not periodic)
        _describe(group, False, False)
        mask = np.zeros(len(dataset.grid[wall.axis]), bool)
        mask[list(wall.ends)] = True
        group["mask"] = mask
        if not periodic:
            _write_values(group, dataset, wall, dtype)


def stored_well(path: Path, dataset: SPDEDataset) -> tuple[int, int]:
    """How many samples the file has, and its version."""
    with require("h5py", "data").File(path, "r") as file:
        return int(file.attrs["n_trajectories"]), int(file.attrs["torchspde_format"])


def _reread(path: Path, dataset: SPDEDataset, fields: Sequence[str]) -> Iterator[Arrays]:
    size = max(1, _READ_NUMBERS // dataset._sample_numbers())
    with require("h5py", "data").File(path, "r") as file:
        for rows in dataset._groups(size, int(file.attrs["n_trajectories"])):
            block = {"parameters": dataset._parameters(rows).numpy()}
            for source, names in _sources(fields).items():
                parts = [file["t0_fields"][name][rows[0] : rows[-1] + 1] for name in names]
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
    shape, sources = (dataset.samples, dataset.saves + 1, *map(len, dataset.grid)), _sources(fields)
    names = {"scalars": list(dataset.vary), "t0_fields": [*fields, *sources["noise"]]}
    with require("h5py", "data").File(path, "w") as file:
        file.attrs.update(notes, torchspde_format=WELL_FORMAT, n_trajectories=dataset.samples)
        file.attrs.update(grid_type="cartesian", n_spatial_dims=dimensions)
        file.attrs.update(dataset.vary, simulation_parameters=_texts(dataset.vary))
        _write_domain(file, dataset, fields, dtype)
        for group in ("scalars", "t0_fields", "t1_fields", "t2_fields"):
            file.create_group(group).attrs["field_names"] = _texts(names.get(group, []))
        for name in names["t0_fields"]:
            field = file["t0_fields"].create_dataset(name, shape, dtype)
            _describe(field, True, True, [True] * dimensions)
        for name in dataset.vary:
            _describe(file["scalars"].create_dataset(name, shape[:1], dtype), True, False)
        first = 0
        for block in itertools.chain(_reread(earlier, dataset, fields) if earlier else (), blocks):
            rows = slice(first, first := first + len(block["solution"]))
            for source, targets in sources.items():
                for index, name in enumerate(targets):
                    values = block[source][:, :, index] if len(fields) > 1 else block[source]
                    file["t0_fields"][name][rows] = values
            for index, name in enumerate(dataset.vary):
                file["scalars"][name][rows] = block["parameters"][:, index]
