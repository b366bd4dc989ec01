"""The few paths that an expectation solves at every rung, to choose its sizes."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._accuracy.ladder import Change
from .family import STATE, VALUE, Rung, Samples
from .sampler import Sampler

# The modelled time to start any run. Up to `_MOST_FREE_PATHS` paths are taken within it.
START_SECONDS = 0.005
_MOST_FREE_PATHS = 512
# Larger values would overflow in the sums of their fourth powers.
_HUGE = 1e60


def is_finite(samples: Samples) -> bool:
    return bool((np.abs(samples[:, VALUE]) < _HUGE).all())


def is_random(samples: Samples) -> bool:
    """Whether the paths end in different states."""
    return bool(np.ptp(samples[:, STATE]) > 1e-9 * samples[:, STATE].max())


class PilotRun(NamedTuple):
    """A rung, and the steps at which it draws its noise, or 0 if those change nothing."""

    rung: Rung
    noise_steps: int


class Pilot:
    """The seed's first paths, at the rungs where they have been asked for.

    Only the `counts` that were asked for are read, so a folder that holds more leads to the same
    decisions.

    Attributes:
        counts: the number of paths in each run.
        size: the functional's mean absolute value.
        jump: for a functional with plateaus, by how much it changes when a path leaves one.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self.family = sampler.family
        self.counts: dict[PilotRun, int] = {}
        self.size = 0.0
        self.jump = 0.0

    @property
    def seconds(self) -> float:
        """The modelled time of all runs so far."""
        return sum(self.family.work(run.rung, count) for run, count in self.counts.items())

    def samples(self, run: PilotRun) -> Samples:
        return self._sampler.pilots[run][: self.counts[run]]

    def solved(self, rung: Rung) -> Samples:
        """All samples of a rung that has been solved as the finest."""
        return self.samples(PilotRun(rung, self.family.shared_steps(rung)))

    def solve(self, rung: Rung, finest: Rung, count: int = 0) -> Samples:
        """At least `count` samples of `rung`, on the noise of `finest`."""
        count = max(count, self.family.least_paths)
        run = PilotRun(rung, 0 if rung.undamped else self.family.shared_steps(finest))
        samples = self._sampler.pilot(rung, run.noise_steps, count)
        self.counts[run] = max(self.counts.get(run, 0), count)
        return samples

    def free_count(self, rung: Rung) -> int:
        """A number of paths that costs no more than starting the run."""
        count = min(START_SECONDS / self.family.seconds(rung), _MOST_FREE_PATHS)
        return 1 << int(math.log2(max(count, 1)))

    def rounding(self, rung: Rung) -> float:
        return self.family.rounding(rung, self.size)

    def change(self, fine: Rung, coarse: Rung, finest: Rung, count: int = 0) -> Change | None:
        """The functional's change between two rungs, or None if either blew up."""
        above = self.solve(fine, finest, count)
        below = self.solve(coarse, finest, count)
        if not is_finite(above) or not is_finite(below):
            return None
        changes = above[:, VALUE] - below[:, VALUE]
        changes[np.abs(changes) <= self.rounding(fine)] = 0.0
        # A functional with plateaus may jump on one path more than the sample shows.
        return Change(torch.from_numpy(changes)[:, None], unseen=self.jump**2 / len(changes))

    def change_aside(self, fine: Rung, coarse: Rung, finest: Rung) -> Change | None:
        """The same for a check, which is to leave the `counts` and so all later choices alone."""
        counts = dict(self.counts)
        change = self.change(fine, coarse, finest, self.free_count(finest))
        self.counts = counts
        return change

    def last_changes(self, top: Rung, name: str, count: int = 0) -> tuple[Change, Change] | None:
        """The two changes that lead up to `top` in the size `name`, or None if a rung blew up."""
        half = top.scaled(name, 1 / 2)
        last = self.change(top, half, top, count)
        before = self.change(half, top.scaled(name, 1 / 4), top, count)
        return None if before is None or last is None else (before, last)
