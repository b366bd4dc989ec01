"""What a noise with memory must know of its past, for a run to go on from a solution."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.axis import Rows
from .._core.stored import stored_as

_PREFIX = "noise_past_"


@stored_as("NoisePast", "values", "edges", "hurst", "step")
@dataclass(frozen=True, eq=False)
class NoisePast:
    """The memory of each path's noise at one time.

    Attributes:
        values: for coloured noise one standard normal, and for fractional noise some increments.
        edges: the times between which those increments lie, which end with 0.
        hurst: the index that they were drawn with.
        step: the length of the steps of a coloured noise, on which its normal's meaning depends.
    """

    values: Annotated[Tensor, "paths noises intervals *modes"]
    edges: Annotated[Tensor, "paths intervals+1"] | None = None
    hurst: Annotated[Tensor, "paths noises"] | None = None
    step: Annotated[Tensor, "paths"] | None = None

    def _parts(self) -> dict[str, Tensor]:
        return {name: part for name, part in vars(self).items() if part is not None}

    def of_rows(self, rows: Rows | np.ndarray) -> "NoisePast":
        """That of the paths at these positions."""
        return NoisePast(**{name: part[rows] for name, part in self._parts().items()})

    def detached(self) -> "NoisePast":
        return NoisePast(**{name: part.detach() for name, part in self._parts().items()})

    def arrays(self) -> dict[str, np.ndarray]:
        """What a file keeps of it. Each array has a row for each path."""
        return {_PREFIX + name: part.numpy(force=True) for name, part in self._parts().items()}

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> "NoisePast | None":
        """The one whose `arrays` are among these, if there is one."""
        own = {name: array for name, array in arrays.items() if name.startswith(_PREFIX)}
        parts = {name.removeprefix(_PREFIX): torch.from_numpy(own[name]) for name in own}
        return cls(**parts) if parts else None


@dataclass(frozen=True, eq=False)
class NoiseRecord:
    """Finds the `NoisePast` of a solution's last time, when that is asked for.

    Attributes:
        find: gives that of all the paths of the run at one of its frames, if it is known.
        rows, frames: which of those paths and frames the solution has.
    """

    find: Callable[[int], NoisePast | None]
    rows: Annotated[np.ndarray, "paths"]
    frames: Annotated[np.ndarray, "times"]

    def picked(self, rows: Rows, times: Rows) -> "NoiseRecord":
        """That of some of the solution's paths and times."""
        own_rows = torch.from_numpy(self.rows)[rows].numpy()
        own_frames = torch.from_numpy(self.frames)[times].numpy()
        return dataclasses.replace(self, rows=own_rows, frames=own_frames)

    def last(self) -> NoisePast | None:
        past = self.find(int(self.frames[-1]))
        return None if past is None else past.of_rows(self.rows)

    def __reduce__(self) -> tuple[object, ...]:
        return record_ending_with, (self.last(), len(self.frames))


def record_ending_with(past: NoisePast | None, times: int) -> NoiseRecord | None:
    """The record of a solution with so many times, of which only the last one's past is known."""
    if past is None:
        return None
    return NoiseRecord({times - 1: past}.get, np.arange(len(past.values)), np.arange(times))
