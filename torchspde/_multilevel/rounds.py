"""The samples of the levels, taken in rounds until their error is small enough."""

import math
from typing import NamedTuple

from .._jobs.reporting import compact
from . import allocation
from .allocation import Candidate
from .result import Expectation, Level
from .sampler import Sampler
from .size_search import SizeSearch, over_budget
from .tally import LevelRungs, Tally

# Fine levels take few samples, so a small bias costs less than the samples that it saves.
_BIAS_SHARE = 0.5
# The error is itself an estimate, so the aim is a little below the tolerance.
_AIM = 0.95
# An effective sample size below this does not tell the size of a variance.
_LEAST_EFFECTIVE_SIZE = 10
# A variance this many times the pilot's comes from paths that all but blew up.
_EXPLOSION = 1e4
# What is spent on a rough value, once the tolerance is out of reach.
_ROUGH_SECONDS = 2.0


class _PlannedLevel(NamedTuple):
    """A level with the `cost` of one sample, and the `paths` that it is expected to need."""

    tally: Tally
    cost: float
    paths: int


class Rounds:
    """Chooses the levels and their numbers of paths, and samples them.

    Each decision follows from what the sampler holds, so a resumed run takes the same ones.

    Attributes:
        search: finds the finest sizes, and their bias.
    """

    def __init__(self, sampler: Sampler, tolerance: float, budget: float) -> None:
        self.search = SizeSearch(sampler, tolerance, _BIAS_SHARE * tolerance, budget)
        self._sampler = sampler
        self._family = sampler.family
        self._tolerance = tolerance
        self._budget = budget
        # Why the tolerance is out of reach, if it is.
        self._obstacle: str | None = None
        # The pilot's samples for every level that could be used.
        self._pilots: dict[LevelRungs, Tally] = {}
        self._plan: list[_PlannedLevel] = []
        # Fewer steps than these have turned out unstable.
        self._least_steps = 0

    @property
    def share_done(self) -> float:
        """The share of the planned work that is done."""
        done = sum(level.cost * level.tally.count for level in self._plan)
        total = sum(level.cost * max(level.paths, level.tally.target) for level in self._plan)
        return done / total if total else 0.0

    @property
    def _tallies(self) -> list[Tally]:
        """Those of the levels in use."""
        return [self._sampler.tallies[level] for level in self._sampler.chain]

    @property
    def _finest_pilot(self) -> Tally:
        return self._pilots[(self.search.top,)]

    def run(self) -> Expectation:
        """Sample until the tolerance is met, or is found to be out of reach."""
        while True:
            self.search.search(self._least_steps)
            self._pilots = allocation.pilot_tallies(self.search, self._least_steps)
            if (self.search.top,) not in self._pilots:
                raise self.search.blow_up(self.search.top)
            if self._rule_out_unstable_steps():
                continue
            self._choose_levels()
            if self._sample():
                return self._result()

    def _is_unstable(self, level: LevelRungs) -> bool:
        """Whether a few of the level's many paths blew up, though the pilot's did not."""
        tally = self._sampler.tallies[level]
        if not tally.finite:
            return True
        usual = max(self._pilots[level].variance, self._finest_pilot.variance, self.search.jump**2)
        is_coarse = level[-1].steps < self.search.top.steps
        return is_coarse and usual > 0 and tally.variance > _EXPLOSION * usual

    def _rule_out_unstable_steps(self) -> bool:
        """Raise the least number of steps past every unstable level. False if there is none."""
        sampled = [level for level in self._sampler.tallies if level in self._pilots]
        unstable = [level[-1] for level in sampled if self._is_unstable(level)]
        if not unstable:
            return False
        rung = max(unstable, key=lambda rung: rung.steps)
        if "steps" in self._family.held or not self.search.may_stabilise(rung):
            raise self.search.blow_up(rung)
        self._least_steps = 2 * rung.steps
        return True

    def _choose_levels(self) -> None:
        """Choose the cheapest chain of levels, unless the sampler has one for the same goal."""
        sampler = self._sampler
        goal = [self._tolerance, self._budget, self._least_steps]
        if sampler.goal == goal and all(level in self._pilots for level in sampler.chain):
            return
        candidates = {level: self._candidate(level) for level in self._pilots}
        sampler.chain = allocation.cheapest_chain(candidates, self.search, self._error_wanted())
        sampler.goal = goal
        for level in sampler.chain:
            tally = sampler.tallies.setdefault(level, Tally())
            tally.target = tally.count

    def _candidate(self, level: LevelRungs) -> Candidate:
        own = self._sampler.tallies.get(level, Tally())
        variance = allocation.variance(self._pilots[level], own, self.search.jump)
        cost = sum(map(self._family.seconds, level))
        return Candidate(variance, cost, own.count, self._family.least_paths)

    def _candidates(self) -> list[Candidate]:
        """The levels in use, as they stand."""
        return [self._candidate(level) for level in self._sampler.chain]

    def _error_wanted(self) -> float:
        """What the bias leaves to sampling. There is no use in being far below a large bias."""
        bias = self.search.bias
        if math.isinf(bias):
            return max(self._tolerance, math.sqrt(self._finest_pilot.variance) / 5)
        return math.sqrt(max((_AIM * self._tolerance) ** 2 - bias**2, bias**2 / 4))

    def _sample(self) -> bool:
        """Take rounds until no level needs more paths. False if one turns out unstable."""
        while True:
            for level in self._sampler.chain:
                self._sampler.fill(level)
                if self._is_unstable(level):
                    return False
            levels = self._candidates()
            counts = self._counts(levels)
            if counts == [level.held for level in levels]:
                return True
            costs = [level.cost for level in levels]
            self._plan = list(map(_PlannedLevel, self._tallies, costs, counts))
            for tally, cost, count in self._plan:
                # A first part of a long level corrects the pilot's variance.
                is_long = count * cost > 0.05 and count > 8 * max(tally.count, 64)
                tally.target = count // 4 if is_long else count

    def _counts(self, levels: list[Candidate]) -> list[int]:
        """The number of paths that each level should have. Notes an obstacle, if there is one."""
        wanted = self._error_wanted()
        scale = allocation.scale_for(levels, wanted)
        seconds = self.search.seconds + allocation.work(levels, scale)
        self._obstacle = self.search.obstacle
        if not self._obstacle and scale and seconds > self._budget:
            self._obstacle = over_budget(seconds, self._budget) + self.search.cause_of_cost()
        if self._obstacle:
            return self._rough_counts(levels, scale)
        # A little more than is needed spares another round.
        counts = [level.count(1.03 * scale) for level in levels]
        if counts != [level.held for level in levels]:
            return counts
        for index in self._uncertain(levels):
            level = levels[index]
            could_matter = level.held < level.variance * 64 / wanted**2
            is_affordable = seconds + level.held * level.cost < self._budget
            if could_matter and is_affordable:
                counts[index] *= 2
        return counts

    def _rough_counts(self, levels: list[Candidate], scale: float) -> list[int]:
        """The counts that a short time buys, if they are worth another round."""
        seconds_per_scale = sum(math.sqrt(level.variance * level.cost) for level in levels)
        seconds = min(_ROUGH_SECONDS, self._budget / 2)
        scale = min(scale, seconds / seconds_per_scale) if seconds_per_scale else 0.0
        if any(level.count(scale) > 2 * level.held for level in levels):
            return [level.count(scale) for level in levels]
        return [level.held for level in levels]

    def _uncertain(self, levels: list[Candidate]) -> list[int]:
        """The positions of the levels that matter, and whose variance a few samples carry."""
        if self.search.jump:
            return []
        positions = []
        for index, (level, tally) in enumerate(zip(levels, self._tallies, strict=True)):
            # Under heavy tails the kurtosis grows with the count, so more must carry a larger one.
            enough = max(_LEAST_EFFECTIVE_SIZE, tally.count ** (1 / 3))
            matters = level.variance / level.held > self._tolerance**2 / 16
            if matters and tally.effective_sample_size < enough:
                positions.append(index)
        return positions

    def _has_lone_value(self, first_level: Candidate) -> bool:
        """Whether one or two paths among many carry the variance of the first level.

        More paths dilute such a value, but do not bring the larger ones that are missing.
        """
        tally = self._tallies[0]
        matters = first_level.variance / first_level.held > (self._tolerance / 20) ** 2
        return matters and tally.effective_sample_size < 4 and tally.count >= 256

    def _doubts(self, levels: list[Candidate]) -> list[str]:
        doubts = []
        if self._obstacle:
            doubts.append(f"tolerance={self._tolerance:g} was not reached: {self._obstacle}")
        tallies = [*self._tallies, self._finest_pilot]
        effective_size = max(tally.effective_sample_size for tally in tallies)
        if self.search.jump and effective_size < _LEAST_EFFECTIVE_SIZE:
            paths = sum(tally.count for tally in tallies)
            how_many = "nearly all" if any(tally.variance for tally in tallies) else "all"
            doubts.append(
                f"The functional is the same on {how_many} {paths} paths, so it marks a rare event "
                "or none. The error holds only if an event moves it by about "
                f"{self.search.jump:.2g} or less. To see such events, lower the tolerance."
            )
        elif not self._obstacle and (self._uncertain(levels) or self._has_lone_value(levels[0])):
            doubts.append(
                "A few paths carry most of the variance, so the true error may be far larger. The "
                "functional has heavy tails."
            )
        return doubts

    def _level(self, rungs: LevelRungs) -> Level:
        tally = self._sampler.tallies[rungs]
        runs = [self._family.run(rung) for rung in rungs]
        return Level(
            modes=compact(runs[0].modes),
            noise_modes=compact(runs[0].noise_modes),
            steps=runs[0].steps,
            paths=tally.count,
            mean=tally.mean,
            variance=tally.variance,
            cost=sum(run.evaluations.total for run in runs),
        )

    def _result(self) -> Expectation:
        candidates = self._candidates()
        levels = [self._level(rungs) for rungs in self._sampler.chain]
        biases = {
            name: bias.bound if bias.falls or not self.search.obstacle else math.inf
            for name, bias in self.search.biases.items()
        }
        return Expectation(
            value=math.fsum(level.mean for level in levels),
            bias=self.search.bias,
            sampling_error=math.sqrt(sum(level.variance / level.held for level in candidates)),
            tolerance=self._tolerance,
            levels=levels,
            biases=biases,
            doubts=self._doubts(candidates),
            scheme=repr(self._family.base.scheme),
        )
