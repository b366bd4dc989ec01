"""The errors from the numbers of modes and noise modes, as the steps grow without bound.

Raising either alone may change nothing, so the reruns climb a staircase that doubles N, then K,
then N again. They use a scheme of their own, since these errors belong to the equation.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._bases import series
from .._core.isolation import pass_on_interruption
from .._core.types import Shape
from .._runs import timing
from .linear_model import LinearModel
from .norms import Final, difference, rms, sampling_error, solution_size
from .reruns import UNFIT, Reruns, extent, rerun_seconds, scaled, within
from .step_error import StepError
from .trends import Curve, Trend, parting

_FURTHER = np.array([*np.arange(0, 4, 0.25), *range(4, 21)])
# Where it is cheap, look this far whatever the run's size: a few modes may see nothing at all.
_FAR = {1: 512, 2: 128, 3: 32}


class _Stair(NamedTuple):
    """`final` has these sizes. `by_modes` and `by_noise` are the changes that led to it."""

    modes: Shape
    noise_modes: Shape
    final: Final
    by_modes: Final | None
    by_noise: Final | None


class _Staircase(NamedTuple):
    """The top has 2^`doublings` times the run's modes. A size that is `held` keeps its value."""

    paths: int
    steps: int
    doublings: int
    held: str | None = None


@dataclass(frozen=True)
class ModeErrors:
    """`modes` is what N alone would leave, `noise_modes` what K would, and `both` is their union.

    Of the curves, `by_noise` is the effect of the noise past a mode, and `by_modes` all the rest.
    """

    modes: float
    noise_modes: float
    both: float
    size: float
    by_modes: Curve
    by_noise: Curve
    finest: Shape
    falls: bool
    scatter: float
    parting: float


def _sizes(reruns: Reruns, doublings: int, held: str | None) -> tuple[Shape, Shape]:
    run, finite = reruns.run, reruns.run.problem.finite_noise_modes()
    modes = scaled(run.modes, 2.0**doublings)
    noise_modes = run.noise_modes if held == "noise_modes" else within(modes, finite)
    return run.modes if held == "modes" else modes, noise_modes


def _lowest(reruns: Reruns, top: int) -> int:
    run = reruns.run
    fewest = extent(run.modes if run.problem.finite_noise_modes() else run.noise_modes)
    below = math.floor(math.log2(min(fewest / extent(run.modes), 1))) - 2
    return max(min(below, top - 3), -math.ceil(math.log2(max(run.modes))))


def _cost(reruns: Reruns, plan: _Staircase) -> float:
    total, twice = 0.0, reruns.run.problem.finite_noise_modes() is None
    for doublings in range(_lowest(reruns, plan.doublings), plan.doublings + 1):
        modes, noise_modes = _sizes(reruns, doublings, plan.held)
        level = reruns.at(
            scheme=reruns.undamped, modes=modes, noise_modes=noise_modes, steps=plan.steps
        )
        # The top is solved once more, with the run's own noise modes.
        count = 1 + twice * (1 + (doublings == plan.doublings))
        total += count * rerun_seconds(level, plan.paths)
    if max(level.modes) > level.problem.basis_box.most_modes:
        return math.inf
    # The run has computed its own basis already.
    return total + 1.2 * max(timing.basis_seconds(level) - timing.basis_seconds(reruns.run), 0)


def _staircases(reruns: Reruns, seconds: float, steady: int, stable: int) -> Iterator[_Staircase]:
    """Staircases that fit in `seconds`: the best, and then others for when that one fails."""
    run, few = reruns.run, reruns.counts[-1]
    far = math.ceil(math.log2(max(_FAR[len(run.modes)] / extent(run.modes), 4)))

    def filled(steps: int, held: str | None = None) -> _Staircase:
        plan = _Staircase(few, steps, far, held)
        while max(run.modes) * 2.0**plan.doublings > 4 and (cost := _cost(reruns, plan)) > seconds:
            lower = plan._replace(doublings=plan.doublings - 1)
            if plan.doublings <= 1 and _cost(reruns, lower) > 0.85 * cost:
                break
            plan = lower
        # Near the run's own sizes, more paths are worth more than further levels.
        for paths in reruns.counts[::-1]:
            for doublings in range(plan.doublings, min(plan.doublings, 2) - 1, -1):
                wider = plan._replace(paths=paths, doublings=doublings)
                if paths > plan.paths and _cost(reruns, wider) <= seconds:
                    plan = wider
                    break
                if paths > 16 or len(run.modes) == 1:
                    break
        return plan

    steps = max(steady, 32)
    while steps >= 2 * max(stable, 8):
        plan = filled(steps)
        high_enough = steps < 64 or plan.doublings >= (steps > run.steps / 4)
        if high_enough and _cost(reruns, plan) <= seconds:
            break
        steps //= 2
    yield filled(steps)
    yield filled(max(2 * steps, min(run.steps, 8 * steps)))
    yield from (filled(steps, held) for held in ("noise_modes", "modes"))


class _Climb:
    def __init__(self, reruns: Reruns, plan: _Staircase) -> None:
        self._reruns, self.plan = reruns, plan
        self._solved: dict[tuple[Shape, Shape, int], Final | None] = {}
        self.stairs: list[_Stair] = []
        for doublings in range(_lowest(reruns, plan.doublings), plan.doublings + 3):
            # Too few modes may blow up for want of the damped ones. Then go past the planned top.
            if doublings > plan.doublings and not (
                0 < len(self.stairs) < 3 and self._affords(doublings)
            ):
                break
            stair = self._next(*_sizes(reruns, doublings, plan.held))
            if stair is None and len(self.stairs) >= 3:
                break
            if stair is None:
                self.stairs = []
            elif self.stairs and rms(self.stairs[-1].final) > 1e3 * rms(stair.final):
                self.stairs = [stair._replace(by_modes=None, by_noise=None)]
            else:
                self.stairs.append(stair)

    def _affords(self, doublings: int) -> bool:
        plan = self.plan._replace(doublings=doublings)
        more = _cost(self._reruns, plan) - 0.5 * _cost(self._reruns, self.plan)
        return more <= self._reruns.seconds_left

    def solve(self, modes: Shape, noise_modes: Shape, refined: int = 1) -> Final | None:
        reruns, key = self._reruns, (modes, noise_modes, refined * self.plan.steps)
        if key not in self._solved:
            scheme = reruns.undamped
            level = reruns.at(scheme=scheme, modes=modes, noise_modes=noise_modes, steps=key[2])
            try:
                self._solved[key] = reruns.solve(level, self.plan.paths)
            except UNFIT as error:
                pass_on_interruption(error)
                self._solved[key] = None
        return self._solved[key]

    def _next(self, modes: Shape, noise_modes: Shape) -> _Stair | None:
        if (final := self.solve(modes, noise_modes)) is None:
            return None
        if not self.stairs:
            return _Stair(modes, noise_modes, final, None, None)
        below = self.stairs[-1]
        if (half := self.solve(modes, below.noise_modes)) is None:
            return None
        change = difference(final, below.final)
        earlier = [rms(c) for c in (below.by_modes, below.by_noise) if c is not None]
        if earlier and rms(change) > max(4 * math.hypot(*earlier), 1e-6 * rms(final)):
            # A jump is either something new in the equation, or steps too long for these modes.
            again = self.solve(modes, noise_modes, refined=2)
            new = [
                rms(difference(f, _cut(f, below.modes))) for f in (final, again) if f is not None
            ]
            if again is None or new[0] > 2 * new[1] or rms(final) > 2 * rms(again):
                return None
        return _Stair(modes, noise_modes, final, difference(half, below.final), final - half)


def _cut(final: Final, modes: Shape) -> Final:
    return series.resize(final, modes)


def _in_new_modes(change: Final, old: Shape) -> bool:
    return rms(_cut(change, old)) < 0.7 * rms(change)


def _noise_rest(
    model: LinearModel | None, stairs: list[_Stair], trend: Trend, rounding: float
) -> tuple[np.ndarray, bool]:
    """The effect of the noise past the top and past further doublings, and whether it falls."""
    if model is None:
        return trend.rest(_FURTHER), trend.falls
    energies, shapes = model.energies(), [stair.noise_modes for stair in stairs[-3:]]
    seen = [max(rms(s.by_noise), rounding) ** 2 for s in stairs[-2:] if s.by_noise is not None]
    before, last = (
        seen[i] / max(model.between(energies, *shapes[i : i + 2]), rounding**2) for i in (0, 1)
    )
    if last < 0.05 and last < before / 2 and trend.falls and trend.last:
        # Something other than A smooths the noise.
        return trend.rest(_FURTHER), True
    if last < 0.8:
        # The drift damps these modes. It matters less and less as A takes over.
        low, high = -20.0, 40.0
        for _ in range(14):
            energies = model.energies(math.exp(middle := (low + high) / 2))
            too_much = model.between(energies, *shapes[1:]) > seen[1]
            low, high = (middle, high) if too_much else (low, middle)
    further = [[n * 2**doublings for n in stairs[-1].modes] for doublings in _FURTHER]
    outside = np.array([model.outside(energies, shape) for shape in further])
    rest = np.sqrt(outside + model.past_the_table(energies))
    if last <= 2:
        return rest * math.sqrt(max(last, 1)), True
    if last <= 1.3 * before:
        by_trend = trend.rest(_FURTHER) if trend.falls else math.inf
        return np.maximum(rest, np.minimum(rest * math.sqrt(last), by_trend)), True
    return np.maximum(rest, trend.rest(_FURTHER)), trend.falls


def _curve(sizes: list[float], changes: list[Final], rest: np.ndarray) -> Curve:
    squares = np.cumsum([rms(change) ** 2 for change in changes[::-1]])[::-1] + rest[0] ** 2
    return Curve(
        np.array([*sizes[:-1], *sizes[-1] * 2**_FURTHER]), np.array([*squares**0.5, *rest])
    )


def _measure(reruns: Reruns, climb: _Climb, model: LinearModel | None) -> ModeErrors:
    run, stairs, held, top = reruns.run, climb.stairs, climb.plan.held, climb.stairs[-1]
    rounding, finite = (
        reruns.rounding(top.final, climb.plan.steps),
        run.problem.finite_noise_modes(),
    )
    in_modes = [stair.by_modes for stair in stairs if stair.by_modes is not None]
    in_noise = [stair.by_noise for stair in stairs if stair.by_noise is not None]
    trend, noise_trend = Trend.of(in_modes, rounding), Trend.of(in_noise, rounding)
    rest = trend.rest(_FURTHER)
    noise_rest, noise_falls = np.zeros(len(_FURTHER)), True
    if held != "noise_modes" and top.noise_modes != finite:
        model = None if held else model
        noise_rest, noise_falls = _noise_rest(model, stairs, noise_trend, rounding)
    sizes = [extent(stair.noise_modes if held == "modes" else stair.modes) for stair in stairs]
    by_modes, by_noise = _curve(sizes, in_modes, rest), _curve(sizes, in_noise, noise_rest)

    # What lies within the top is measured, and what lies past it comes from the curves.
    modes, noise_modes = within(run.modes, top.modes), within(run.noise_modes, top.noise_modes)
    if modes != run.modes and run.quadrature == "collocation":
        noise_modes = within(noise_modes, modes)
    n, k = (max(extent(shape), sizes[-1]) for shape in (run.modes, run.noise_modes))
    whole = finite is not None and within(finite, run.noise_modes) == finite
    past_n, past_k = float(by_modes(n)), 0.0 if whole else float(by_noise(k))
    unheard = float(by_noise(n)) if run.problem.diffusion.pointwise else 0.0
    own, wide = climb.solve(modes, noise_modes), climb.solve(top.modes, noise_modes)
    scatter = sampling_error(in_modes[-1] + in_noise[-1])
    if own is None or wide is None:
        in_n = in_k = in_both = math.nan
    else:
        limit = top.final + in_modes[-1] * (trend.ahead if modes != top.modes else 0.0)
        past_n = math.sqrt(max(past_n**2 - rms(limit - top.final) ** 2, 0))
        felt = _cut(wide + limit - top.final, modes) - own
        in_n = math.hypot(rms(difference(limit, _cut(limit, modes))), rms(felt))
        in_k, in_both = rms(top.final - wide), rms(difference(limit, own))
        scatter = sampling_error(difference(limit, own)) if in_both else scatter
    both = math.hypot(in_both, past_n, max(past_k, unheard))
    in_n, in_k = math.hypot(in_n, past_n, unheard), math.hypot(in_k, past_k)

    stalled = [
        change[-1]
        for change, falls in ((in_modes, trend.falls), (in_noise, noise_falls))
        if not falls and rms(change[-1]) > 0.2 * both
    ]
    beyond = sizes[-1] >= 4 * extent(run.modes)
    if beyond and any(_in_new_modes(change, stairs[-2].modes) for change in stalled):
        in_n, in_k, both = math.inf, in_k if noise_falls else math.inf, math.inf
    unseen = noise_rest[0] if math.isfinite(noise_rest[0]) else 0.0
    size = math.hypot(solution_size(run.problem, top.final), unseen)
    return ModeErrors(
        modes=math.nan if held == "modes" else in_n,
        noise_modes=math.nan if held == "noise_modes" and not whole else in_k,
        both=both,
        size=size,
        by_modes=by_modes,
        by_noise=by_noise,
        finest=top.modes,
        falls=not stalled,
        scatter=scatter,
        parting=parting([*in_modes, *in_noise], top.final),
    )


def mode_errors(reruns: Reruns, seconds: float, time: StepError | None) -> ModeErrors | None:
    """None if the problem can be solved at no three sizes."""
    steps = (reruns.run.steps,) * 2 if time is None else (time.steady, time.stable)
    best, seconds = None, min(seconds, reruns.seconds_left)
    for plan in _staircases(reruns, seconds, *steps):
        if best is not None and plan.held:
            break
        if _cost(reruns, plan) > max(reruns.seconds_left, 1.0):
            continue
        climb = _Climb(reruns, plan)
        if len(climb.stairs) < 3:
            continue
        if best is None or climb.stairs[-1].modes > best.stairs[-1].modes:
            best = climb
        enough = _sizes(reruns, min(plan.doublings, 1), plan.held)
        if climb.stairs[-1][:2] >= enough:
            break
    return None if best is None else _measure(reruns, best, None if time is None else time.model)
