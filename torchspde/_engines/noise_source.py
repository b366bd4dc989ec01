"""The noise of a run's steps, with the integrals that its scheme needs."""

import dataclasses
import sys

import torch

from .._noise.integrals import Drawn, Packed
from .._noise.stream import Stream
from .._operators.initial import Rows
from .._runs.noise_integrals import halvings
from .base import Work

# Each Brownian motion that is being drawn holds about a kilobyte.
_MOST_MOTIONS = 2**17


class Supply:
    """Given increments replace the seed's, and the further normals remain the seed's."""

    def __init__(self, work: Work) -> None:
        run, own, self._work = work.run, work.integrals, work
        depth = halvings(run) if work.increments is None else 0
        self._levels = [own, *(own.over(run.h / 2**level) for level in range(1, depth + 1))]
        finest = self._levels[-1]
        plain = dataclasses.replace(run.address, steps=run.steps << depth) if depth else run.address
        self._address = finest.address(plain)
        self._latest: tuple[Rows, Stream] | None = None
        # Whether a step's noise follows from the seed's normals for that step alone.
        self.is_own = work.increments is None and not depth
        self.most_paths = max(1, _MOST_MOTIONS // finest.drawn_size) if own.needs else sys.maxsize
        self.numbers_per_step = max(own.width, finest.drawn_size << depth >> 4)
        sources = [work.increments, *(own.response or ())]
        live = any(source is not None and source.requires_grad for source in sources)
        self.needs_gradients = live and not self.is_own

    def _stream(self, rows: Rows) -> Stream:
        # Only the latest batch's blocks are kept, in the backward pass too.
        if self._latest is None or self._latest[0] is not rows:
            run = self._work.run
            stream = Stream(self._address, run.path_numbers(rows), run.place.device, run.compile)
            self._latest = rows, stream
        return self._latest[1]

    def left_in_block(self, rows: Rows, start: int) -> int:
        """How many steps from `start` on are best taken at once."""
        block = max(1, self._stream(rows).block_steps >> (len(self._levels) - 1))
        return block - start % block

    def drawn(self, rows: Rows, start: int, stop: int) -> Drawn:
        """At the finest level, in double precision."""
        return self._stream(rows).take(start, stop)

    def take(self, rows: Rows, start: int, stop: int) -> Packed:
        """Shaped (steps, paths, width)."""
        given, run, own = self._work.increments, self._work.run, self._levels[0]
        if given is None:
            return run.place(self._joined(rows, start, stop, 0))
        index = torch.as_tensor(rows, device=given.device)
        increments = run.place(given[:, start:stop][index]).transpose(0, 1)
        if not own.needs:
            return increments
        further = run.place(self.drawn(rows, start, stop)[..., own.size :])
        return own.of(torch.cat([increments, further], -1))

    def _joined(self, rows: Rows, start: int, stop: int, level: int) -> Packed:
        below, count = len(self._levels) - 1 - level, stop - start
        if not below and not level:
            return self._levels[0].of(self.drawn(rows, start, stop))
        if count > 1 and count << below > self._stream(rows).block_steps:
            middle = start + count // 2
            parts = (
                self._joined(rows, start, middle, level),
                self._joined(rows, middle, stop, level),
            )
            return torch.cat(parts)
        if not below:
            return self._levels[level].of(self.drawn(rows, start, stop))
        halves = self._joined(rows, 2 * start, 2 * stop, level + 1)
        return self._levels[level + 1].joined(halves[0::2], halves[1::2])
