"""A few paths of a run, solved again at other sizes on the same noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._core.errors import NonFiniteError
from .._core.isolation import pass_on_interruption
from .._core.types import PerMode, Shape, Vector
from .._operators.initial import Initial, States
from .._operators.state import State
from .._runs import footprint, timing
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._schemes.etdrk4 import ETDRK4
from .._solver.integrator import Integrator
from .._solver.solve import collect
from .norms import Final

# What a user's function raises at a size or a dtype that it was not written for.
UNFIT = (ValueError, RuntimeError, LookupError, ArithmeticError, TypeError, AssertionError)
# Each rerun has a shape of its own, and only a long one repays compiling for it.
_FUSING_SECONDS, _COMPILE_FROM_SECONDS = 0.06, 60.0
# The solver's model is for simple equations.
_EAGER_MARGIN = 2


class Undamped(Stepper):
    """Euler's scheme with the exact variance in each mode, so that long steps hide no mode."""

    def prepare(self, eigenvalues: PerMode, h: float) -> None:
        self._integrate = self.A.combination(h, {1: h})
        self._convolve = self.A.spread(h)

    def step(self, state: State, dW: Vector) -> Vector:
        B = self.B
        noise = B.project(B.times(B(state.t, B.argument(state)), dW))
        return self.propagate(state.y) + self._integrate(self.F(state)) + self._convolve(noise)


def undamped(run: Settings) -> Stepper:
    """For reruns that compare numbers of modes, at steps that suit the run's own scheme."""
    order, tamed = run.scheme.order_without_noise, run.scheme.tamed
    if order > 2 or (order > 1 and run.problem.couples_modes()):
        return ETDRK4(tamed, exact_variance=True)
    return Undamped(tamed=tamed)


class _NoiseAlone(Stepper):
    """B ΔW at the end of the step."""

    def step(self, state: State, dW: Vector) -> Vector:
        B, late = self.B, State(state.t + self.h, state.y)
        return B.project(B.times(B(late.t, B.argument(late)), dW))


def _as_rerun(run: Settings, paths: int) -> tuple[Settings, float]:
    """`run`, compiled only if that is faster for one solve, and the time that it then takes."""
    plain = dataclasses.replace(run, compile=False)
    seconds = (
        5e-3 + 1e-6 * footprint.width(run) + _EAGER_MARGIN * timing.eager_seconds(plain, paths)
    )
    if run.place.device.type != "cpu":
        return (run if seconds > _COMPILE_FROM_SECONDS else plain), seconds
    native = _FUSING_SECONDS + 1e-5 * footprint.width(run) + timing.expected_seconds(run, paths)
    return (run, native) if run.compile and native < seconds else (plain, seconds)


def rerun_seconds(run: Settings, paths: int) -> float:
    """A model of the time for `paths` paths."""
    return _as_rerun(run, paths)[1]


def scaled(shape: Shape, factor: float) -> Shape:
    return tuple(max(1, math.ceil(size * factor)) for size in shape)


def within(shape: Shape, bound: Shape | None) -> Shape:
    return shape if bound is None else tuple(map(min, shape, bound))


def extent(shape: Shape) -> float:
    """One number for the modes of all axes."""
    return math.prod(shape) ** (1 / len(shape))


def path_counts(run: Settings, most: int = 64, least: int = 8) -> tuple[int, ...]:
    """From `most` paths down to `least`, or fewer where one path is an average over many modes."""
    least = min(most, max(1, least // (1 if run.size < 2**10 else 4 if run.size < 2**14 else 8)))
    return tuple(most >> k for k in range(most.bit_length()) if most >> k >= least)


class Reruns:
    """Solves in double precision where the problem allows it, so that rounding hides no rate.

    Each measurement takes the first of the path `counts` that it can afford, or else the last.
    `seconds_left` counts down by the cost model.
    """

    def __init__(
        self,
        run: Settings,
        counts: tuple[int, ...],
        initial: Initial | None = None,
        seconds: float = math.inf,
    ) -> None:
        self.own, self.counts, self.seconds_left = run, counts, seconds
        self.run = dataclasses.replace(run, compile=run.compile and "auto")
        self._initial = initial
        self.undamped = undamped(run)
        self.report: Callable[[], None] = lambda: None
        first = min(run.paths.start, 2**31 - counts[0])
        # An initial value or a parameter may be given path by path, and then there are no others.
        if len(run.paths) >= counts[0] or not self._adopt(paths=range(first, first + counts[0])):
            some = tuple(min(count, len(run.paths)) for count in counts)
            self.counts = some if self._adopt() else (len(run.paths),)
        if run.place.dtype != torch.float64:
            self._adopt(place=run.place.setup)
        if not self._can_fuse():
            self.run = dataclasses.replace(self.run, compile=False)

    def _can_fuse(self) -> bool:
        """The cost model counts on it, so a step that cannot be traced must be known early."""
        run = self.run
        if not run.compile or run.place.device.type != "cpu" or timing.has_long_lines(run):
            return True
        try:
            forced = dataclasses.replace(run, compile=True)
            return Integrator(forced, initial=self._initial, advise=False, whole=True).compiled
        except UNFIT as error:
            pass_on_interruption(error)
            return False

    def _adopt(self, **changes: Any) -> bool:
        """Make these changes if the problem can then be solved a few paths at a time."""
        changed = dataclasses.replace(self.run, **changes)
        try:
            trial = dataclasses.replace(changed, compile=False)
            Integrator(trial, initial=self._initial, workload=1, advise=False)
        except UNFIT as error:
            pass_on_interruption(error)
            return False
        self.run = changed
        return True

    def at(self, **changes: Any) -> Settings:
        run = dataclasses.replace(self.run, **changes)
        return dataclasses.replace(run, save_every=run.steps)

    def solve(self, run: Settings, paths: int) -> Final | None:
        """The final coefficients, or None if a path blew up."""
        footprint.require_memory(run, paths)
        whole, (run, cost) = paths == len(run.paths), _as_rerun(run, paths)
        integrator = Integrator(run, None, self._initial, workload=paths, advise=False, whole=whole)
        try:
            history = collect(integrator, np.arange(paths))
        except NonFiniteError as error:
            # The solver looks about once a second, and then searches that stretch.
            self.seconds_left -= min(cost, 1.0) + cost * error.step / run.steps
            return None
        self.seconds_left -= cost
        self.report()
        final = history[:, -1].unflatten(-1, run.coefficient_shape).double().cpu()
        return final if final.abs().max() < 1e100 else None

    def rounding(self, final: Final, steps: int) -> float:
        """The size below which a difference from `final` may be rounding alone."""
        size = final.norm().item() / math.sqrt(len(final))
        return torch.finfo(self.run.place.dtype).eps * (64 + steps) * size + 1e-150

    def noise_power(self, states: Final, noise_modes: Shape) -> Annotated[Tensor, "fields"]:
        """Σⱼ ηⱼ‖B ẽⱼ‖² at the final time, averaged over `states`."""
        count, modes = len(states), tuple(states.shape[-len(noise_modes) :])
        run = self.at(
            scheme=_NoiseAlone(),
            modes=tuple(map(max, modes, noise_modes)),
            noise_modes=noise_modes,
            steps=1,
            compile=False,
            paths=range(count),
        )
        draws = np.random.default_rng(0).choice([-1.0, 1.0], (count, 1, run.noise_size))
        integrator = Integrator(run, run.place(draws), States(states), advise=False)
        kicks = collect(integrator, np.arange(count))[:, -1].double().cpu()
        return kicks.unflatten(-1, (run.problem.fields, -1)).square().sum(-1).mean(0)
