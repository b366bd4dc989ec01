"""A ladder in the number of steps: the best one that a budget pays for, and its climb."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._core.interruptions import pass_on_interruption
from .._noise.address import MOST_STEPS, odd_part
from .._runs.noise_integrals import integral_seconds
from .._runs.settings import Settings
from .ladder import Ladder
from .reruns import UNFIT, Reruns, scaled, within

_RUNGS = 6
# Two changes give a ratio.
FEWEST_RUNGS = 3


@dataclass(frozen=True)
class StepPlan:
    """Rungs with `mode_share` of the run's modes, up to 2^`doublings` times its steps."""

    reruns: Reruns
    paths: int
    mode_share: float
    doublings: int

    @property
    def most_steps(self) -> float:
        return self.reruns.run.steps * 2.0**self.doublings

    def rung(self, steps: int, noise_steps: int | None = None) -> Settings:
        run = self.reruns.run
        modes = scaled(run.modes, self.mode_share)
        # Fewer modes must not cut off more noise than they have to.
        enough = tuple(map(max, modes, scaled(run.noise_modes, self.mode_share)))
        return self.reruns.at(modes, within(run.noise_modes, enough), steps, noise_steps)

    @functools.cached_property
    def seconds(self) -> float:
        """The rungs below the top take as long as it does, and each draws its integrals too."""
        steps = min(math.ceil(self.most_steps), MOST_STEPS)
        below = self.rung(max(steps // 2, 1), steps // 2 * 2)
        integrals = (_RUNGS - 1) * integral_seconds(below, self.paths)
        return 2 * self.reruns.seconds(self.rung(steps), self.paths) + integrals

    @property
    def step_counts(self) -> list[int]:
        """They differ by powers of two. Where the run's steps cannot be halved, a near count is."""
        steps = self.reruns.run.steps
        halvings = (steps // odd_part(steps)).bit_length() - 1
        lowest = min(self.doublings - _RUNGS + 1, -2)
        if self.doublings + halvings >= 3:
            lowest = max(lowest, -halvings)
        lowest = max(lowest, 1 - steps.bit_length())
        first = round(steps * 2.0**lowest)
        return [first << rung for rung in range(max(self.doublings - lowest + 1, FEWEST_RUNGS))]


def _filling(reruns: Reruns, mode_share: float, seconds: float) -> StepPlan:
    """The plan that spends `seconds` on four times the run's steps, then paths, then more steps."""
    plan = StepPlan(reruns, reruns.counts[-1], mode_share, doublings=2)
    while plan.most_steps > 8 and plan.seconds > seconds:
        plan = replace(plan, doublings=plan.doublings - 1)
    # Paths are nearly free while the cost of a step is that of calling it.
    room = max(seconds, 1.3 * plan.seconds)
    wider = (replace(plan, paths=paths) for paths in reruns.counts)
    plan = next(each for each in wider if each.seconds <= room)
    while True:
        finer = replace(plan, doublings=plan.doublings + 1)
        if finer.seconds > seconds or (finer.doublings > 3 and finer.most_steps > 1024):
            return plan
        plan = finer


def _mode_share(
    reruns: Reruns, seconds: float, doublings: int, least_share: float, least_modes: int
) -> float:
    """The largest share of the modes that pays for these doublings, while halving saves much."""
    plan = StepPlan(reruns, reruns.counts[-1], 1.0, doublings)
    while plan.mode_share > least_share and plan.seconds > seconds:
        halved = replace(plan, mode_share=plan.mode_share / 2)
        too_few = max(reruns.run.modes) * halved.mode_share < least_modes
        if too_few or halved.seconds > 0.75 * plan.seconds:
            break
        plan = halved
    return plan.mode_share


def _plans(reruns: Reruns, seconds: float) -> Iterator[StepPlan]:
    """Plans that fit in `seconds`: the best, and then others for when that one fails."""
    near_the_run = _mode_share(reruns, seconds, doublings=-1, least_share=0.25, least_modes=16)
    past_the_run = _mode_share(reruns, seconds, doublings=1, least_share=0.0, least_modes=4)
    for mode_share in dict.fromkeys([near_the_run, past_the_run, 1.0]):
        yield _filling(reruns, mode_share, seconds)


class StepLadder(Ladder[int]):
    """The rungs of a plan, by their steps, and finer ones if too few of those are stable.

    It leaves `reserve` of the reruns' seconds. All rungs draw their noise at `noise_steps`.
    """

    def __init__(self, plan: StepPlan, reserve: float) -> None:
        super().__init__()
        self.plan = plan
        planned = plan.step_counts
        self.noise_steps = planned[-1]
        for doublings in itertools.count():
            steps = planned[0] << doublings
            if steps > planned[-1] and len(self) >= FEWEST_RUNGS:
                break
            seconds = plan.reruns.seconds(
                plan.rung(steps, max(steps, self.noise_steps)), plan.paths
            )
            if steps > 8 and seconds > plan.reruns.seconds_left - reserve:
                break
            if steps > self.noise_steps:
                self._draw_noise_at(steps)
            self._solve(steps)

    def _solve(self, steps: int) -> None:
        run = self.plan.rung(steps, self.noise_steps)
        self.add(steps, self.plan.reruns.solve(run, self.plan.paths))

    def _draw_noise_at(self, noise_steps: int) -> None:
        """Solve the rungs again if their scheme takes integrals, which this changes."""
        self.noise_steps = noise_steps
        solved = self.sizes
        self.finals = {}
        for steps in solved:
            self._solve(steps)


def step_ladder(reruns: Reruns, seconds: float) -> StepLadder | None:
    """A ladder for about `seconds`, or None if no two rungs that can be paid for stay finite."""
    for plan in _plans(reruns, seconds):
        try:
            ladder = StepLadder(plan, reserve=0.7 * seconds)
        except UNFIT as error:
            pass_on_interruption(error)
            # A function may work at the run's own modes only.
            if plan.mode_share == 1:
                raise
            continue
        if len(ladder) >= 2:
            return ladder
    return None
