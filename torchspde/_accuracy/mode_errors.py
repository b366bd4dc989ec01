"""The errors from the numbers of modes and noise modes, as the steps grow without bound."""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._bases import series
from .._core.types import Shape
from .._runs.settings import Settings
from .ladder import Change, ErrorBySize, Tail, parting_error
from .mode_ladder import CutOffs, ModeLadder, mode_ladder, new_part
from .norms import Final, rms, solution_size
from .pooled_modes import PooledModes
from .reruns import Reruns, extent, within
from .step_error import StepError

# The curves' points from the top rung on, in doublings.
_DOUBLINGS = np.array([*np.arange(0, 4, 0.25), *range(4, 21)])
# The rates of growth and decay that a drift is tried with, from −1e17 to 1e17.
_DRIFT_RATES = np.sinh(np.linspace(-40, 40, 2**14 + 1))


@dataclass(frozen=True)
class ModeErrors:
    """What a ladder in the modes shows.

    Attributes:
        modes, noise_modes: the error that N alone, or K alone, would leave.
        both: the error that they leave at once.
        size: the solution's root-mean-square norm.
        by_noise: the effect of the noise past a mode, against that mode.
        by_modes: all the rest of the error, against N.
        finest: the most modes that were run.
        falls: whether the changes that matter shrink.
        scatter: the relative sampling error.
        parting: the smallest median change at which a few paths went another way.
    """

    modes: float
    noise_modes: float
    both: float
    size: float
    by_modes: ErrorBySize
    by_noise: ErrorBySize
    finest: Shape
    falls: bool
    scatter: float
    parting: float


class _PastTop(NamedTuple):
    """The errors at each of `_DOUBLINGS` past the top rung, and whether they tend to 0."""

    errors: np.ndarray
    falls: bool

    @classmethod
    def of(cls, tail: Tail) -> "_PastTop":
        return cls(tail.errors(_DOUBLINGS), tail.falls)


class _Errors(NamedTuple):
    """From N alone, from K alone, and from both."""

    modes: float
    noise_modes: float
    both: float


def _is_smoothed_by_drift(before: float, last: float) -> bool:
    """Whether the last two changes are ever smaller shares of what A alone would let them be."""
    return last < 0.05 and last < before / 2


def _is_roughened_by_drift(before: float, last: float) -> bool:
    """Whether the last two changes are ever larger multiples of that."""
    return last > 2 and last > 1.3 * before


def _drift_rate(model: PooledModes, inner: Shape, outer: Shape, seen: float) -> float:
    """The rate at which a drift must feed the modes between two cut-offs to give them `seen`."""
    index = bisect.bisect(_DRIFT_RATES[:-1], seen, key=lambda r: model.between(inner, outer, r))
    return float(_DRIFT_RATES[index])


def _noise_past_top(
    model: PooledModes | None, ladder: ModeLadder, changes: list[Change], rounding: float
) -> _PastTop:
    """The effect of the noise past the top: the linear equation's, where the ladder follows it."""
    tail = Tail.observed(changes, rounding)
    if model is None:
        return _PastTop.of(tail)
    low, middle, top = (cut_offs.noise_modes for cut_offs in ladder.sizes[-3:])
    expected = model.between(middle, top)
    last = max(changes[-1].rms, rounding) ** 2 / max(expected, rounding**2)
    before = max(changes[-2].rms, rounding) ** 2 / max(model.between(low, middle), rounding**2)
    if _is_smoothed_by_drift(before, last) and tail.falls and tail.last > 0:
        return _PastTop.of(tail)
    cut_offs = [[n * 2**doublings for n in ladder.sizes[-1].modes] for doublings in _DOUBLINGS]
    if _is_roughened_by_drift(before, last):
        errors = np.maximum(np.sqrt(model.beyond(cut_offs)), tail.errors(_DOUBLINGS))
        return _PastTop(errors, tail.falls)
    rate = _drift_rate(model, middle, top, last * expected) if expected > rounding**2 else 0.0
    return _PastTop(np.sqrt(model.beyond(cut_offs, rate)), True)


def _curve(sizes: list[float], changes: list[Change], past_top: _PastTop) -> ErrorBySize:
    """The error at each rung and past the top, if the changes are independent."""
    squares = np.array([change.rms**2 for change in changes])
    still_to_come = np.cumsum(squares[::-1])[::-1] + past_top.errors[0] ** 2
    return ErrorBySize(
        np.array([*sizes[:-1], *sizes[-1] * 2**_DOUBLINGS]),
        np.array([*np.sqrt(still_to_come), *past_top.errors]),
    )


def _errors_within_top(ladder: ModeLadder, own: CutOffs, limit: Final) -> tuple[_Errors, Change]:
    """The measured errors of the cut-offs `own` against `limit`, and the change that both make."""
    at_own = ladder.solve(own)
    more_modes = ladder.solve(CutOffs(ladder.sizes[-1].modes, own.noise_modes))
    if at_own is None or more_modes is None:
        return _Errors(math.nan, math.nan, math.nan), ladder.changes()[-1]
    # N loses the higher modes, and what those would have done to the lower ones.
    effect_on_lower = series.resize(more_modes + limit - ladder.top, own.modes) - at_own
    from_modes = math.hypot(rms(new_part(limit, own.modes)), rms(effect_on_lower))
    change = Change.between(limit, at_own)
    errors = _Errors(from_modes, rms(ladder.top - more_modes), change.rms)
    return errors, change if change.rms else ladder.changes()[-1]


def _has_whole_noise(run: Settings) -> bool:
    finite = run.problem.finite_noise_modes()
    return finite is not None and within(finite, run.noise_modes) == finite


def _shows_no_limit(ladder: ModeLadder, top_size: float, stalled: Change) -> bool:
    """Whether a change that does not fall lies far past the run's modes, and in the new ones.

    Chaos, or too few modes, changes the old modes as well.
    """
    is_far = top_size >= 4 * extent(ladder.plan.reruns.run.modes)
    in_old_modes = rms(series.resize(stalled.values, ladder.sizes[-2].modes))
    return is_far and in_old_modes < 0.7 * stalled.rms


def _matters(stalled: Change, error: float) -> bool:
    """Whether a change that does not fall is large enough to cast doubt on `error`."""
    return stalled.rms > 0.2 * error


def _limit(ladder: ModeLadder, last: Change, tail: Tail) -> Final:
    """The top, moved on along its last change as far as the tail goes."""
    return ladder.top + last.values * tail.ahead


def _errors_of(ladder: ModeLadder, model: PooledModes | None) -> ModeErrors:
    reruns = ladder.plan.reruns
    run = reruns.run
    held = ladder.plan.held
    top = ladder.sizes[-1]
    rounding = reruns.rounding(ladder.top, ladder.plan.steps)
    mode_changes, noise_changes = ladder.split_changes()

    tail = Tail.observed(mode_changes, rounding)
    if held == "noise_modes" or top.noise_modes == run.problem.finite_noise_modes():
        noise_past_top = _PastTop(np.zeros(len(_DOUBLINGS)), True)
    else:
        noise_past_top = _noise_past_top(None if held else model, ladder, noise_changes, rounding)
    sizes = [extent(each.noise_modes if held == "modes" else each.modes) for each in ladder.sizes]
    by_modes = _curve(sizes, mode_changes, _PastTop.of(tail))
    by_noise = _curve(sizes, noise_changes, noise_past_top)

    # What lies within the top is measured, and what lies past it comes from the curves.
    own = CutOffs(within(run.modes, top.modes), within(run.noise_modes, top.noise_modes))
    limit = ladder.top if own.modes == top.modes else _limit(ladder, mode_changes[-1], tail)
    measured, change = _errors_within_top(ladder, own, limit)
    n = max(extent(run.modes), sizes[-1])
    k = max(extent(run.noise_modes), sizes[-1])
    past_n = math.sqrt(max(by_modes(n) ** 2 - rms(limit - ladder.top) ** 2, 0))
    past_k = 0.0 if _has_whole_noise(run) else by_noise(k)
    # A pointwise B passes the noise of a mode on to modes near it, so N cuts the noise off too.
    noise_past_n = by_noise(n) if run.problem.diffusion.pointwise else 0.0
    from_modes = math.hypot(measured.modes, past_n, noise_past_n)
    from_noise = math.hypot(measured.noise_modes, past_k)
    both = math.hypot(measured.both, past_n, max(past_k, noise_past_n))

    stalled = [] if tail.falls else [mode_changes[-1]]
    stalled += [] if noise_past_top.falls else [noise_changes[-1]]
    stalled = [each for each in stalled if _matters(each, both)]
    if any(_shows_no_limit(ladder, sizes[-1], each) for each in stalled):
        from_modes = both = math.inf
        from_noise = from_noise if noise_past_top.falls else math.inf
    unseen = noise_past_top.errors[0]
    return ModeErrors(
        modes=math.nan if held == "modes" else from_modes,
        noise_modes=math.nan if held == "noise_modes" and not _has_whole_noise(run) else from_noise,
        both=both,
        size=math.hypot(solution_size(run, ladder.top), 0 if unseen == math.inf else unseen),
        by_modes=by_modes,
        by_noise=by_noise,
        finest=top.modes,
        falls=not stalled,
        scatter=change.scatter,
        parting=parting_error([*mode_changes, *noise_changes], ladder.top, reruns.equations),
    )


def mode_errors(reruns: Reruns, seconds: float, time: StepError | None) -> ModeErrors | None:
    """From reruns for about `seconds`. None if the problem can be solved at no three sizes."""
    if time is None:
        ladder = mode_ladder(reruns, seconds, reruns.run.steps, reruns.run.steps)
    else:
        ladder = mode_ladder(reruns, seconds, time.fewest_accurate, time.fewest_stable)
    return None if ladder is None else _errors_of(ladder, time.model if time else None)
