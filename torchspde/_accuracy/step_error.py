"""The error from the number of steps, at a run's own modes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from .._core.isolation import pass_on_interruption
from .._noise.address import MOST_STEPS, odd_part
from .._noise.integrals import ITERATED
from .._runs.noise_integrals import further_seconds
from .._runs.settings import Settings
from .linear_model import LinearModel
from .norms import Final, inner, rms, sampling_error
from .reruns import UNFIT, Reruns, rerun_seconds, scaled, within
from .trends import Curve, Trend, parting

_LEVELS = 6
_FURTHER = np.arange(0, 34)


class _Ladder(NamedTuple):
    """The finest level has 2^`doublings` times the run's steps, and `share` of its modes."""

    paths: int
    share: float
    doublings: int


@dataclass(frozen=True)
class StepError:
    """
    Attributes:
        finest, final: the most steps that were run, and their solution.
        stable: the fewest steps that stayed finite, if fewer did not, and else 0.
        steady: the fewest steps that gave roughly the right solution.
        falls: whether the changes shrink at all.
        rounding: what the run's own dtype adds.
        scatter: the curve's relative sampling error.
        parting: the smallest typical change at which a few paths parted.
    """

    curve: Curve
    finest: int
    final: Final
    stable: int
    steady: int
    falls: bool
    rounding: float
    scatter: float
    parting: float
    model: LinearModel | None


def _finest(reruns: Reruns, ladder: _Ladder) -> Settings:
    run = reruns.run
    modes = scaled(run.modes, ladder.share)
    # Fewer modes must not cut off more noise than they have to.
    noise_modes = within(
        run.noise_modes, tuple(map(max, modes, scaled(run.noise_modes, ladder.share)))
    )
    steps = math.ceil(run.steps * 2.0**ladder.doublings)
    steps = min(steps, MOST_STEPS)
    return reruns.at(modes=modes, noise_modes=noise_modes, steps=steps, noise_steps=None)


def _ladders(reruns: Reruns, seconds: float) -> Iterator[_Ladder]:
    """Ladders that fit in `seconds`: the best, and then others for when that one fails."""
    run, few = reruns.run, reruns.counts[-1]

    def cost(ladder: _Ladder) -> float:
        # Every level draws the further integrals of the finest.
        finest = _finest(reruns, ladder)
        coarser = replace(
            finest, steps=max(finest.steps // 2, 1), noise_steps=finest.steps // 2 * 2
        )
        shared = (_LEVELS - 1) * further_seconds(coarser, ladder.paths)
        return 2 * rerun_seconds(finest, ladder.paths) + shared

    def filled(share: float, doublings: int) -> _Ladder:
        while run.steps * 2.0**doublings > 8 and cost(_Ladder(few, share, doublings)) > seconds:
            doublings -= 1
        # Paths are nearly free while the cost of a step is that of calling it.
        room = max(seconds, 1.3 * cost(_Ladder(few, share, doublings)))
        paths = next((p for p in reruns.counts if cost(_Ladder(p, share, doublings)) <= room), few)
        ladder = _Ladder(paths, share, doublings)
        while cost(finer := ladder._replace(doublings=ladder.doublings + 1)) <= seconds:
            if finer.doublings > 3 and run.steps * 2**finer.doublings > 1024:
                break
            ladder = finer
        return ladder

    def shrunk(least_share: float, least_modes: int, doublings: int) -> float:
        share = 1.0
        while share > least_share and max(run.modes) * share >= 2 * least_modes:
            now, then = (cost(_Ladder(few, s, doublings)) for s in (share, share / 2))
            if now <= seconds or then > 0.75 * now:
                break
            share /= 2
        return share

    shares = dict.fromkeys([shrunk(0.25, 16, -1), shrunk(0.0, 4, 1), 1.0])
    return (filled(share, 2) for share in shares)


def _step_counts(run: Settings, ladder: _Ladder) -> list[int]:
    """They differ by powers of two. Where the run's steps cannot be halved, a near count is."""
    halvings = (run.steps // odd_part(run.steps)).bit_length() - 1
    lowest = min(ladder.doublings - _LEVELS + 1, -2)
    if ladder.doublings + halvings >= 3:
        lowest = max(lowest, -halvings)
    lowest = max(lowest, 1 - run.steps.bit_length())
    first = round(run.steps * 2.0**lowest)
    return [first << level for level in range(max(ladder.doublings - lowest + 1, 3))]


def _level(reruns: Reruns, ladder: _Ladder, steps: int, noise_steps: int) -> Settings:
    finest = _finest(reruns, ladder)
    sizes = {"modes": finest.modes, "noise_modes": finest.noise_modes, "steps": steps}
    return reruns.at(**sizes, noise_steps=noise_steps)


def _climb(reruns: Reruns, ladder: _Ladder, reserve: float) -> tuple[dict[int, Final], int]:
    """The levels above the last that blew up, and the steps at which they share their noise.

    It climbs on for three such levels, but leaves `reserve`.
    """
    counts, finals = _step_counts(reruns.run, ladder), dict[int, Final]()
    shared = counts[-1]
    for steps in (counts[0] << level for level in itertools.count()):
        level = _level(reruns, ladder, steps, max(steps, shared))
        if steps > counts[-1] and len(finals) >= 3:
            break
        if steps > 8 and rerun_seconds(level, ladder.paths) > reruns.seconds_left - reserve:
            break
        if steps > shared and level.scheme.needs_integrals:
            # The levels so far knew nothing of this one's integrals.
            again = {
                m: reruns.solve(_level(reruns, ladder, m, steps), ladder.paths) for m in finals
            }
            finals = {} if any(final is None for final in again.values()) else cast(Any, again)
        shared = max(steps, shared)
        final = reruns.solve(level, ladder.paths)
        if final is None:
            finals = {}
            continue
        # A level may be unstable and still finite.
        finals = {m: coarse for m, coarse in finals.items() if rms(coarse) <= 1e3 * rms(final)}
        finals[steps] = final
    return finals, shared


def _hidden_half_order(changes: list[Final], rounding: float, order: float) -> Trend:
    """A slow term that one of this `order` hides at these levels, and will not at finer ones."""
    fall = 0.5**order
    pairs = itertools.pairwise(changes)
    left = [(fine - coarse * fall) / math.sqrt(1 + 2 * fall**2) for coarse, fine in pairs]
    trend = Trend.of(left if len(left) > 1 else [], rounding)
    return Trend(trend.last, min(trend.ratio, math.sqrt(0.5)), 0.0)


def _errors(
    reruns: Reruns, finest: Settings, finals: dict[int, Final], model: LinearModel | None
) -> tuple[Curve, bool]:
    run, counts, levels = reruns.run, list(finals), list(finals.values())
    changes = [fine - coarse for coarse, fine in itertools.pairwise(levels)]
    rounding = reruns.rounding(levels[-1], counts[-1])
    trend, further = Trend.of(changes, rounding), counts[-1] * 2.0**_FURTHER
    order = max(run.scheme.order_on(run.problem), 1.0)
    slow = _hidden_half_order(changes, rounding, order).rest(_FURTHER)
    # Unrelated solutions are at most this far apart, and rates seen near there mean nothing.
    apart = math.sqrt(2) * max(map(rms, levels[-2:]))
    rest = np.minimum(np.maximum(trend.rest(_FURTHER), slow), apart)
    sizes, falls = np.array([*counts[:-1], *further]), trend.falls and trend.last <= 0.5 * apart
    left_out = np.zeros(len(sizes))
    # The model knows the increments alone, and other integrals resolve the noise better.
    if model is not None and set(run.scheme.needs_integrals) <= {ITERATED}:
        driven = within(finest.modes, finest.noise_modes)
        expected, linear = model.step_change(driven, counts[-2]), model.step_errors(driven, sizes)
        ratio = trend.last**2 / expected if expected > rounding**2 else math.inf
        if 0.4 < ratio < 2.5:
            rest, falls = np.sqrt(ratio * linear[-len(further) :]), True
            if not run.problem.diffusion.additive:
                rest = np.maximum(rest, slow)
        else:
            rest = np.maximum(rest, np.sqrt(min(ratio, 1) * linear[-len(further) :]))
        if driven != (own := within(run.modes, run.noise_modes)):
            left_out = min(ratio, 1) * np.maximum(model.step_errors(own, sizes) - linear, 0)
    ahead = changes[-1] * min(trend.ahead, rest[0] / max(trend.last, rounding))
    gaps = [levels[-1] - level for level in levels[:-1]]
    squares = [max(rms(gap) ** 2 + 2 * inner(gap, ahead), 0) + rest[0] ** 2 for gap in gaps]
    if not falls:
        squares = [max(rms(gap), trend.last) ** 2 for gap in gaps]
    return Curve(sizes, np.sqrt(np.array([*squares, *rest**2]) + left_out)), falls


def _rounding(reruns: Reruns, ladder: _Ladder, finals: dict[int, Final], shared: int) -> float:
    own = reruns.own
    if own.place.dtype == reruns.run.place.dtype:
        return 0.0
    steps = max((m for m in finals if m <= own.steps), default=min(finals))
    level = replace(_level(reruns, ladder, steps, shared), place=own.place)
    final = reruns.solve(level, ladder.paths)
    return math.inf if final is None else rms(final - finals[steps]) * max(own.steps / steps, 1)


def step_error(reruns: Reruns, seconds: float) -> StepError | None:
    """None if no two levels that can be paid for stay finite."""
    for ladder in _ladders(reruns, seconds):
        try:
            finals, shared = _climb(reruns, ladder, reserve=0.7 * seconds)
        except UNFIT as error:
            pass_on_interruption(error)
            if ladder.share == 1:
                raise
            continue
        if len(finals) >= 2:
            break
    else:
        return None
    best = finals[max(finals)]
    model = LinearModel.fitted(reruns, best)
    curve, falls = _errors(reruns, _finest(reruns, ladder), finals, model)
    astray = [m for m, final in finals.items() if rms(final - best) > 0.25 * rms(best)]
    steady = min(m for m in finals if m > max(astray, default=0))
    stable = min(finals) if min(finals) > _step_counts(reruns.run, ladder)[0] else 0
    changes = [fine - coarse for coarse, fine in itertools.pairwise(finals.values())]
    return StepError(
        curve=curve,
        finest=max(finals),
        final=best,
        stable=stable,
        steady=steady,
        falls=falls,
        rounding=_rounding(reruns, ladder, finals, shared),
        scatter=sampling_error(changes[-1]),
        parting=parting(changes, best),
        model=model,
    )
