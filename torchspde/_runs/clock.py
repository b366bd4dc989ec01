"""A user's step size and times, as numbers of steps."""

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.tensors import as_real
from .._noise.address import MOST_STEPS

# In steps. It admits times that were written with a few digits, or rounded to float32.
_SLACK = 1e-3
_MOST_LISTED = 60


def is_whole(steps: float) -> bool:
    """Whether a time over a step is a whole number above 0, but for the rounding of the two."""
    count = max(round(steps), 1)
    return abs(steps - count) <= max(_SLACK, 1e-7 * count)


def slack_at(time: float, h: float) -> float:
    """By what share of a step of size `h` a user's `time` may miss one."""
    float32_rounding = min(2e-7 * time / h, 0.1)
    return max(_SLACK, float32_rounding)


def step_count(steps: object, dt: object, span: float) -> int:
    """The number of steps over the time `span`, from a user's `steps` or `dt`."""
    if (steps is None) == (dt is None):
        raise InputError("Give either steps or dt, such as steps=1000 or dt=0.001.")
    if dt is None:
        return validate.count("steps", steps, most=MOST_STEPS)
    exact = span / validate.positive("dt", dt)
    if exact > MOST_STEPS:
        raise InputError(f"dt={dt} makes {exact:.3g} steps: give at most {MOST_STEPS}.")
    count = max(round(exact), 1)
    if not is_whole(exact):
        raise InputError(
            f"dt={dt} does not divide the time to go, {span:g}. The nearest that does is "
            f"dt={span / count:.10g}, which is steps={count}."
        )
    return count


def check_noise_steps(noise_steps: object, steps: int) -> int | None:
    """A user's `noise_steps`, which must be `steps` times a power of two."""
    if noise_steps is None:
        return None
    finest = validate.count("noise_steps", noise_steps, most=MOST_STEPS)
    if finest % steps or (finest // steps).bit_count() != 1:
        raise InputError(
            f"noise_steps={finest} is not steps={steps} times a power of two. Give {steps}, "
            f"{2 * steps}, {4 * steps} and so on."
        )
    return finest


def steps_at(name: str, times: object, start: float, end: float, steps: int) -> tuple[int, ...]:
    """The step at each of a user's rising `times`, in a run from `start` to `end`."""
    try:
        given = np.atleast_1d(as_real(name, times).double().numpy(force=True))
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.ndim != 1 or not len(given) or not np.isfinite(given).all():
        raise InputError(f"{name}={times!r:.60} is not valid: give a list of times.")
    h = (end - start) / steps
    exact = (given - start) / h
    nearest = exact.round()
    slack = np.array([slack_at(time, h) for time in given.tolist()])

    outside = (exact < -slack) | (exact > steps + slack)
    if outside.any():
        raise InputError(
            f"{name} has t = {given[outside][0]:g}, outside the run's time from {start:g} to "
            f"{end:g}. Leave it out, or change t_final."
        )
    between = np.abs(exact - nearest) > slack
    if between.sum() > 1 or (between.any() and (np.diff(nearest) == 0).any()):
        raise InputError(
            f"{name} has {between.sum()} of its {len(given)} times between two steps of "
            f"dt = {h:.6g}, from t = {given[between][0]:g} on. To take the nearest steps, give "
            f"{_rounded_times(name, nearest, start, h)}"
        )
    if between.any():
        raise InputError(
            f"{name} has t = {given[between][0]:g}, which lies between two steps of dt = {h:.6g}. "
            f"Use {start + nearest[between][0] * h:.10g}, or a dt that divides every time."
        )
    if (np.diff(nearest) <= 0).any():
        raise InputError(f"{name}={times!r:.60} is not valid: list each time once, rising.")
    return tuple(map(int, nearest))


def _rounded_times(name: str, nearest: np.ndarray, start: float, h: float) -> str:
    """The times of the `nearest` steps as an option to paste: a list, or code if that is long."""
    times = start + h * np.unique(nearest)
    if len(times) <= _MOST_LISTED:
        return f"{name}=[{', '.join(f'{t:.12g}' for t in times)}]"
    if start == 0:
        return f"{name}=np.unique(np.round(np.asarray(times) / {h!r})) * {h!r}"
    return (
        f"{name}={start!r} + np.unique(np.round((np.asarray(times) - {start!r}) / {h!r})) * {h!r}"
    )
