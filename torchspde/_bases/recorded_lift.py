"""The lift as it was at a result's saved times."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import torch
from torch import Tensor

from .._core.module import Placement
from .._core.per_path import PerPath
from .._core.stored import stored_as
from .._core.types import Shape
from .domain import Domain
from .grids import Points
from .lift import Lift
from .wall_data import WallData

# By dimension, the least number of modes along a wall in which a result keeps its data.
_RECORDED_MODES = {1: 1, 2: 256, 3: 48}


@stored_as("Record", "along", "amplitudes", "lifted")
@dataclass(frozen=True, eq=False)
class RecordedLift:
    """A result's lift. An axis of `amplitudes` has size 1 if they are the same all along it."""

    lifted: tuple[bool, ...]
    along: Shape
    amplitudes: Annotated[Tensor, "paths times amplitudes"]

    @classmethod
    def of(
        cls,
        box: Domain,
        fields: int,
        modes: Shape,
        times: Annotated[Tensor, "times"],
        paths: int,
        stop_times: Annotated[Tensor, "paths"] | None = None,
    ) -> "RecordedLift | None":
        """A path that has stopped keeps the data of that moment."""
        along = tuple(max(n, _RECORDED_MODES[box.mode_axes]) for n in modes)
        data = WallData.of(box, fields, along, Placement(times.dtype, times.device), PerPath(paths))
        if data is None:
            return None

        def at(moments: Tensor) -> Tensor:
            return torch.stack([torch.atleast_2d(data(t)) for t in moments.unbind()], 1)

        amplitudes = at(times if data.moves else times[:1])
        if data.moves and stop_times is not None and not times.is_meta:
            ends, which = stop_times.to(times).clamp(max=times[-1]).unique(return_inverse=True)
            if ends[0] < times[-1]:
                last = at(ends).expand(paths, -1, -1)[torch.arange(paths), which, None]
                amplitudes = torch.where((times > ends[which, None])[..., None], last, amplitudes)
        return cls(data.lift.lifted, along, amplitudes)

    def picked(self, paths: Any = slice(None), times: Any = slice(None)) -> "RecordedLift":
        amplitudes = self.amplitudes
        amplitudes = amplitudes[paths] if len(amplitudes) > 1 else amplitudes
        return replace(
            self, amplitudes=amplitudes[:, times] if amplitudes.shape[1] > 1 else amplitudes
        )

    def values(
        self, box: Domain, points: Points, orders: Shape = (), laplacians: int = 0
    ) -> Annotated[Tensor, "paths times fields*points"]:
        place = Placement(self.amplitudes.dtype, self.amplitudes.device)
        return Lift(box, self.lifted, self.along).on(points, place, orders, laplacians)(
            self.amplitudes
        )
