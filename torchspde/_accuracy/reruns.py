"""A few paths of a run, solved again at other sizes on the same noise."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._bases.enriched import comparable
from .._core.errors import NonFiniteError
from .._core.interruptions import suppress_errors
from .._core.types import Auto, Shape
from .._runs import footprint, timing
from .._runs.scheme_choice import default_scheme, needs_own_scheme
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .._schemes.etdrk4 import ETDRK4
from .._schemes.exponential_euler import ExponentialEuler
from .._solver.integrator import Integrator
from .._solver.solve import collect
from .norms import Final, rms

# What a user's function raises at a size or a dtype that it was not written for.
UNFIT = (ValueError, RuntimeError, LookupError, ArithmeticError, TypeError, AssertionError)
# Of more rows of per-path values than this, an estimate takes a sample.
MOST_ROWS = 1024
# How many paths stand for all, where each has a random medium and so an equation of its own.
SAMPLED_MEDIA = 16
# Each rerun has a shape of its own, and only a long one repays compiling for it.
_FUSING_SECONDS = 0.06
_COMPILE_FROM_SECONDS = 60.0
# The solver's model of the time is for simple equations.
_EAGER_MARGIN = 2
# Where each path has modes of its own: its time for each N², to tabulate them and to take a step.
_TABLE_SECONDS = 1e-6
_TABLE_STEP_SECONDS = 1e-8


def undamped_scheme(run: Settings) -> Stepper:
    """A scheme that damps no mode's noise, and is stable at steps that suit the run's own."""
    if needs_own_scheme(run.problem):
        return default_scheme(run.problem)
    order = run.scheme.order_without_noise
    if order > 2 or (order > 1 and run.problem.couples_modes()):
        return ETDRK4(run.scheme.tamed, exact_variance=True)
    return ExponentialEuler(run.scheme.tamed, exact_variance=True)


def scaled(shape: Shape, factor: float) -> Shape:
    """The modes of each axis times `factor`, rounded up."""
    return tuple(max(1, math.ceil(size * factor)) for size in shape)


def within(shape: Shape, bound: Shape | None) -> Shape:
    """The modes of each axis, or those of `bound` where it has fewer."""
    return shape if bound is None else tuple(map(min, shape, bound))


def extent(shape: Shape) -> float:
    """One number for the modes of all axes: their geometric mean."""
    return math.prod(shape) ** (1 / len(shape))


def path_counts(run: Settings, most: int = 64, least: int = 8) -> tuple[int, ...]:
    """From `most` paths down to `least`, or fewer where one path is an average over many modes."""
    if run.size >= 2**14:
        least //= 8
    elif run.size >= 2**10:
        least //= 4
    least = min(most, max(least, 1))
    halved = [most >> halvings for halvings in range(most.bit_length())]
    return tuple(count for count in halved if count >= least)


def in_turns(run: Settings, count: int, first: int = 0) -> tuple[Settings, int]:
    """At least `count` paths that take the rows of per-path values in turn, and how many rows.

    Every row has as many paths. Without such values there is one row.
    """
    run = run.with_kept_media()
    if not run.has_rows:
        return run.with_paths(range(first, first + count)), 1
    rows = np.arange(len(run.paths))
    if len(rows) > MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False))
    turns = np.tile(rows, math.ceil(count / len(rows)))
    return run.with_paths(range(first, first + len(turns)), turns), len(rows)


class _Route(NamedTuple):
    """Whether to compile a run, and the modelled time that it then takes."""

    compile: Auto
    seconds: float


def _fastest_route(run: Settings, paths: int) -> _Route:
    """Compiled only if that is faster for a single solve."""
    eager = replace(run, compile=False)
    width = footprint.width(run)
    eager_seconds = 5e-3 + 1e-6 * width + _EAGER_MARGIN * timing.eager_seconds(eager, paths)
    eager_seconds += timing.matrix_seconds(run, paths)
    if run.problem.domain.varies_by_path:
        entries = paths * sum(n**2 for n in map(max, run.modes, run.noise_modes))
        eager_seconds += entries * (_TABLE_SECONDS + run.steps * _TABLE_STEP_SECONDS)
        return _Route(False, eager_seconds)
    if run.place.device.type != "cpu":
        return _Route(eager_seconds > _COMPILE_FROM_SECONDS and run.compile, eager_seconds)
    fused_seconds = _FUSING_SECONDS + 1e-5 * width + timing.expected_seconds(run, paths)
    if run.compile and fused_seconds < eager_seconds:
        return _Route(run.compile, fused_seconds)
    return _Route(False, eager_seconds)


def rerun_seconds(run: Settings, paths: int) -> float:
    """A model of the time to solve this many paths of `run` once."""
    return _fastest_route(run, paths).seconds


def _key(run: Settings, paths: int) -> Hashable:
    """What tells two reruns of one run apart."""
    noise_steps = run.noise_steps if run.scheme.needs_integrals else None
    return run.scheme, run.modes, run.noise_modes, run.steps, noise_steps, run.place, paths


def _binds(run: Settings) -> bool:
    """Whether the problem's functions accept this run."""
    with suppress_errors(*UNFIT):
        Integrator(replace(run, compile=False), workload=1, advise=False)
        return True
    return False


def _fuses(run: Settings) -> bool:
    """The cost model counts on it, so a step that cannot be traced must be known early."""
    if not run.compile or run.place.device.type != "cpu" or timing.has_long_lines(run):
        return True
    with suppress_errors(*UNFIT):
        return Integrator(replace(run, compile=True), advise=False, whole=True).compiled
    return False


class Reruns:
    """Solves a sample of a run's paths at any sizes, within a budget of modelled seconds.

    Attributes:
        original: the run whose errors are wanted.
        run: the same on the sample, and in float64 if it can be, so that rounding hides no rate.
        rows: how many rows of per-path values the sample's paths take in turn.
        counts: the numbers of paths that a ladder may have, from the most to the fewest.
        undamped: the scheme for ladders in the modes.
        seconds_left: counts down by the cost model, so that results repeat.
        report: is called after each solve.
    """

    def __init__(self, run: Settings, counts: tuple[int, ...], seconds: float = math.inf) -> None:
        self.original = run
        self.run = replace(run, compile=run.compile and "auto")
        self.undamped = undamped_scheme(run)
        self.seconds_left = seconds
        self.report: Callable[[], None] = lambda: None
        self._solved: dict[Hashable, Final | None] = {}
        self._routes: dict[Hashable, _Route] = {}
        self._choose_paths(counts)
        exact = replace(self.run, place=run.place.setup)
        if run.place.dtype != torch.float64 and _binds(exact):
            self.run = exact
        if not _fuses(self.run):
            self.run = replace(self.run, compile=False)

    def _choose_paths(self, counts: tuple[int, ...]) -> None:
        own = len(self.run.paths)
        first = min(self.run.paths.start, 2**31 - counts[0] - MOST_ROWS)
        with suppress_errors(*UNFIT):
            sample, rows = in_turns(self.run, counts[0], first)
            if _binds(sample):
                self.run = sample
                self.rows = rows
                self.counts = tuple(dict.fromkeys(rows * math.ceil(n / rows) for n in counts))
                return
        # There are no other paths: the run goes on from a solution, or a function has their values.
        self.rows = own
        self.counts = (own,)
        if not _binds(self.run):
            self.run = self.run.as_one_batch()
            self.original = self.original.as_one_batch()

    @property
    def equations(self) -> int:
        """How many different equations the sample's paths take in turn."""
        return self.rows if self.run.step_has_rows else 1

    def at(
        self,
        modes: Shape,
        noise_modes: Shape,
        steps: int,
        noise_steps: int | None = None,
        scheme: Stepper | None = None,
    ) -> Settings:
        """The sample at other sizes. Runs with the same `noise_steps` share all their integrals."""
        return replace(
            self.run,
            scheme=scheme or self.run.scheme,
            modes=modes,
            noise_modes=noise_modes,
            steps=steps,
            save_every=steps,
            noise_steps=noise_steps,
        )

    def _fastest(self, run: Settings, paths: int) -> _Route:
        key = _key(run, paths)
        if key not in self._routes:
            self._routes[key] = _fastest_route(run, paths)
        return self._routes[key]

    def seconds(self, run: Settings, paths: int) -> float:
        """The modelled time of `solve`."""
        return self._fastest(run, paths).seconds

    def solve(self, run: Settings, paths: int) -> Final | None:
        """The first paths' `comparable` ends, or None if one blew up. They are kept."""
        key = _key(run, paths)
        if key not in self._solved:
            self._solved[key] = self._solve(run, paths)
        return self._solved[key]

    def _solve(self, run: Settings, paths: int) -> Final | None:
        footprint.require_memory(run, paths)
        compile, seconds = self._fastest(run, paths)
        run = replace(run.subset(slice(paths)), compile=compile)
        integrator = Integrator(run, advise=False, whole=True)
        try:
            history = collect(integrator, np.arange(paths))
        except NonFiniteError as error:
            # The solver looks about once a second, and then searches that stretch.
            self.seconds_left -= min(seconds, 1.0) + seconds * error.step / run.steps
            return None
        self.seconds_left -= seconds
        self.report()
        final = history[:, -1, : run.size].unflatten(-1, run.coefficient_shape).double().cpu()
        return comparable(run.problem.domain, final) if final.abs().max() < 1e100 else None

    def rounding(self, final: Final, steps: int) -> float:
        """The size below which a difference from `final` may be rounding alone."""
        return torch.finfo(self.run.place.dtype).eps * (64 + steps) * rms(final) + 1e-150
