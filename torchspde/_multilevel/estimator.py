"""The levels' samples, taken in rounds until their error is small enough."""

import functools
import math
from typing import Any

from .._checks.resolution import warn_of_unresolved_domain
from .._core import validate
from .._core.errors import warn
from .._jobs.job import Job
from .._jobs.keys import Key, key_of
from .._jobs.reporting import OnProgress, compact
from .._storage.fingerprint import fingerprint
from .._storage.identity import Identity, Verdict
from . import allocation, result
from .allocation import Candidate
from .family import Family
from .result import Expectation, Level
from .sampler import Sampler
from .survey import Survey, over_budget
from .tally import LevelRungs, Tally

# Fine levels take few samples, so a small bias costs less than the samples that it saves.
_BIAS_SHARE = 0.5
# The error is itself an estimate, so the aim is a little below the tolerance.
_AIM = 0.95
# Fewer samples than this, carrying a variance between them, do not tell its size.
_LEAST_CARRIERS = 10
# A variance this many times the pilot's comes from paths that all but blew up.
_EXPLOSION = 1e4
# What is spent on a rough value, once the tolerance is out of reach.
_ROUGH_SECONDS = 2.0


class Estimator:
    """A checked call, before any path is solved."""

    def __init__(self, family: Family, tolerance: Any, max_seconds: Any) -> None:
        self.family = family
        self.tolerance = validate.positive("tolerance", tolerance)
        self.budget = validate.positive("max_seconds", max_seconds)

    @functools.cached_property
    def _key(self) -> Key:
        return key_of(self.family.run(self.family.coarsest.scaled("steps", 64)))

    def identity(self) -> Identity:
        """The tolerance and the budget are no part of it: samples serve any."""
        family, run = self.family, self.family.base
        settings = {"task": "expectation", "seed": run.seed, "scheme": repr(run.scheme)}
        settings |= {"quadrature": run.quadrature, "dtype": str(run.place.dtype)}
        return Identity(
            settings | {"saves": family.saves} | family.held,
            {"equation": self._key.code, "functional": fingerprint({"f": family.functional})},
            {"the run": self._key.first_steps},
            lambda stored: Verdict(f"task was {stored.get('task')}, now expectation"),
        )

    def execute(self, job: Job, on_progress: OnProgress) -> Expectation:
        """All ranks must call, and all get the result."""
        key = "" if job.folder is None else self._key.text

        def report(text: str) -> None:
            on_progress(rounds.share_done, text)

        with Sampler.resumed(self.family, job, key, report) as sampler:
            rounds = _Rounds(sampler, self.tolerance, self.budget)
            found = rounds.run()
        on_progress(1.0, "")
        if (folder := job.folder) is not None:
            job.ranks.on_writer(lambda: result.save(found, folder))
        finest = self.family.run(rounds.survey.top)
        warn_of_unresolved_domain(finest, finest.discretization().space)
        for doubt in found.doubts:
            warn(doubt)
        return found


class _Rounds:
    """Each decision follows from what the sampler holds, so a resumed run takes the same ones."""

    def __init__(self, sampler: Sampler, tolerance: float, budget: float) -> None:
        self.sampler, self.family = sampler, sampler.family
        self.tolerance, self.budget = tolerance, budget
        self.obstacle: str | None = None
        self._planned: list[tuple[Tally, float, int]] = []
        self._least_steps = 0

    @property
    def share_done(self) -> float:
        planned = self._planned
        total = sum(cost * max(count, tally.target) for tally, cost, count in planned)
        return sum(cost * tally.count for tally, cost, _ in planned) / total if total else 0.0

    def run(self) -> Expectation:
        sampler, allowed = self.sampler, _BIAS_SHARE * self.tolerance
        self.survey = survey = Survey(sampler, self.tolerance, allowed, self.budget)
        while True:
            survey.search(self._least_steps)
            self.pilots = allocation.pilot_tallies(survey, self._least_steps)
            if (survey.top,) not in self.pilots:
                raise survey.blow_up(survey.top)
            if unstable := [p[-1] for p in sampler.tallies if p in self.pilots and self._broke(p)]:
                rung = max(unstable, key=lambda rung: rung.steps)
                if "steps" in self.family.held or not survey.may_stabilise(rung):
                    raise survey.blow_up(rung)
                self._least_steps = 2 * rung.steps
                continue
            goal = [self.tolerance, self.budget, self._least_steps]
            if sampler.goal != goal or not self.pilots.keys() >= set(sampler.chain):
                candidates = {pair: self._candidate(pair) for pair in self.pilots}
                sampler.chain = allocation.cheapest_chain(candidates, survey, self._error_wanted())
                sampler.goal = goal
                for pair in sampler.chain:
                    tally = sampler.tallies.setdefault(pair, Tally())
                    tally.target = tally.count
            if self._sample():
                return self._result()

    def _broke(self, pair: LevelRungs) -> bool:
        """Among many paths, a few may blow up at sizes where the pilot's did not."""
        tally, top = self.sampler.tallies[pair], self.survey.top
        usual = max(self.pilots[pair].variance, self.pilots[top,].variance, self.survey.jump**2)
        exploded = tally.variance > _EXPLOSION * usual > 0 and pair[-1].steps < top.steps
        return exploded or not tally.finite

    def _candidate(self, pair: LevelRungs) -> Candidate:
        own = self.sampler.tallies.get(pair, Tally())
        variance = allocation.variance(self.pilots[pair], own, self.survey.jump)
        return Candidate(variance, sum(map(self.family.seconds, pair)), own.count)

    def _error_wanted(self) -> float:
        """What the bias leaves to sampling. There is no use in being far below a large bias."""
        bias = self.survey.bias
        if math.isinf(bias):
            return max(self.tolerance, math.sqrt(self.pilots[self.survey.top,].variance) / 5)
        return math.sqrt(max((_AIM * self.tolerance) ** 2 - bias**2, bias**2 / 4))

    def _sample(self) -> bool:
        """False if a level turned out unstable."""
        sampler = self.sampler
        tallies = [sampler.tallies[pair] for pair in sampler.chain]
        while True:
            for pair in sampler.chain:
                sampler.fill(pair)
                if self._broke(pair):
                    return False
            levels = [self._candidate(pair) for pair in sampler.chain]
            counts = self._counts(levels)
            if counts == [tally.count for tally in tallies]:
                return True
            self._planned = [
                (tally, level.cost, n)
                for tally, level, n in zip(tallies, levels, counts, strict=True)
            ]
            for tally, level, count in zip(tallies, levels, counts, strict=True):
                # A first part of a long level corrects the pilot's variance.
                long = count * level.cost > 0.05 and count > 8 * max(tally.count, 64)
                tally.target = count // 4 if long else count

    def _counts(self, levels: list[Candidate]) -> list[int]:
        survey, wanted = self.survey, self._error_wanted()
        held = [level.held for level in levels]
        scale = allocation.scale_for(levels, wanted)
        seconds = survey.seconds + allocation.work(levels, scale)
        self.obstacle = survey.obstacle
        if not self.obstacle and scale and seconds > self.budget:
            self.obstacle = over_budget(seconds, self.budget) + survey.slow_paths()
        if self.obstacle:
            rate = sum(math.sqrt(level.variance * level.cost) for level in levels)
            scale = min(scale, min(_ROUGH_SECONDS, self.budget / 2) / rate) if rate else 0.0
            counts = [level.count(scale) for level in levels]
            return counts if any(n > 2 * own for n, own in zip(counts, held, strict=True)) else held
        # A little more than is needed spares another round.
        counts = [level.count(1.03 * scale) for level in levels]
        if counts == held:
            for index in self._uncertain(levels):
                needed = levels[index].variance * 64 / wanted**2
                if (
                    held[index] < needed
                    and seconds + held[index] * levels[index].cost < self.budget
                ):
                    counts[index] *= 2
        return counts

    def _uncertain(self, levels: list[Candidate]) -> list[int]:
        """The levels that matter to the error, and whose variance a few samples carry."""
        tallies = [self.sampler.tallies[pair] for pair in self.sampler.chain]
        return [
            index
            for index, (level, tally) in enumerate(zip(levels, tallies, strict=True))
            if not self.survey.jump
            # Under heavy tails the kurtosis grows with the count, so more must carry a larger one.
            and tally.effective_sample_size < max(_LEAST_CARRIERS, tally.count ** (1 / 3))
            and level.variance / level.held > self.tolerance**2 / 16
        ]

    def _doubts(self, levels: list[Candidate]) -> list[str]:
        tallies = [self.sampler.tallies[pair] for pair in self.sampler.chain]
        doubts = []
        # More paths dilute a lone large value, but do not bring the larger ones that are missing.
        lone = tallies[0].effective_sample_size < 4 and tallies[0].count >= 256
        lone &= levels[0].variance / levels[0].held > (self.tolerance / 20) ** 2
        tallies.append(self.pilots[self.survey.top,])
        if self.obstacle:
            doubts.append(f"tolerance={self.tolerance:g} was not reached: {self.obstacle}")
        if (
            self.survey.jump
            and max(tally.effective_sample_size for tally in tallies) < _LEAST_CARRIERS
        ):
            paths, some = sum(t.count for t in tallies), any(t.variance for t in tallies)
            doubts.append(
                f"The functional is the same on {'nearly ' * some}all {paths} paths, so it marks a "
                "rare event or none. The error holds only if an event moves it by about "
                f"{self.survey.jump:.2g} or less. To see such events, lower the tolerance."
            )
        elif (self._uncertain(levels) or lone) and not self.obstacle:
            doubts.append(
                "A few paths carry most of the variance, so the true error may be far larger. The "
                "functional has heavy tails."
            )
        return doubts

    def _result(self) -> Expectation:
        family, survey, sampler = self.family, self.survey, self.sampler
        candidates, levels = [self._candidate(pair) for pair in sampler.chain], []
        for pair in sampler.chain:
            tally, run = sampler.tallies[pair], family.run(pair[0])
            sizes = compact(run.modes), compact(run.noise_modes), run.steps
            cost = sum(family.run(rung).evaluations.total for rung in pair)
            levels.append(Level(*sizes, tally.count, tally.mean, tally.variance, cost))
        biases = {
            name: bias.bound if bias.falls or not survey.obstacle else math.inf
            for name, bias in survey.biases.items()
        }
        return Expectation(
            math.fsum(level.mean for level in levels),
            survey.bias,
            math.sqrt(sum(level.variance / level.held for level in candidates)),
            self.tolerance,
            levels,
            biases,
            self._doubts(candidates),
        )
