"""Clocks, and the length of the stretches between two looks at the paths."""

import math
import time

import torch

from .._core.compile_time import ledger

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
        return time.perf_counter() - ledger.seconds

    @property
    def seconds(self) -> float:
        return self._now() - self._start


class Pace:
    """Steps that take at most about a second, as measured: `least` times a power of two."""

    def __init__(self, least: int, most: int) -> None:
        self.steps, self._least, self._most = least, least, most

    def record(self, steps: int, seconds: float) -> None:
        fitting = min(steps * STRETCH_SECONDS / max(seconds, 1e-9), _MOST_GROWTH * self.steps)
        doublings = int(math.log2(max(fitting / self._least, 1)))
        self.steps = min(self._least << doublings, self._most)
