"""The fractional Brownian motions of a run. Each path's are drawn for all of its steps at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._core import memory
from .._core.types import Auto, Increments
from .._noise import fractional_past
from .._noise.address import Address
from .._noise.fractional import Embedding
from .._noise.integrals import ExtendedAddress
from .._noise.past import NoisePast
from .._noise.stream import all_increments
from .._operators.initial import Rows
from .settings import Settings

ByMotion = Annotated[Tensor, "paths noises modes steps"]

# The increments that a batch of paths should hold, and those that are transformed at once.
_HELD_NUMBERS = 2**23
_PIECE_NUMBERS = 2**17
# While one path is drawn: its two Brownian motions and its own, for each increment.
_COPIES = 4


@dataclass(frozen=True, eq=False)
class FractionalNoise:
    """All that the increments depend on. It holds no problem, so a solution may keep it.

    Attributes:
        address: that of the run's Brownian increments.
        span: the length of the run.
        numbers: those of the run's paths.
        hurst: for each path and independent noise.
        past: that of each path, if the run goes on from fractional noise.
    """

    address: Address
    span: float
    numbers: Annotated[np.ndarray, "paths"]
    hurst: Annotated[Tensor, "paths noises"]
    past: NoisePast | None
    device: torch.device
    compile: Auto

    @classmethod
    def of(cls, run: Settings) -> "FractionalNoise":
        laws = run.noise_memory()
        assert laws is not None
        rows = np.arange(len(run.paths))
        hurst = laws.of_noises.parameter.to(run.place.device, copy=True).expand(len(rows), -1)
        past = run.past_of(rows)
        # The past of a motion with another index says nothing of this one.
        if past is not None and (past.hurst is None or not past.hurst.to(hurst).allclose(hurst)):
            past = None
        numbers = run.path_numbers(rows)
        return cls(run.address, run.span, numbers, hurst, past, run.place.device, run.compile)

    @property
    def _numbers_per_path(self) -> int:
        return self.address.steps * self.address.size

    @property
    def most_paths(self) -> int:
        """How many paths are best held at once."""
        return max(1, _HELD_NUMBERS // self._numbers_per_path)

    def require_memory(self) -> None:
        """Refuse a run of which not even one path's noise fits."""
        needed = 8 * _COPIES * self._numbers_per_path
        memory.require(needed, self.device, "steps or noise_modes, since hurst holds whole paths")

    @property
    def _has_one_hurst(self) -> bool:
        """Whether all paths share their indices."""
        return self.hurst.stride(0) == 0

    def _hurst_of(self, rows: Rows) -> Annotated[Tensor, "paths|1 noises"]:
        return self.hurst[:1] if self._has_one_hurst else self.hurst[rows]

    def _past_of(self, rows: Rows) -> tuple[ByMotion, Annotated[Tensor, "modes 1"]]:
        """The past's increments at this run's modes, and 1 for the modes that it has."""
        assert self.past is not None
        values = self.past.values[rows].to(self.hurst)
        is_known = series.resize(torch.ones_like(values[0, 0, 0]), self.address.modes)
        return series.resize(values, self.address.modes).flatten(3).mT, is_known.reshape(-1, 1)

    def _by_motion(self, rows: Rows, embedding: Embedding) -> ByMotion:
        address = self.address
        both = cast(Address, ExtendedAddress(address, 0))
        drawn = all_increments(both, self.numbers[rows], torch.float64, self.device, self.compile)
        brownian, extra = drawn.movedim(0, -1).unflatten(1, (2, address.fields, -1)).unbind(1)
        modes = max(1, _PIECE_NUMBERS // (len(rows) * address.fields * address.steps))
        pieces = zip(brownian.split(modes, 2), extra.split(modes, 2), strict=True)
        fresh = torch.cat([embedding(*piece) for piece in pieces], 2)
        if self.past is None or self.past.edges is None:
            return fresh
        past, is_known = self._past_of(rows)
        edges = self.past.edges[0].to(fresh)
        h = self.span / address.steps
        return fresh + is_known * fractional_past.change_by_past(
            fresh, h, past, edges, self._hurst_of(rows)
        )

    def _in_groups(self, rows: Rows) -> Iterator[tuple[Rows, ByMotion]]:
        """These paths with their increments, as many at a time as stay in the cache."""
        count = math.ceil(len(rows) * self._numbers_per_path / _PIECE_NUMBERS)
        embedding = None
        for group in np.array_split(rows, min(len(rows), count)):
            if embedding is None or not self._has_one_hurst:
                hurst = self._hurst_of(group)[..., None]
                embedding = Embedding(hurst, self.address.steps, self.span)
            yield group, self._by_motion(group, embedding)

    def increments(self, rows: Rows) -> Increments:
        """Those of these paths, shaped (steps, paths, noise_size)."""
        groups = [motions.flatten(1, 2).mT for _, motions in self._in_groups(rows)]
        return torch.cat(groups).transpose(0, 1)

    def past_after(self, step: int) -> NoisePast | None:
        """What the noise of all paths remembers after so many steps."""
        if step == 0:
            return self.past
        edges = self.span / self.address.steps * torch.arange(step + 1).to(self.hurst)
        if self.past is not None and self.past.edges is not None:
            edges = torch.cat([self.past.edges[0, :-1].to(edges), edges])
        groups = []
        for rows, motions in self._in_groups(np.arange(len(self.numbers))):
            increments = motions[..., :step]
            if self.past is not None:
                increments = torch.cat([self._past_of(rows)[0], increments], -1)
            values, kept_edges = fractional_past.coarsened(increments, edges)
            groups.append(values.mT.unflatten(-1, self.address.modes))
        paths = len(self.numbers)
        return NoisePast(
            torch.cat(groups), kept_edges.repeat(paths, 1), self.hurst.detach().clone()
        )
