"""The lift as it was at a result's saved times."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.per_path import PathAxis
from .._core.stored import stored_as
from .._core.types import Shape
from .axis import Rows
from .domain import Domain
from .grids import Points
from .lift import Lift
from .wall_data import WallData

# By dimension, the least number of modes along a wall in which a result keeps its data.
_RECORDED_MODES = {1: 1, 2: 256, 3: 48}


def recorded_modes(modes: Shape) -> Shape:
    """The modes along the walls in which a result with these `modes` keeps their data."""
    return tuple(max(count, _RECORDED_MODES[len(modes)]) for count in modes)


@stored_as("Record", "along", "amplitudes", "lifted")
@dataclass(frozen=True, eq=False)
class RecordedLift:
    """A result's lift, which needs none of the problem's functions.

    Attributes:
        lifted: whether each field has data at its walls.
        along: the modes that resolve the data along the walls.
        amplitudes: where they are the same for all paths or all times, that axis has size 1.
    """

    lifted: tuple[bool, ...]
    along: Shape
    amplitudes: Annotated[Tensor, "paths times amplitudes"]

    @classmethod
    def of(
        cls,
        domain: Domain,
        fields: int,
        modes: Shape,
        times: Annotated[Tensor, "times"],
        paths: int,
        stop_times: Annotated[Tensor, "paths"] | None = None,
    ) -> "RecordedLift | None":
        """The lift at these `times`, if there is one. A stopped path keeps its last data."""
        along = recorded_modes(modes)
        place = Placement(times.dtype, times.device)
        data = WallData.of(domain, fields, along, place, PathAxis(domain.paths or paths))
        if data is None:
            return None

        def at(moments: Tensor) -> Annotated[Tensor, "paths|1 times amplitudes"]:
            return torch.stack([torch.atleast_2d(data(t)) for t in moments.unbind()], 1)

        amplitudes = at(times if data.moves else times[:1])
        if data.moves and stop_times is not None and not times.is_meta:
            ends, which = stop_times.to(times).clamp(max=times[-1]).unique(return_inverse=True)
            if ends[0] < times[-1]:
                at_end = at(ends).expand(paths, -1, -1)[torch.arange(paths), which, None]
                has_stopped = times > ends[which, None]
                amplitudes = torch.where(has_stopped[..., None], at_end, amplitudes)
        return cls(data.lift.lifted, along, amplitudes)

    def picked(self, paths: Rows = slice(None), times: Rows = slice(None)) -> "RecordedLift":
        """The lift of some paths at some times."""
        amplitudes = self.amplitudes
        if amplitudes.shape[0] > 1:
            amplitudes = amplitudes[paths]
        if amplitudes.shape[1] > 1:
            amplitudes = amplitudes[:, times]
        return replace(self, amplitudes=amplitudes)

    def values(
        self, domain: Domain, points: Points, orders: Shape = (), laplacians: int = 0
    ) -> Annotated[Tensor, "paths times fields*points"]:
        """A derivative of the lift on the product of `points`."""
        place = Placement(self.amplitudes.dtype, self.amplitudes.device)
        to_values = Lift(domain, self.lifted, self.along).on(points, place, orders, laplacians)
        # A lift's maps take the paths on the last axis but one.
        return to_values(self.amplitudes.transpose(0, 1)).transpose(0, 1)
