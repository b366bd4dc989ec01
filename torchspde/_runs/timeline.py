"""The steps of a `Run`, which go on past the problem's `t_final`."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .._core import validate
from .._core.errors import InputError
from .._core.module import shallow_copy
from .._noise.address import MOST_STEPS
from .._operators.spde import SPDE
from . import clock

# Each window ends so many times later than the one before, and has at least so many steps.
_GROWTH = 8
_FEWEST_STEPS = 64


class Window(NamedTuple):
    """The steps from `first` to `last`, which are set up as one solve."""

    first: int
    last: int


@dataclass(frozen=True)
class Timeline:
    """Equal steps without end, of which the first `steps` lead from `t_start` to `t_final`.

    Those are one solve. Later ones fall into windows, each of which goes on from the one before.
    The windows do not depend on where a run pauses, so neither does any rounding.
    """

    t_start: float
    t_final: float
    steps: int

    @classmethod
    def of(
        cls, t_start: float, t_final: float, steps: object, dt: object, given_steps: int | None
    ) -> "Timeline":
        """That of a user's `steps` or `dt`. `given_steps` counts those of given increments."""
        span = t_final - t_start
        if steps is not None or dt is None:
            return cls(t_start, t_final, clock.step_count(steps, dt, span))
        h = validate.positive("dt", dt)
        exact = span / h
        is_within_reach = 0 < exact <= MOST_STEPS
        if is_within_reach and clock.is_whole(exact) and given_steps in (None, round(exact)):
            return cls(t_start, t_final, round(exact))
        count = given_steps or (math.ceil(exact) if is_within_reach else _FEWEST_STEPS)
        return cls(t_start, _shortened(t_start + count * h), count)

    @functools.cached_property
    def h(self) -> float:
        return (self.t_final - self.t_start) / self.steps

    def time_at(self, step: int) -> float:
        if step == self.steps:
            return self.t_final
        return _shortened(self.t_start + step * self.h) if step else self.t_start

    def window_after(self, step: int) -> Window:
        """The window that has the next step."""
        first = 0
        last = self.steps
        while last <= step:
            first = last
            last = min(max(_GROWTH * last, last + _FEWEST_STEPS), self._last_step)
        return Window(first, last)

    @functools.cached_property
    def _last_step(self) -> int:
        """The last one that the noise can number."""
        return max(self.steps, MOST_STEPS - math.ceil(self.t_start / self.h) - 1)

    def steps_at(self, name: str, times: object) -> tuple[int, ...]:
        """The step at each of a user's rising `times`."""
        last = self._last_step
        return clock.steps_at(name, times, self.t_start, self.time_at(last), last)

    def step_at(self, t: object, present: int) -> int:
        """The step at a user's time `t`, which may not lie before the `present` one."""
        time = validate.finite("t", validate.as_python_scalar(t))
        exact = (time - self.t_start) / self.h
        if exact < present - 0.5:
            raise InputError(
                f"t={time:g} is in the past: the run is at t = {self.time_at(present):g}. Give the "
                "time to go on to, and not a duration, as in run.advance(run.t + duration)."
            )
        if exact >= self._last_step:
            raise InputError(f"t={time:g} is over 2**32 steps of dt = {self.h:.6g} away.")
        if abs(exact - round(exact)) > clock.slack_at(time, self.h):
            before = math.floor(exact)
            nearest = [step for step in (before, before + 1) if step >= present]
            raise InputError(
                f"t={time:.10g} lies between two steps of dt = {self.h:.6g}. Use "
                f"{' or '.join(f'{self.time_at(step):.12g}' for step in nearest)}, or a dt that "
                "divides every time."
            )
        return round(exact)


def _shortened(time: float) -> float:
    """The short decimal that `time` is within rounding of, if there is one."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) < 1e-15 * time else time


def ending_at(problem: SPDE, t_final: float) -> SPDE:
    """The problem, or a copy that shares its parts and has this `t_final`."""
    if t_final == problem.t_final:
        return problem
    other = shallow_copy(problem)
    other.t_final = t_final
    return other
