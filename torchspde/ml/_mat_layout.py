"""The variables of a .mat file, as SPDEBench and Neural SPDE read them."""

from typing import NamedTuple

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._grids import has_own_points


class MatOptions(NamedTuple):
    """A system's file holds one `field`, and the `noise` of one, by default the same."""

    field: str | None = None
    noise: str | None = None
    endpoint: bool = True
    time_first: bool = False


USUAL = MatOptions()


def _noise_channel(dataset: SPDEDataset, fields: list[str], name: str) -> int:
    if dataset._noise_copies == 1:
        return fields.index(validate.choice("task.mat.noise", name, fields))
    parts = [f"{field}_{axis}" for axis in "xyz"[: dataset._noise_copies] for field in fields]
    if name not in parts:
        raise InputError(
            f"This noise is a vector, and a .mat file holds one part of {', '.join(parts)}. Use "
            f"task.formats=[well] for all, or choose one, as in +task.mat.noise={parts[0]}."
        )
    return parts.index(name)


class MatLayout:
    def __init__(self, dataset: SPDEDataset, fields: list[str], options: MatOptions) -> None:
        box, sizes = dataset._run.problem.basis_box, dataset._sizes
        if len(fields) > 1 and options.field is None:
            raise InputError(
                f"A .mat file holds one field of {', '.join(fields)}. Choose it, as in "
                f"+task.mat.field={fields[0]}, or use task.formats=[well]."
            )
        if len(sizes) > 2 and not options.time_first:
            raise InputError(
                "In 3D a .mat file needs +task.mat.time_first=true. Or use task.formats=[well]."
            )
        field = validate.choice("task.mat.field", options.field or fields[0], fields)
        channel = _noise_channel(dataset, fields, options.noise or field)
        self._sizes, self._time_first = sizes, options.time_first
        increments = len(sizes) == 2 and not options.time_first
        start, end, wraps = box.extents[0] if len(sizes) == 1 else (0.0, 0.0, False)
        # For each array: its source in a block, its field, and whether it repeats the endpoint.
        self._parts = {
            "sol": ("solution", fields.index(field), wraps and options.endpoint),
            "forcing" if increments else "W": ("noise", channel, wraps),
        }
        self.version = 1 if options == USUAL and not has_own_points(box) else 2
        self.shapes = {}
        for name, (*_, repeats) in self._parts.items():
            space, time = [size + repeats for size in sizes], [dataset.saves + 1]
            axes = time + space if options.time_first else space + time
            self.shapes[name] = (dataset.samples, *axes)
        grid, times = [x.numpy() for x in dataset.grid], dataset.times.numpy()
        if wraps:
            grid = [np.append(grid[0], grid[0][0] + (end - start))]
        named = {"T": times} | dict(zip("XYZ", grid, strict=False))
        self.coordinates = {"t": times} if increments else named
        if has_own_points(box):
            self.coordinates |= {"weights": box.axes[0].weights, "cells": box.axes[0].cells}

    def arrays(self, block: Arrays) -> Arrays:
        arrays = {}
        for name, (source, field, repeats) in self._parts.items():
            values = block[source].reshape(*block[source].shape[:2], -1, *self._sizes)[:, :, field]
            if name == "forcing":
                values = np.diff(values, axis=1, prepend=values.dtype.type(0))
            if repeats:
                values = np.concatenate([values, values[..., :1]], axis=-1)
            arrays[name] = values if self._time_first else np.moveaxis(values, 1, -1)
        return arrays
