"""The checked settings of one run: what is solved, whichever engine solves it."""

import functools
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core import validate
from .._core.errors import InputError
from .._core.module import Placement
from .._core.per_path import require_rows
from .._core.stored import stored_as
from .._core.types import Auto, Quadrature, Shape, Size
from .._formulas.conditions import condition
from .._noise.address import MOST_STEPS, Address, Continuation, numbers_at
from .._noise.brownian import check_seed
from .._noise.integrals import further_normals
from .._operators.description import parameters_of
from .._operators.discretization import Discretization
from .._operators.initial import Rows
from .._operators.replaced import with_current_parameters
from .._operators.spde import SPDE
from .._schemes.base import Stepper, check_scheme
from .._schemes.cost import Evaluations
from . import stopping
from .clock import Origin, refinement, step_count, steps_at, times_between
from .locality import valid_scheme


class Resolution(NamedTuple):
    """The sizes of a run. In several dimensions, N and K count per axis.

    Attributes:
        modes: the number of modes, N.
        noise_modes: the number of noise modes, K.
        steps: the number of steps, M.
    """

    modes: Size
    noise_modes: Size
    steps: int


@stored_as("Settings")
@dataclass(frozen=True)
class Settings:
    problem: SPDE
    scheme: Stepper
    modes: Shape
    noise_modes: Shape
    steps: int
    paths: range
    seed: int
    quadrature: Quadrature
    save_every: int
    place: Placement
    compile: Auto
    # The steps to keep, in place of those that `save_every` gives.
    save_steps: tuple[int, ...] | None = None
    start: Origin | None = None
    stop: Callable[..., Any] | None = None
    on_failure: Literal["raise", "mask"] = "raise"
    # The paths' numbers, where they are no range. `paths` then only counts them.
    numbers: tuple[int, ...] | None = None
    # The finest step count of the runs that share this one's noise, if it is not its own.
    noise_steps: int | None = None

    @classmethod
    def check(
        cls,
        problem: SPDE,
        scheme: Stepper,
        modes: Size,
        noise_modes: Size | None,
        steps: int | None,
        paths: int | range = 1,
        seed: int = 0,
        quadrature: Any = "galerkin",
        save_every: int | None = None,
        dtype: Any = None,
        device: Any = None,
        compile: Auto = "auto",
        *,
        dt: float | None = None,
        save_at: Any = None,
        start: Any = None,
        stop: Any = None,
        on_failure: Any = "raise",
        noise_steps: int | None = None,
    ) -> "Settings":
        check_scheme(scheme, problem)
        problem = with_current_parameters(problem)
        dimensions, anchor = problem.basis_box.dimensions, problem.default_placement
        shape = validate.shape("modes", modes, dimensions)
        problem.basis_box.require_modes(shape)
        if noise_modes is None:
            noise_modes = problem.finite_noise_modes() or shape
        origin = start if start is None or isinstance(start, Origin) else Origin.of(start, problem)
        t_start = 0.0 if origin is None else origin.time
        steps = step_count(steps, dt, problem.t_final - t_start)
        if save_at is not None and save_every is not None:
            raise InputError("Give either save_at or save_every, not both.")
        kept = (
            None
            if save_at is None
            else steps_at("save_at", save_at, t_start, problem.t_final, steps)
        )
        device = validate.device(anchor.device if device is None else device)
        if device.type != "meta" and any(
            t.is_meta for t in (*problem.parameters(), *problem.buffers())
        ):
            raise InputError(f"The problem's tensors are on meta, and hold no values for {device}.")
        run = cls(
            problem,
            scheme,
            shape,
            validate.shape("noise_modes", noise_modes, dimensions),
            steps,
            validate.path_range(paths),
            check_seed(seed),
            validate.choice("quadrature", quadrature, ("galerkin", "collocation")),
            steps if save_every is None else min(validate.count("save_every", save_every), steps),
            Placement(
                validate.dtype(anchor.dtype if dtype is None else dtype),
                device,
            ),
            validate.auto("compile", compile),
            kept,
            origin,
            stopping.check_stop(condition(stop, problem) if isinstance(stop, str) else stop),
            validate.choice("on_failure", on_failure, ("raise", "mask")),
            noise_steps=None if noise_steps is None else refinement(noise_steps, steps),
        )
        if origin is not None and run.address.roots > MOST_STEPS:
            raise InputError(
                f"dt={run.h:g} is too small to go on with: t_final/dt is at most 2**32."
            )
        require_rows(parameters_of(problem), len(run.paths))
        return replace(run, scheme=valid_scheme(problem, scheme, len(run.paths)))

    def discretization(self, place: Placement | None = None) -> Discretization:
        sizes = (self.modes, self.noise_modes, self.quadrature)
        return Discretization(
            self.problem, *sizes, place or self.place, not self.scheme.tamed, len(self.paths)
        )

    def plain(self) -> "Settings":
        """The same run to its end, keeping only its start and end and watching nothing."""
        return replace(self, save_every=self.steps, save_steps=None, stop=None, on_failure="raise")

    def with_end(self) -> "Settings":
        """With the last step among the saved ones, since it tells which paths have ended."""
        listed = self.save_steps and tuple(sorted({*self.save_steps, self.steps}))
        return replace(self, save_steps=listed)

    @property
    def t_start(self) -> float:
        return 0.0 if self.start is None else self.start.time

    @property
    def span(self) -> float:
        return self.problem.t_final - self.t_start

    @property
    def h(self) -> float:
        return self.span / self.steps

    @property
    def clock(self) -> tuple[float, float]:
        return self.t_start, self.h

    def time_at(self, step: int) -> float:
        """As the step is given it."""
        return step * self.h + self.t_start

    @functools.cached_property
    def watched(self) -> bool:
        ended = self.start is not None and bool(self.start.stop_times.isfinite().any())
        return self.stop is not None or self.on_failure == "mask" or ended

    @property
    def state_size(self) -> int:
        """Numbers per path in what the time loop takes and gives."""
        return self.size + stopping.COLUMNS * self.watched

    @property
    def size(self) -> int:
        return self.problem.fields * math.prod(self.modes)

    @property
    def noise_size(self) -> int:
        return self.problem.noise_fields * math.prod(self.noise_modes)

    @property
    def coefficient_shape(self) -> Shape:
        return (self.problem.fields, *self.modes) if self.problem.fields > 1 else self.modes

    @property
    def saves(self) -> int:
        return len(self.save_steps) if self.save_steps else -(-self.steps // self.save_every) + 1

    def saved_steps(self, after: int = -1, until: int | None = None) -> list[int]:
        """Those past `after`, up to and with `until`."""
        until, every = self.steps if until is None else until, self.save_every
        if (listed := self.save_steps) is not None:
            return list(listed[bisect_right(listed, after) : bisect_right(listed, until)])
        regular = range(after - after % every + every, min(until + 1, self.steps), every)
        return [*regular, *[self.steps] * (after < self.steps <= until)]

    def frame_of(self, step: int) -> int | None:
        """The position of a step among the saved ones, if it is saved."""
        if not self.saved_steps(step - 1, step):
            return None
        return (
            bisect_right(self.save_steps, step) - 1
            if self.save_steps
            else -(-step // self.save_every)
        )

    def saved_times(self) -> list[float]:
        shares = np.array(self.saved_steps()) / self.steps
        return times_between(self.t_start, self.problem.t_final, shares).tolist()

    @property
    def evaluations(self) -> Evaluations:
        """Per path, over all steps."""
        per_step = step_evaluations(self.problem, self.scheme, self.size, self.noise_size)
        further = further_normals(self.scheme.needs_integrals, self.noise_size, self.h)
        per_step = per_step._replace(normals=per_step.normals + further)
        return Evaluations(*(self.steps * count for count in per_step))

    @functools.cached_property
    def address(self) -> Address:
        problem = self.problem
        where = (self.seed, problem.noise_fields, self.noise_modes, self.steps, problem.t_final)
        return Address(*where) if self.start is None else Continuation(*where, t_start=self.t_start)

    def path_numbers(self, rows: Rows) -> Rows:
        return numbers_at(self.numbers or self.paths, rows)


def step_evaluations(problem: SPDE, scheme: Stepper, n: Any, k: Any) -> Evaluations:
    """The cost of one step. `n` and `k` may be symbols."""
    pointwise = problem.diffusion.pointwise
    counts = scheme.evaluations(n, k, pointwise)
    if not problem.listed_parts("drift"):
        counts = counts._replace(drift=0)
    if problem.calculus == "stratonovich":
        extra = scheme.stratonovich_terms * (n if pointwise else n * k)
        counts = counts._replace(
            diffusion=counts.diffusion + extra, derivative=counts.derivative + extra
        )
    return counts
