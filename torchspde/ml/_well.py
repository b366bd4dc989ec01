"""HDF5 in the layout of The Well (Ohana et al., 2024)."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._bases.intervals import Periodic
from .._extras import require
from .._storage.files import Arrays
from ._dataset import SPDEDataset


def _describe(item: Any, samples: bool, time: bool, dimensions: int = 0) -> None:
    item.attrs.update(sample_varying=samples, time_varying=time)
    if dimensions:
        item.attrs["dim_varying"] = [True] * dimensions


def _write_domain(file: Any, dataset: SPDEDataset) -> None:
    names = "xyz"[: len(dataset.grid)]
    dimensions, boundaries = (
        file.create_group("dimensions"),
        file.create_group("boundary_conditions"),
    )
    dimensions.attrs["spatial_dims"] = list(names)
    for name, points in zip(("time", *names), (dataset.times, *dataset.grid), strict=True):
        _describe(
            dimensions.create_dataset(name, data=points.to(dataset.precision).numpy()), False, False
        )
    for name, axis, points in zip(
        names, dataset._run.problem.basis_box.axes, dataset.grid, strict=True
    ):
        # The Well knows PERIODIC, WALL and OPEN. The group's name says which wall it is.
        group = boundaries.create_group(f"{name}_{type(axis).__name__.lower()}")
        kind = "PERIODIC" if isinstance(axis, Periodic) else "WALL"
        group.attrs.update(associated_dims=[name], associated_fields=[], bc_type=kind)
        _describe(group, False, False)
        group["mask"] = np.isin(np.arange(len(points)), (0, len(points) - 1))


def write_well(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, Any],
) -> None:
    """Each field u is stored with its noise, W_u."""
    h5py, dimensions = require("h5py", "data"), len(dataset.grid)
    dtype = str(dataset.precision).removeprefix("torch.")
    shape = (dataset.samples, dataset.saves + 1, *map(len, dataset.grid))
    with h5py.File(path, "w") as file:
        file.attrs.update(notes, grid_type="cartesian", n_spatial_dims=dimensions)
        file.attrs.update(n_trajectories=dataset.samples, simulation_parameters=list(dataset.vary))
        _write_domain(file, dataset)
        sources = {"solution": fields, "noise": [f"W_{name}" for name in fields]}
        names = {"scalars": list(dataset.vary), "t0_fields": [*fields, *sources["noise"]]}
        for group in ("scalars", "t0_fields", "t1_fields", "t2_fields"):
            file.create_group(group).attrs["field_names"] = names.get(group, [])
        for name in names["t0_fields"]:
            _describe(file["t0_fields"].create_dataset(name, shape, dtype), True, True, dimensions)
        for name in dataset.vary:
            _describe(file["scalars"].create_dataset(name, shape[:1], dtype), True, False)
        first = 0
        for block in blocks:
            rows = slice(first, first := first + len(block["solution"]))
            for source, targets in sources.items():
                for index, name in enumerate(targets):
                    values = block[source][:, :, index] if len(fields) > 1 else block[source]
                    file["t0_fields"][name][rows] = values
            for index, name in enumerate(dataset.vary):
                file["scalars"][name][rows] = block["parameters"][:, index]
