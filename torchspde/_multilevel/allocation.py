"""Which levels to sample, and how often, for the least work."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .family import LEAST_PATHS, VALUE
from .sampler import Pair, Tally
from .survey import START_SECONDS, Survey, sound


class Candidate(NamedTuple):
    """A level that may be used. `cost` is for one sample, and `held` counts those at hand."""

    variance: float
    cost: float
    held: int

    def count(self, scale: float) -> int:
        """Work is least when counts follow √(variance/cost)."""
        return max(math.ceil(scale * math.sqrt(self.variance / self.cost)), self.held, LEAST_PATHS)

    def price(self, scale: float) -> float:
        """The work to come, plus the variance that it leaves at the rate at which others buy it."""
        count = self.count(scale)
        work = (count - self.held) * self.cost + 4 * START_SECONDS * (count > self.held)
        return work + scale**2 * self.variance / count


def pilot_tallies(survey: Survey, least_steps: int) -> dict[Pair, Tally]:
    """For every level that the survey's runs could make."""
    usable = {
        (rung, shared): survey.samples(rung, shared)[:, VALUE]
        for rung, shared in survey.counts
        if not rung.undamped
        and rung.within(survey.top)
        and rung.steps >= least_steps
        and sound(survey.samples(rung, shared))
    }
    found: dict[Pair, np.ndarray] = {}
    for ((fine, shared), values), ((coarse, also), lower) in itertools.product(
        usable.items(), repeat=2
    ):
        if shared == also and coarse.within(fine):
            count = min(len(values), len(lower))
            pair: Pair = (fine,) if coarse == fine else (fine, coarse)
            if count > len(found.get(pair, ())):
                found[pair] = values if coarse == fine else values[:count] - lower[:count]
    tallies = {pair: Tally() for pair in found}
    for pair, samples in found.items():
        tallies[pair].add(samples)
    return tallies


def variance(pilot: Tally, own: Tally, jump: float) -> float:
    """Leaning to the high side, since a small sample lacks the rare values."""
    count = pilot.count + own.count
    pooled = (pilot.count * pilot.variance + own.count * own.variance) / count
    carriers = max(pilot.carriers + own.carriers, 1.0)
    return max(pooled, own.variance) * (1 + 0.5 / math.sqrt(carriers)) + jump**2 / count


def scale_for(levels: Sequence[Candidate], error: float) -> float:
    """The least scale at which the levels' counts give this standard error."""

    def left(scale: float) -> float:
        return sum(level.variance / level.count(scale) for level in levels)

    low, high = 0.0, sum(math.sqrt(each.variance * each.cost) for each in levels) / error**2
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if left(middle) <= error**2 else (middle, high)
    return high if left(0.0) > error**2 else 0.0


def work(levels: Sequence[Candidate], scale: float) -> float:
    return sum(level.count(scale) * level.cost for level in levels)


def cheapest_chain(
    candidates: Mapping[Pair, Candidate], survey: Survey, error: float
) -> list[Pair]:
    """The shortest path from nothing to the survey's top. It sets the coarsest level too."""
    chain: list[Pair] = [(survey.top,)]
    # The prices depend on the chain, and settle after a round or two.
    for _ in range(3):
        levels = [candidates[pair] for pair in chain]
        scale = sum(math.sqrt(level.variance * level.cost) for level in levels) / error**2
        best: dict[Pair, tuple[float, list[Pair]]] = {(): (0.0, [])}
        for pair in sorted(candidates):
            if pair[1:] in best:
                price, below = best[pair[1:]]
                offer = (price + candidates[pair].price(scale), [*below, pair])
                best[pair[:1]] = min(best.get(pair[:1], offer), offer)
        chain = best[survey.top,][1]
    return chain
