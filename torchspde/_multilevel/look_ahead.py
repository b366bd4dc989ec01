"""Biases that the last changes do not show, found by runs that are far finer in one size.

Changes also vanish while the sizes do not yet see the initial value, the forcing or the noise.
"""

import contextlib
import math

import numpy as np

from .._accuracy.pooled_modes import PooledModes
from .._accuracy.reruns import UNFIT
from .._accuracy.shared_loss import may_lose, mean_is_lost, undamped_averages
from .._core.errors import InputError
from .._core.interruptions import suppress_errors
from .bias import proven_bias, shows_in_mean
from .family import STATE, VALUE, Rung
from .pilot import Pilot, is_finite, is_random

_FAR_MODES_BY_AXES = {1: 512, 2: 64, 3: 32}
_FAR_STEPS = 2**16
_FAR_SECONDS = 0.1
# A smaller share may be the ordinary error of slow modes, which the changes do show.
_LEAST_SHARED_LOSS = 1e-3


class LookAhead:
    """The far runs for the rung `top`, whose bias should be within `allowed`."""

    def __init__(self, pilot: Pilot, top: Rung, allowed: float, budget: float) -> None:
        self._pilot = pilot
        self._family = pilot.family
        self._top = top
        self._allowed = allowed
        self._budget = budget

    def _work(self, rung: Rung) -> float:
        return self._family.work(rung, self._family.least_paths)

    def _undamped(self, modes: int) -> Rung:
        """With few steps: about four times as many as the coarsest rung that stayed finite."""
        pilot = self._pilot
        own = [run for run in pilot.counts if not run.rung.undamped]
        fewest = min(run.rung.steps for run in own if is_finite(pilot.samples(run)))
        return Rung(modes, min(4 * fewest, self._top.steps), undamped=True)

    def _far_modes(self) -> int:
        family = self._family
        affordable = max(_FAR_SECONDS, self._pilot.seconds / 4)

        def is_costly(modes: int) -> bool:
            solving = family.least_paths * family.seconds(self._undamped(modes))
            return family.setup_seconds(modes) > 10 * affordable or solving > affordable

        least = 2 * self._top.modes
        modes = max(_FAR_MODES_BY_AXES[len(family.base.modes)], least)
        while modes > family.most_modes or (modes > least and is_costly(modes)):
            modes //= 2
        return modes

    def finds_no_limit(self) -> bool:
        """Whether the linear equation's norm has no limit, and the functional follows it."""
        run = self._family.run(self._top)
        holds_a_cut_off = self._family.held.keys() & {"modes", "noise_modes"}
        if holds_a_cut_off or not run.problem.diffusion.pointwise:
            return False
        with suppress_errors(*UNFIT):
            models = [PooledModes(run.subset([row])) for row in run.extreme_rows()]
            if all(math.isfinite(model.past_the_table()) for model in models):
                return False
            if changes := self._pilot.last_changes(self._undamped(self._far_modes()), "modes"):
                before, last = changes
                return shows_in_mean(last) and last.mean > 0.85 * before.mean
        return False

    def bias_in_modes(self) -> float:
        """Long steps damp the noise of high modes, so a scheme that damps none looks for it."""
        modes = self._far_modes()
        while modes > self._top.modes:
            with contextlib.suppress(InputError):
                bias = self._bias_up_to(modes)
                if bias is not None:
                    return bias
            modes //= 2
        return 0.0

    def _bias_up_to(self, modes: int) -> float | None:
        """None if that many modes are unstable. More steps must confirm a bias that matters."""
        far = self._undamped(modes)
        earlier = math.nan
        while self._work(far) < self._budget / 20:
            own = far._replace(modes=self._top.modes)
            last = self._pilot.change(own, own.scaled("modes", 1 / 2), far)
            ahead = self._pilot.change(far, own, far)
            bias = proven_bias(last, ahead, own.modes / modes) if last and ahead else math.nan
            if bias <= self._allowed / 2 or earlier / 2 <= bias <= 2 * earlier:
                return bias
            if "steps" in self._family.held:
                return None if math.isnan(bias) else bias
            if far.steps > 4 * self._top.steps:
                break
            far = far.scaled("steps", 4)
            earlier = bias
        return None

    def bias_in_steps(self, has_changed: bool) -> float:
        """`has_changed` tells whether the last doublings of the steps changed the mean at all."""
        top = self._top
        far = self._far_steps(has_changed)
        if lost := self._averaged_drift() or self._damped_noise() or self.shared_loss():
            return lost
        if far.steps < 4 * top.steps:
            return 0.0
        last = self._pilot.change(top, top.scaled("steps", 1 / 2), top)
        ahead = self._pilot.change(far, top, far)
        return proven_bias(last, ahead, top.steps / far.steps) if last and ahead else 0.0

    def _far_steps(self, has_changed: bool) -> Rung:
        far = self._top
        affordable = max(_FAR_SECONDS, self._pilot.seconds) / 20
        # Across a jump in time, two changes in a row may vanish by chance.
        least = 1024 if has_changed else max(1024, 16 * far.steps)
        while True:
            is_cheap = far.steps < _FAR_STEPS and self._work(far) < affordable
            is_needed = far.steps < least and self._work(far) < self._budget / 100
            if not is_cheap and not is_needed:
                return far
            far = far.scaled("steps", 2)

    def _size_of(self, values: np.ndarray) -> float:
        return math.sqrt(np.square(values).mean() + self._pilot.jump**2)

    def _averaged_drift(self) -> float:
        """What all rungs lose by averaging oscillations, or 0 if that does not matter."""
        share = self._family.averaged_share(self._top)
        lost = share * self._size_of(self._pilot.solve(self._top, self._top)[:, VALUE])
        return lost if share > _LEAST_SHARED_LOSS and lost > self._allowed / 2 else 0.0

    def shared_loss(self) -> float:
        """What the top lacks beside a scheme that damps nothing, or 0 if that does not matter."""
        run = self._family.run(self._top)
        if not may_lose(run) or "steps" in self._family.held:
            return 0.0
        fine = self._top._replace(undamped=True)
        gap = self._pilot.change_aside(fine, self._top, self._top)
        if gap is None or gap.mean <= self._allowed:
            return 0.0
        own = self._pilot.change_aside(fine, fine.scaled("steps", 1 / 2), self._top)
        is_lost = own is not None and mean_is_lost(gap, own) and not undamped_averages(run)
        return gap.mean if is_lost else 0.0

    def _damped_noise(self) -> float:
        """What steps lose that are so long that they damp all of the noise, or else 0."""
        own = self._pilot.solve(self._top, self._top)
        undamped = self._pilot.solve(self._undamped(self._top.modes), self._top)
        if not is_finite(undamped) or not is_random(undamped):
            return 0.0
        is_damped = own[:, STATE].std() < undamped[:, STATE].std() / 100
        lost = self._size_of(undamped[:, VALUE] - own[:, VALUE])
        return lost if is_damped and lost > self._allowed else 0.0
