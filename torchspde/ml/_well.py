"""HDF5 in the layout of The Well (Ohana et al., 2024)."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.extras import require
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._walls import on_grid
from ._well_domain import mark_varying, texts, write_domain

if TYPE_CHECKING:
    import h5py

WELL_FORMAT = 2
_READ_NUMBERS = 2**20
_ROOT_ATTRIBUTES = (
    *("dataset_name", "grid_type", "n_spatial_dims", "n_trajectories", "simulation_parameters"),
    *("config", "discretization_error", "torchspde_format"),
)


class _StoredFields(NamedTuple):
    """The fields of the file that hold one array of a block. Order 0 is a scalar, 1 a vector."""

    order: int
    names: list[str]

    @property
    def group(self) -> str:
        return f"t{self.order}_fields"


def _layout(dataset: SPDEDataset, fields: Sequence[str]) -> dict[str, _StoredFields]:
    """Where each array of a block goes. The noise of u is called W_u, and its jumps J_u."""
    noise_order = 1 if dataset._noise_copies > 1 else 0
    layout = {
        "solution": _StoredFields(0, list(fields)),
        "noise": _StoredFields(noise_order, [f"W_{name}" for name in fields]),
    }
    if "jumps" in dataset._forcings:
        layout["jumps"] = _StoredFields(0, [f"J_{name}" for name in fields])
    return layout


def check_fits_well(dataset: SPDEDataset, fields: Sequence[str]) -> None:
    """Raise if the format cannot hold this dataset."""
    if dataset._run.problem.domain.has_own_points:
        raise InputError(
            "The Well's format needs a uniform grid, which a mesh or an Eigenbasis does not have. "
            "Use task.formats=[mat]."
        )
    for forcing in dataset._forcings:
        for field, name in zip(fields, _layout(dataset, fields)[forcing].names, strict=True):
            if name in fields:
                raise InputError(
                    f"The file calls the {forcing} of {field} {name}. Rename the field {name}."
                )
    for name in dataset.vary:
        if name in _ROOT_ATTRIBUTES:
            raise InputError(f"The file has its own attribute {name}. Rename the varied {name}.")


def stored_well(path: Path, dataset: SPDEDataset) -> tuple[int, int]:
    """How many samples the file has, and its version."""
    with require("h5py", "data").File(path, "r") as file:
        return int(file.attrs["n_trajectories"]), int(file.attrs["torchspde_format"])


def _read_blocks(path: Path, dataset: SPDEDataset, fields: Sequence[str]) -> Iterator[Arrays]:
    """The samples of a file, a few at a time and on the dataset's grid."""
    size = max(1, _READ_NUMBERS // dataset._numbers_per_sample)
    with require("h5py", "data").File(path, "r") as file:
        for rows in dataset._groups(size, int(file.attrs["n_trajectories"])):
            block = {"parameters": dataset._parameters(rows).numpy()}
            for source, stored in _layout(dataset, fields).items():
                parts = [file[stored.group][name][rows[0] : rows[-1] + 1] for name in stored.names]
                if stored.order:
                    parts = [part[..., axis] for axis in range(len(dataset.grid)) for part in parts]
                block[source] = np.stack(parts, 2) if len(parts) > 1 else parts[0]
            yield on_grid(block, dataset, rows)


def _create_arrays(
    file: "h5py.File", dataset: SPDEDataset, layout: Mapping[str, _StoredFields]
) -> None:
    """Make room for the parameters and the fields of all samples."""
    dimensions = len(dataset.grid)
    dtype = dataset._dtype_name
    scalars = file.create_group("scalars")
    scalars.attrs["field_names"] = texts(dataset.vary)
    for name in dataset.vary:
        parameter = scalars.create_dataset(name, (dataset.samples,), dtype)
        mark_varying(parameter, samples=True, time=False)
    for order in range(3):
        names = [name for part in layout.values() if part.order == order for name in part.names]
        group = file.create_group(f"t{order}_fields")
        group.attrs["field_names"] = texts(names)
        shape = (dataset.samples, dataset.saves + 1, *dataset._sizes, *[dimensions] * order)
        for name in names:
            field = group.create_dataset(name, shape, dtype)
            mark_varying(field, samples=True, time=True, space=[True] * dimensions)


def _write_block(
    file: "h5py.File",
    dataset: SPDEDataset,
    layout: Mapping[str, _StoredFields],
    block: Arrays,
    rows: slice,
) -> None:
    for source, stored in layout.items():
        components = len(dataset.grid) ** stored.order
        shape = (-1, dataset.saves + 1, components, len(stored.names), *dataset._sizes)
        values = block[source].reshape(shape)
        for index, name in enumerate(stored.names):
            # The file has a vector's components last.
            own = np.moveaxis(values[:, :, :, index], 2, -1)
            file[stored.group][name][rows] = own if stored.order else own[..., 0]
    for index, name in enumerate(dataset.vary):
        file["scalars"][name][rows] = block["parameters"][:, index]


def write_well(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, object],
    earlier: Path | None = None,
) -> None:
    """Write the samples of the file `earlier`, and then those of `blocks`."""
    layout = _layout(dataset, fields)
    if earlier:
        blocks = itertools.chain(_read_blocks(earlier, dataset, fields), blocks)
    with require("h5py", "data").File(path, "w") as file:
        file.attrs.update(notes, torchspde_format=WELL_FORMAT, n_trajectories=dataset.samples)
        grid_type = "cartesian" if dataset._run.problem.domain.radius is None else "spherical"
        file.attrs.update(grid_type=grid_type, n_spatial_dims=len(dataset.grid))
        file.attrs.update(dataset.vary, simulation_parameters=texts(dataset.vary))
        write_domain(file, dataset, fields)
        _create_arrays(file, dataset, layout)
        first = 0
        for block in blocks:
            stop = first + len(block["solution"])
            _write_block(file, dataset, layout, block, slice(first, stop))
            first = stop
