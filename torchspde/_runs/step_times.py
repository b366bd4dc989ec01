"""The times of a run's steps, and which of them it saves."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from .._operators.spde import SPDE
from .origin import Origin


class StepTimes:
    """The part of `Settings` that counts steps and tells their times."""

    problem: SPDE
    steps: int
    save_every: int
    save_steps: tuple[int, ...] | None
    start: Origin | None

    @property
    def t_start(self) -> float:
        return 0.0 if self.start is None else self.start.time

    @property
    def span(self) -> float:
        """The time from the run's start to its end."""
        return self.problem.t_final - self.t_start

    @property
    def h(self) -> float:
        """The size of a step."""
        return self.span / self.steps

    @property
    def clock(self) -> tuple[float, float]:
        """`t_start` and `h`, from which machine code works out `time_at`."""
        return self.t_start, self.h

    def time_at(self, step: int) -> float:
        """The time that a scheme is given at this step."""
        return step * self.h + self.t_start

    @property
    def _last_saved(self) -> int:
        return self.steps if self.save_steps is None else self.save_steps[-1]

    @property
    def _earlier_saved(self) -> Sequence[int]:
        """The saved steps before the last."""
        if self.save_steps is None:
            return range(0, self.steps, self.save_every)
        return self.save_steps[:-1]

    @property
    def saves(self) -> int:
        """The number of saved steps."""
        return len(self._earlier_saved) + 1

    def saved_steps(self, after: int = -1, until: int | None = None) -> list[int]:
        """The saved steps past `after`, up to and with `until`."""
        until = self.steps if until is None else until
        earlier = self._earlier_saved
        steps = list(earlier[bisect_right(earlier, after) : bisect_right(earlier, until)])
        if after < self._last_saved <= until:
            steps.append(self._last_saved)
        return steps

    def frame_of(self, step: int) -> int | None:
        """The position of a step among the saved ones, if it is saved."""
        if not self.saved_steps(step - 1, step):
            return None
        return bisect_right(self._earlier_saved, step - 1)

    def saved_times(self) -> list[float]:
        """The times of the saved steps, as a `Solution` gives them."""
        shares = np.array(self.saved_steps()) / self.steps
        return times_between(self.t_start, self.problem.t_final, shares).tolist()


def times_between(first: float, last: float, shares: np.ndarray) -> np.ndarray:
    """The times at these `shares` of the way from `first` to `last`.

    A time within rounding of a short decimal is that decimal, so that t == 0.3 finds it.
    """
    times = (1 - shares) * first + shares * last
    decimals = min(11 - math.floor(math.log10(last)), 22)
    short = times.round(decimals)
    inner = (shares > 0) & (shares < 1)
    return np.where(inner & (np.abs(short - times) < 1e-15 * times), short, times)
