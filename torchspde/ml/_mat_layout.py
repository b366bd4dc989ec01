"""The variables of a .mat file, as SPDEBench and Neural SPDE read them."""

from typing import NamedTuple

import numpy as np

from .. import _validate
from .._bases.intervals import Periodic
from .._errors import InputError
from .._storage.files import Arrays
from ._dataset import SPDEDataset


class MatOptions(NamedTuple):
    """A system's file holds one `field`, and the `noise` of one, by default the same."""

    field: str | None = None
    noise: str | None = None
    endpoint: bool = True
    time_first: bool = False


USUAL = MatOptions()


class MatLayout:
    def __init__(self, dataset: SPDEDataset, fields: list[str], options: MatOptions) -> None:
        box, grid = dataset._run.problem.basis_box, [x.numpy() for x in dataset.grid]
        if len(fields) > 1 and options.field is None:
            raise InputError(
                f"A .mat file holds one field of {', '.join(fields)}. Choose it, as in "
                f"+task.mat.field={fields[0]}, or use task.formats=[well]."
            )
        if len(grid) > 2 and not options.time_first:
            raise InputError(
                "In 3D a .mat file needs +task.mat.time_first=true. Or use task.formats=[well]."
            )
        field = _validate.choice("task.mat.field", options.field or fields[0], fields)
        noise = _validate.choice("task.mat.noise", options.noise or field, fields)
        self._is_system, self._time_first = len(fields) > 1, options.time_first
        self._increments = len(grid) == 2 and not options.time_first
        wraps = len(grid) == 1 and isinstance(box.axes[0], Periodic)
        # For each array: its source in a block, its field, and whether it repeats the endpoint.
        self._parts = {
            "sol": ("solution", fields.index(field), wraps and options.endpoint),
            "forcing" if self._increments else "W": ("noise", fields.index(noise), wraps),
        }
        self.version = 1 if options == USUAL else 2
        self.shapes = {}
        for name, (*_, repeats) in self._parts.items():
            space, time = [len(x) + repeats for x in grid], [dataset.saves + 1]
            self.shapes[name] = (
                dataset.samples,
                *(time + space if self._time_first else space + time),
            )
        if wraps:
            grid = [np.append(grid[0], grid[0][0] + box.axes[0].length)]
        times = dataset.times.numpy()
        named = {"T": times} | dict(zip("XYZ", grid, strict=False))
        self.coordinates = {"t": times} if self._increments else named

    def arrays(self, block: Arrays) -> Arrays:
        arrays = {}
        for name, (source, field, repeats) in self._parts.items():
            values = block[source][:, :, field] if self._is_system else block[source]
            if name == "forcing":
                values = np.diff(values, axis=1, prepend=values.dtype.type(0))
            if repeats:
                values = np.concatenate([values, values[..., :1]], axis=-1)
            arrays[name] = values if self._time_first else np.moveaxis(values, 1, -1)
        return arrays
