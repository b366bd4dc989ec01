"""The noise of a run's steps, with the integrals that its scheme needs."""

import dataclasses
import sys

import numpy as np
import torch

from .._noise.fractional import Fractional
from .._noise.integrals import Drawn, Packed
from .._noise.stream import Stream
from .._operators.initial import Rows
from .._runs.fractional_noise import FractionalNoise
from .._runs.noise_integrals import halvings
from .base import Work

# Each Brownian motion that is being drawn holds about a kilobyte.
_MOST_MOTIONS = 2**17


class NoiseSource:
    """Gives the noise of any steps of any paths.

    Where a run shares its integrals with a finer one, they are drawn on the finer steps and
    joined in pairs: level k has steps of h/2^k. Given increments replace the seed's, and the extra
    normals that integrals take remain the seed's.

    Attributes:
        is_drawn_by_step: whether a step's noise follows from the seed's normals for that step.
        most_paths: the most paths whose noise should be drawn at once.
        numbers_per_step: the work of one path's step, counted in stored numbers.
        needs_gradients: whether the noise that `take` gives must pass gradients on.
    """

    def __init__(self, work: Work) -> None:
        run = work.run
        integrals = work.integrals
        self._work = work
        self._finest_level = halvings(run) if work.increments is None else 0
        self._levels = [integrals]
        for level in range(1, self._finest_level + 1):
            self._levels.append(integrals.over(run.h / 2**level))
        finest = self._levels[-1]
        substeps = 2**self._finest_level
        address = run.address
        if substeps > 1:
            address = dataclasses.replace(address, steps=run.steps * substeps)
        self._address = work.address if work.ignores_noise else finest.address(address)
        self._latest: tuple[Rows, Stream] | None = None

        self._fractional = None
        self._held_paths: tuple[Rows, Packed] | None = None
        if run.problem._memory is Fractional and work.increments is None:
            self._fractional = FractionalNoise.of(run)
            self._fractional.require_memory()

        self.is_drawn_by_step = work.increments is None and substeps == 1 and not self._fractional
        self.most_paths = self._fractional.most_paths if self._fractional else sys.maxsize
        if integrals.needs:
            self.most_paths = max(1, _MOST_MOTIONS // finest.drawn_size)
        self.numbers_per_step = max(integrals.width, finest.drawn_size * substeps // 16)
        sources = [work.increments, *(integrals.response or ())]
        if self._fractional:
            sources.append(self._fractional.hurst)
        has_gradients = any(source is not None and source.requires_grad for source in sources)
        self.needs_gradients = has_gradients and not self.is_drawn_by_step

    def _stream(self, rows: Rows) -> Stream:
        # Only the latest batch's blocks are kept, in the backward pass too.
        if self._latest is not None:
            latest_rows, stream = self._latest
            if latest_rows is rows:
                return stream
        run = self._work.run
        stream = Stream(self._address, run.path_numbers(rows), run.place.device, run.compile)
        self._latest = rows, stream
        return stream

    def left_in_block(self, rows: Rows, start: int) -> int:
        """How many steps from `start` on are best taken at once."""
        if self._fractional:
            return self._work.run.steps - start
        block = max(1, self._stream(rows).block_steps // 2**self._finest_level)
        return block - start % block

    def drawn(self, rows: Rows, start: int, stop: int) -> Drawn:
        """The seed's normals for these steps of the finest level, in double precision."""
        return self._stream(rows).take(start, stop)

    def take(self, rows: Rows, start: int, stop: int) -> Packed:
        """The noise of the steps from `start` to `stop`, shaped (steps, paths, width)."""
        run = self._work.run
        given = self._work.increments
        if self._work.ignores_noise:
            return torch.zeros(
                stop - start, len(rows), 1, dtype=run.place.dtype, device=run.place.device
            )
        if self._fractional:
            return run.place(self._whole_paths(self._fractional, rows)[start:stop])
        if given is None:
            return run.place(self._at_level(0, rows, start, stop))
        index = torch.as_tensor(rows, device=given.device)
        increments = run.place(given[:, start:stop][index]).transpose(0, 1)
        integrals = self._levels[0]
        if not integrals.needs:
            return increments
        extra_normals = run.place(self.drawn(rows, start, stop)[..., integrals.size :])
        return integrals.of(torch.cat([increments, extra_normals], -1))

    def _whole_paths(self, noise: FractionalNoise, rows: Rows) -> Packed:
        """The fractional increments of all steps. The latest are kept, unless they hold a graph."""
        if self.needs_gradients and torch.is_grad_enabled():
            return noise.increments(rows)
        if self._held_paths is None or not np.array_equal(self._held_paths[0], rows):
            # The old ones go first, so that two batches are never held.
            self._held_paths = None
            self._held_paths = rows, noise.increments(rows).detach()
        return self._held_paths[1]

    def _at_level(self, level: int, rows: Rows, start: int, stop: int) -> Packed:
        """The noise of these steps of one level, joined from that of the next finer level."""
        count = stop - start
        finest_steps = count * 2 ** (self._finest_level - level)
        if self._finest_level and count > 1 and finest_steps > self._stream(rows).block_steps:
            # Taking one block at a time bounds the memory.
            middle = start + count // 2
            first = self._at_level(level, rows, start, middle)
            second = self._at_level(level, rows, middle, stop)
            return torch.cat([first, second])
        if level == self._finest_level:
            return self._levels[level].of(self.drawn(rows, start, stop))
        halves = self._at_level(level + 1, rows, 2 * start, 2 * stop)
        return self._levels[level + 1].joined(halves[0::2], halves[1::2])
