"""Which levels to sample, and how often, for the least work."""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .family import LEAST_PATHS, VALUE
from .pilot import START_SECONDS, is_finite
from .size_search import SizeSearch
from .tally import LevelRungs, Tally

_SCALES = 2**30


class Candidate(NamedTuple):
    """A level that may be used.

    Attributes:
        variance, cost: those of one sample.
        held: the number of samples at hand.
        least: the fewest that it may take.
    """

    variance: float
    cost: float
    held: int
    least: int = LEAST_PATHS

    def count(self, scale: float) -> int:
        """The samples to take. Work is least when all levels follow scale·√(variance/cost)."""
        return max(math.ceil(scale * math.sqrt(self.variance / self.cost)), self.held, self.least)

    def price(self, scale: float) -> float:
        """The work to come, plus the variance that it leaves at the rate at which others buy it."""
        count = self.count(scale)
        work = (count - self.held) * self.cost + 4 * START_SECONDS if count > self.held else 0.0
        return work + scale**2 * self.variance / count


def pilot_tallies(search: SizeSearch, least_steps: int) -> dict[LevelRungs, Tally]:
    """The pilot's sums for every level that its runs could make."""
    usable = {}
    for run in search.pilot.counts:
        samples = search.pilot.samples(run)
        is_in_range = run.rung.within(search.top) and run.rung.steps >= least_steps
        if is_in_range and not run.rung.undamped and is_finite(samples):
            usable[run] = samples[:, VALUE]
    longest: dict[LevelRungs, np.ndarray] = {}
    for fine, coarse in itertools.product(usable, repeat=2):
        if fine.noise_steps != coarse.noise_steps or not coarse.rung.within(fine.rung):
            continue
        level: LevelRungs = (fine.rung,)
        values = usable[fine]
        if coarse != fine:
            count = min(len(values), len(usable[coarse]))
            level = (fine.rung, coarse.rung)
            values = values[:count] - usable[coarse][:count]
        if len(values) > len(longest.get(level, ())):
            longest[level] = values
    tallies = {level: Tally() for level in longest}
    for level, values in longest.items():
        tallies[level].add(values)
    return tallies


def variance(pilot: Tally, own: Tally, jump: float) -> float:
    """A level's variance, leaning to the high side, since a small sample lacks the rare values."""
    count = pilot.count + own.count
    pooled = (pilot.count * pilot.variance + own.count * own.variance) / count
    effective = max(pilot.effective_sample_size + own.effective_sample_size, 1.0)
    return max(pooled, own.variance) * (1 + 0.5 / math.sqrt(effective)) + jump**2 / count


def _ideal_scale(levels: Sequence[Candidate], error: float) -> float:
    """The scale that gives this standard error, if counts could be any numbers."""
    return sum(math.sqrt(level.variance * level.cost) for level in levels) / error**2


def scale_for(levels: Sequence[Candidate], error: float) -> float:
    """The least scale at which the levels' counts give this standard error."""
    unit = _ideal_scale(levels, error) / _SCALES

    def suffices(units: int) -> bool:
        return sum(level.variance / level.count(units * unit) for level in levels) <= error**2

    return unit * bisect.bisect_left(range(_SCALES), True, key=suffices)


def work(levels: Sequence[Candidate], scale: float) -> float:
    """The modelled time of all of the levels' samples."""
    return sum(level.count(scale) * level.cost for level in levels)


class _Chain(NamedTuple):
    """Levels that lead up to some rung, with their total price."""

    price: float
    levels: list[LevelRungs]


def cheapest_chain(
    candidates: Mapping[LevelRungs, Candidate], search: SizeSearch, error: float
) -> list[LevelRungs]:
    """The levels on the cheapest way from nothing to the top. That sets the coarsest level too."""
    chain: list[LevelRungs] = [(search.top,)]
    # The prices depend on the chain, and settle after a round or two.
    for _ in range(3):
        scale = _ideal_scale([candidates[level] for level in chain], error)
        # The best chain to each rung. A first level starts from no rung.
        best: dict[LevelRungs, _Chain] = {(): _Chain(0.0, [])}
        for level in sorted(candidates):
            fine = level[:1]
            below = best.get(level[1:])
            if below is not None:
                offer = _Chain(below.price + candidates[level].price(scale), [*below.levels, level])
                best[fine] = min(best.get(fine, offer), offer)
        chain = best[search.top,].levels
    return chain
