"""The variables of a .mat file, as SPDEBench and Neural SPDE read them."""

from typing import NamedTuple

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.types import Shape
from .._storage.files import Arrays
from ._dataset import SPDEDataset


class MatOptions(NamedTuple):
    """The choices of task.mat.

    Attributes:
        field: the one field of a system that the file holds.
        noise: the field whose noise it holds, by default the same.
        endpoint: whether the solution on a circle repeats its first point at the end.
        time_first: whether time comes before space, and not after it.
    """

    field: str | None = None
    noise: str | None = None
    endpoint: bool = True
    time_first: bool = False


USUAL = MatOptions()


class _MatArray(NamedTuple):
    """A variable that holds one `channel` of a block's array `source`."""

    source: str
    channel: int
    repeats_first_point: bool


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
    """The variables of a dataset's file. Raises if the options do not fit the dataset.

    Attributes:
        version: 1 for the files that the first release could write, and else 2.
        shapes: of the variables that grow with the samples.
        coordinates: the other variables, which describe the times and the points.
    """

    def __init__(self, dataset: SPDEDataset, fields: list[str], options: MatOptions) -> None:
        domain = dataset._run.problem.domain
        self._dataset = dataset
        self._time_first = options.time_first
        axes = len(dataset._sizes)
        if len(fields) > 1 and options.field is None:
            raise InputError(
                f"A .mat file holds one field of {', '.join(fields)}. Choose it, as in "
                f"+task.mat.field={fields[0]}, or use task.formats=[well]."
            )
        if axes > 2 and not options.time_first:
            raise InputError(
                "In 3D a .mat file needs +task.mat.time_first=true. Or use task.formats=[well]."
            )
        field = validate.choice("task.mat.field", options.field or fields[0], fields)
        channel = _noise_channel(dataset, fields, options.noise or field)
        # SPDEBench's 2D files have the noise's increments in place of W.
        self._has_increments = axes == 2 and not options.time_first
        self._is_circle = axes == 1 and domain.extents[0].periodic
        noise_name = "forcing" if self._has_increments else "W"
        self._arrays = {
            "sol": _MatArray("solution", fields.index(field), self._is_circle and options.endpoint),
            noise_name: _MatArray("noise", channel, self._is_circle),
        }
        if "jumps" in dataset._forcings:
            # As with the noise, a system's file may hold those of another field.
            driven = channel % len(fields)
            self._arrays["J"] = _MatArray("jumps", driven, self._is_circle)
        is_box = not domain.has_own_points and domain.radius is None
        self.version = 1 if options == USUAL and is_box else 2
        self.shapes = {name: self._shape_of(array) for name, array in self._arrays.items()}
        self.coordinates = self._coordinates()

    def _shape_of(self, array: _MatArray) -> Shape:
        dataset = self._dataset
        points = list(dataset._sizes)
        if array.repeats_first_point:
            points[0] += 1
        if self._time_first:
            return (dataset.samples, dataset.saves + 1, *points)
        return (dataset.samples, *points, dataset.saves + 1)

    def _coordinates(self) -> dict[str, np.ndarray | None]:
        dataset = self._dataset
        domain = dataset._run.problem.domain
        times = dataset.times.numpy()
        grid = [x.numpy() for x in dataset.grid]
        time_name = "t" if self._has_increments else "T"
        if domain.radius is not None:
            weights = domain.result_weights(dataset._shape)
            return {time_name: times, "lon": grid[0], "lat": grid[1], "weights": weights}
        if self._has_increments:
            return {time_name: times}
        if self._is_circle:
            (extent,) = domain.extents
            grid = [np.append(grid[0], grid[0][0] + (extent.high - extent.low))]
        named: dict[str, np.ndarray | None] = {time_name: times}
        named |= dict(zip("XYZ", grid, strict=False))
        if domain.has_own_points:
            named["weights"] = domain.result_weights(dataset._shape)
            named["cells"] = domain.own_cells
        return named

    def arrays(self, block: Arrays) -> Arrays:
        """A block's share of each variable in `shapes`."""
        arrays = {}
        for name, array in self._arrays.items():
            source = block[array.source]
            by_channel = source.reshape(*source.shape[:2], -1, *self._dataset._sizes)
            values = by_channel[:, :, array.channel]
            if name == "forcing":
                values = np.diff(values, axis=1, prepend=values.dtype.type(0))
            if array.repeats_first_point:
                values = np.concatenate([values, values[..., :1]], axis=-1)
            arrays[name] = values if self._time_first else np.moveaxis(values, 1, -1)
        return arrays
