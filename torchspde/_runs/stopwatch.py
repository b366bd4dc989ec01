"""Clocks, and the length of the stretches between two looks at the paths."""

import math
import time

import torch

from .._core.compile_time import compile_stats

STRETCH_SECONDS = 1.0
_MOST_GROWTH = 16


class Stopwatch:
    """Wall time without compilation, with the device's queue drained at both ends."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._start = self._now()

    def _now(self) -> float:
        if self._device.type == "cuda":
            # Waiting for the whole device would break a graph that another thread is capturing.
            torch.cuda.current_stream(self._device).synchronize()
        return time.perf_counter() - compile_stats.seconds

    @property
    def seconds(self) -> float:
        """The time since it was made."""
        return self._now() - self._start


class StretchTimer:
    """Finds by measuring how many `steps` take about a second: `least` times a power of two."""

    def __init__(self, least: int, most: int) -> None:
        self.steps = least
        self._least = least
        self._most = most

    def record(self, steps: int, seconds: float) -> None:
        """Set the next stretch from the time that so many steps took."""
        fitting = min(steps * STRETCH_SECONDS / max(seconds, 1e-9), _MOST_GROWTH * self.steps)
        doublings = int(math.log2(max(fitting / self._least, 1)))
        self.steps = min(self._least * 2**doublings, self._most)
