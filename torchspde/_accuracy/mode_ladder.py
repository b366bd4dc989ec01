"""A ladder in the modes and the noise modes: the best one that a budget pays for, and its climb.

Raising N or K alone may change nothing, so each rung doubles N first and then K. The rungs use a
scheme of their own, since these errors belong to the equation.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from .._bases import series
from .._core.interruptions import suppress_errors
from .._core.types import Shape
from .._runs import timing
from .._runs.settings import Settings
from .ladder import Change, Ladder
from .norms import Final, difference, rms
from .reruns import UNFIT, Reruns, extent, scaled, within
from .step_ladder import FEWEST_RUNGS

Held = Literal["modes", "noise_modes"] | None
# Where it is cheap, look this far whatever the run's size: a few modes may see nothing at all.
_FAR_MODES_BY_AXES = {1: 512, 2: 128, 3: 32}


class CutOffs(NamedTuple):
    """N and K."""

    modes: Shape
    noise_modes: Shape


@dataclass(frozen=True)
class ModePlan:
    """Rungs up to 2^`doublings` times the run's modes. A size that is `held` keeps its value."""

    reruns: Reruns
    paths: int
    steps: int
    doublings: int
    held: Held = None

    def cut_offs(self, doublings: int) -> CutOffs:
        run = self.reruns.run
        modes = scaled(run.modes, 2.0**doublings)
        noise_modes = within(modes, run.problem.finite_noise_modes())
        return CutOffs(
            run.modes if self.held == "modes" else modes,
            run.noise_modes if self.held == "noise_modes" else noise_modes,
        )

    def rung(self, cut_offs: CutOffs) -> Settings:
        return self.reruns.at(*cut_offs, self.steps, scheme=self.reruns.undamped)

    @property
    def lowest(self) -> int:
        """The doublings of the first rung, which lies below both N and K."""
        run = self.reruns.run
        fewest = extent(run.modes if run.problem.finite_noise_modes() else run.noise_modes)
        below = math.floor(math.log2(min(fewest / extent(run.modes), 1))) - 2
        one_mode = -math.ceil(math.log2(max(run.modes)))
        return max(min(below, self.doublings - 3), one_mode)

    @functools.cached_property
    def seconds(self) -> float:
        run = self.reruns.run
        rungs = [self.rung(self.cut_offs(d)) for d in range(self.lowest, self.doublings + 1)]
        if max(rungs[-1].modes) > run.problem.domain.most_modes:
            return math.inf
        seconds = [self.reruns.seconds(rung, self.paths) for rung in rungs]
        total = sum(seconds)
        if run.problem.finite_noise_modes() is None:
            # Each rung is solved before K doubles too, and the top also with the run's own K.
            total = 2 * total + seconds[-1]
        # The run has computed its own basis already.
        return total + 1.2 * max(timing.basis_seconds(rungs[-1]) - timing.basis_seconds(run), 0)


def _highest(reruns: Reruns, steps: int, held: Held, seconds: float) -> ModePlan:
    """The plan with the fewest paths that goes as far as `seconds` allow."""
    modes = reruns.run.modes
    far = math.ceil(math.log2(max(_FAR_MODES_BY_AXES[len(modes)] / extent(modes), 4)))
    plan = ModePlan(reruns, reruns.counts[-1], steps, far, held)
    while max(modes) * 2.0**plan.doublings > 4 and plan.seconds > seconds:
        lower = replace(plan, doublings=plan.doublings - 1)
        if plan.doublings <= 1 and lower.seconds > 0.85 * plan.seconds:
            break
        plan = lower
    return plan


def _filling(reruns: Reruns, steps: int, seconds: float, held: Held = None) -> ModePlan:
    """The highest plan, with as many paths as the rest of `seconds` pays for."""
    plan = _highest(reruns, steps, held, seconds)
    for paths in reversed(reruns.counts[:-1]):
        # On a box, up to 16 paths are worth more than rungs past four times the run's modes.
        may_lower = paths <= 16 and len(reruns.run.modes) > 1
        least = min(plan.doublings, 2) if may_lower else plan.doublings
        wider = (
            replace(plan, paths=paths, doublings=d) for d in range(plan.doublings, least - 1, -1)
        )
        plan = next((each for each in wider if each.seconds <= seconds), plan)
    return plan


def _affordable_steps(reruns: Reruns, seconds: float, accurate: int, stable: int) -> int:
    """The `accurate` steps, or fewer if those leave too little for the modes."""
    steps = max(accurate, 32)
    while steps >= 2 * max(stable, 8):
        plan = _filling(reruns, steps, seconds)
        wanted_doublings = 1 if steps > reruns.run.steps / 4 else 0
        if (steps < 64 or plan.doublings >= wanted_doublings) and plan.seconds <= seconds:
            break
        steps //= 2
    return steps


def _plans(reruns: Reruns, seconds: float, accurate: int, stable: int) -> Iterator[ModePlan]:
    """Plans that fit in `seconds`: the best, and then others for when that one fails."""
    steps = _affordable_steps(reruns, seconds, accurate, stable)
    yield _filling(reruns, steps, seconds)
    yield _filling(reruns, _steps_for_more_modes(steps, reruns.run), seconds)
    # A function may work at one N only, or at one K.
    yield _filling(reruns, steps, seconds, "noise_modes")
    yield _filling(reruns, steps, seconds, "modes")


def _steps_for_more_modes(steps: int, run: Settings) -> int:
    """For a second try, since a drift with derivatives needs shorter steps as the modes grow."""
    return max(2 * steps, min(run.steps, 8 * steps))


def new_part(final: Final, modes: Shape) -> Final:
    """What `final` holds past these modes."""
    return difference(final, series.resize(final, modes))


class ModeLadder(Ladder[CutOffs]):
    """The rungs of a plan, up to the first that is unstable once there are enough."""

    def __init__(self, plan: ModePlan) -> None:
        super().__init__()
        self.plan = plan
        for doublings in range(plan.lowest, plan.doublings + 3):
            if doublings > plan.doublings and not self._goes_past_plan(doublings):
                break
            cut_offs = plan.cut_offs(doublings)
            final = self._sound_solution(cut_offs)
            if final is None and len(self) >= FEWEST_RUNGS:
                break
            self.add(cut_offs, final)

    def _goes_past_plan(self, doublings: int) -> bool:
        """Too few modes may blow up for want of the damped ones, which leaves too few rungs."""
        more = replace(self.plan, doublings=doublings).seconds - 0.5 * self.plan.seconds
        return 0 < len(self) < FEWEST_RUNGS and more <= self.plan.reruns.seconds_left

    def solve(self, cut_offs: CutOffs, steps: int | None = None) -> Final | None:
        """The ladder's paths at any N and K. None if they blow up, or a function fails there."""
        plan = replace(self.plan, steps=steps or self.plan.steps)
        with suppress_errors(*UNFIT):
            return plan.reruns.solve(plan.rung(cut_offs), plan.paths)
        return None

    def _halfway(self, below: CutOffs, above: CutOffs) -> Final | None:
        """The solution once N has doubled, and K has not."""
        return self.solve(CutOffs(above.modes, below.noise_modes))

    def _sound_solution(self, cut_offs: CutOffs) -> Final | None:
        final = self.solve(cut_offs)
        if final is None or not self.finals:
            return final
        if self._halfway(self.sizes[-1], cut_offs) is None:
            return None
        return None if self._needs_more_steps(cut_offs, final) else final

    def _needs_more_steps(self, cut_offs: CutOffs, final: Final) -> bool:
        """A jump is something new in the equation, or else steps too long for these modes."""
        if len(self) < 2:
            return False
        change = Change.between(final, self.top).rms
        if change <= max(4 * self.changes()[-1].rms, 1e-6 * rms(final)):
            return False
        again = self.solve(cut_offs, 2 * self.plan.steps)
        if again is None:
            return True
        below = self.sizes[-1].modes
        # An unstable mode may grow less with shorter steps, or more.
        smaller, larger = sorted(rms(new_part(each, below)) for each in (final, again))
        return larger > 2 * smaller

    def split_changes(self) -> tuple[list[Change], list[Change]]:
        """The changes that doubling N makes, and those that doubling K then makes."""
        by_modes = []
        by_noise = []
        for below, above in itertools.pairwise(self.sizes):
            halfway = self._halfway(below, above)
            assert halfway is not None
            by_modes.append(Change.between(halfway, self.finals[below]))
            by_noise.append(Change.between(self.finals[above], halfway))
        return by_modes, by_noise


def mode_ladder(reruns: Reruns, seconds: float, accurate: int, stable: int) -> ModeLadder | None:
    """A ladder for about `seconds`, or None if the problem can be solved at no three sizes.

    `accurate` and `stable` are the fewest steps that are so at the run's own modes.
    """
    best: ModeLadder | None = None
    for plan in _plans(reruns, min(seconds, reruns.seconds_left), accurate, stable):
        if best is not None and plan.held:
            break
        if plan.seconds > max(reruns.seconds_left, 1.0):
            continue
        ladder = ModeLadder(plan)
        if len(ladder) < FEWEST_RUNGS:
            continue
        if best is None or ladder.sizes[-1].modes > best.sizes[-1].modes:
            best = ladder
        if ladder.sizes[-1] >= plan.cut_offs(min(plan.doublings, 1)):
            break
    return best
