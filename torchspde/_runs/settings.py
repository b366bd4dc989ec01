"""The checked settings of one run: what is solved, whichever engine solves it."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from .._bases.space import Space
from .._core import validate
from .._core.errors import InputError, warn
from .._core.module import Placement
from .._core.per_path import UNSLICEABLE, PathAxis
from .._core.stored import stored_as
from .._core.types import Auto, GridPoints, Quadrature, Shape, Size
from .._noise.address import MOST_STEPS, Address, Continuation, numbers_at
from .._noise.coloured import Coloured
from .._noise.integrals import extra_normals
from .._noise.past import NoisePast
from .._operators import path_values
from .._operators.discretization import Discretization, resolved_modes
from .._operators.energy_balance import EnergyBalance
from .._operators.initial import Initial, Rows, Start, as_initial
from .._operators.lattice_equation import LatticeEquation
from .._operators.noise_memory import NoiseMemory, memory_of
from .._operators.path_values import PathTensor, Positions
from .._operators.replaced import with_current_parameters
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._schemes.base import Stepper
from .._schemes.cost import Evaluations
from .._schemes.sunset import sunset_constant
from . import branching, clock, options, stopping
from .given_grid import GivenGrid, check_grid
from .locality import valid_scheme
from .noise_powers import noise_power
from .origin import Origin
from .rows import as_range, cycled_rows
from .scheme_choice import scheme_or_default
from .step_cost import step_evaluations
from .step_times import StepTimes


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
class Settings(StepTimes):
    """What one run solves, and what it keeps.

    Where the problem has values for each path, row i of those belongs to the i-th of `paths`. So
    change the paths with `subset` or `with_paths`, which take the values along.
    """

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
    stop: stopping.StopCondition | None = None
    on_failure: Literal["raise", "mask"] = "raise"
    # The paths' numbers, where they are no range. `paths` then only counts them.
    numbers: tuple[int, ...] | None = None
    # The finest step count of the runs that share this one's noise, if it is not its own.
    noise_steps: int | None = None
    # What replaces the problem's initial value.
    initial: Initial | None = None
    # True if a Python function holds values for each path, which cannot be taken apart. Else it
    # is None, which a stored key leaves out.
    hidden_rows: Literal[True] | None = None
    grid: GivenGrid | None = None
    # True if its random media are no longer drawn anew, and count as any per-path values do.
    keeps_media: Literal[True] | None = None

    def __post_init__(self) -> None:
        # However a run is made from another, its random media are those of its seed and its paths.
        if not self.has_media:
            return
        given = (self.problem, self.stop)
        problem, stop = path_values.with_media(given, self.problem, self.seed, self.path_ids)
        if problem is not self.problem:
            path_values.renew(problem)
            object.__setattr__(self, "problem", problem)
            object.__setattr__(self, "stop", stop)

    @classmethod
    def check(
        cls,
        problem: SPDE,
        scheme: Stepper | None,
        *,
        modes: Size,
        noise_modes: Size | None = None,
        steps: int | None = None,
        dt: float | None = None,
        paths: int | range | None = None,
        default_paths: int = 1,
        seed: int | str | None = None,
        initial: object = None,
        start: object = None,
        quadrature: object = "galerkin",
        grid: object = None,
        save_every: int | None = None,
        save_at: object = None,
        stop: object = None,
        on_failure: object = "raise",
        dtype: object = None,
        device: object = None,
        compile: object = "auto",
        noise_steps: int | None = None,
    ) -> "Settings":
        """The settings for a user's options, which mean what they do in `solve`."""
        scheme = scheme_or_default(scheme, problem)
        problem = with_current_parameters(problem)
        modes = options.check_modes(modes, problem)
        quadrature = options.check_quadrature(quadrature, grid, problem)
        # A named scheme keeps K = N, on which stored runs rest. Collocation would alias more.
        if noise_modes is None and scheme._is_default and quadrature == "galerkin":
            noise_modes = options.modes_for_conserved_noise(modes, problem)
        noise_modes = options.check_noise_modes(noise_modes, modes, problem)
        resolved = resolved_modes(problem, modes, noise_modes)
        if isinstance(start, Solution):
            # The walls' data, which the start is relative to, may read each path's medium.
            own_seed = options.check_seed(seed, start)
            problem = path_values.with_media(problem, problem, own_seed, start._path_numbers)
        origin = options.check_start(start, initial, problem, paths)
        t_start = 0.0 if origin is None else origin.time
        steps = clock.step_count(steps, dt, problem.t_final - t_start)
        paths = options.check_paths(paths, origin, default_paths)
        save_every = options.check_save_every(save_every, save_at, steps)
        save_steps = None
        if save_at is not None:
            save_steps = clock.steps_at("save_at", save_at, t_start, problem.t_final, steps)
        run = cls(
            problem=problem,
            scheme=scheme,
            modes=modes,
            noise_modes=noise_modes,
            steps=steps,
            paths=paths,
            seed=options.check_seed(seed, start),
            quadrature=quadrature,
            grid=check_grid(grid, problem.domain, modes, resolved, quadrature),
            save_every=save_every,
            place=options.check_placement(dtype, device, problem),
            compile=validate.auto("compile", compile),
            save_steps=save_steps,
            start=origin,
            stop=stopping.check_stop(stop, problem),
            on_failure=validate.choice("on_failure", on_failure, ("raise", "mask")),
            noise_steps=clock.check_noise_steps(noise_steps, steps),
            initial=None if initial is None else as_initial(initial),
        )
        if origin is not None and run.address.roots > MOST_STEPS:
            raise InputError(
                f"dt={run.h:g} is too small to go on with: t_final/dt is at most 2**32."
            )
        path_values.require_rows(run.problem, run._initial_value, len(paths))
        if isinstance(start, Solution) and run.has_media:
            _warn_of_other_media(run, start)
        run = run._with_stops_reviewed()
        valid = valid_scheme(problem, scheme, len(paths))
        return run if valid is scheme else replace(run, scheme=valid)

    def _with_stops_reviewed(self) -> "Settings":
        """The run in which a path that had stopped goes on, unless `stop` holds for it too."""
        origin = self.start
        if origin is None or self.stop is None or not origin.stop_times.isfinite().any():
            return self
        modes = tuple(origin.coefficients.shape[-len(self.modes) :])
        noise_modes = modes if self.noise_modes == self.modes else self.noise_modes
        space = replace(self, modes=modes, noise_modes=noise_modes).discretization().space
        return replace(self, start=branching.under_condition(origin, self.stop, space, self.paths))

    def discretization(self, place: Placement | None = None) -> Discretization:
        """The equation at this run's sizes. With `step_has_rows` it is for just these paths."""
        paths = len(self.paths) if self.step_has_rows else 1
        if self.problem.bounds is not None:
            sizes = (self.modes, self.noise_modes)
            return LatticeEquation(self.problem, *sizes, place or self.place, paths)
        bind = functools.partial(
            Discretization,
            self.problem,
            self.modes,
            self.noise_modes,
            self.quadrature,
            paths=paths,
            noise_power=noise_power(self.scheme),
            points=self.grid_points,
        )
        in_full_precision = functools.partial(bind, self.place.setup)
        equation = bind(
            place or self.place,
            allow_grid=self.scheme._gains_from_grid and not self.scheme.tamed,
            sunset_of=functools.partial(sunset_constant, in_full_precision, self.scheme, self.h),
        )
        if self.problem._has_pathwise_products:
            equation.has_pathwise_rotation = EnergyBalance(self.problem).noise_keeps_norm()
        return equation

    @property
    def grid_points(self) -> GridPoints:
        """The quadrature's points on each axis. It is empty unless the user chose them."""
        return () if self.grid is None else self.grid.points_for(self.modes)

    def starting_states(self, space: Space) -> Start:
        """The function from positions among the paths to their first coefficients."""
        if self.start is not None:
            return self.start.starting_states(self.path_ids, self.modes, self.on_failure == "mask")
        if self.has_rows and space.paths.count != len(self.paths):
            space = copy.copy(space)
            space.paths = PathAxis(len(self.paths))
        initial = self.initial or self.problem.initial
        return initial.bound_to(space, self.seed, self.path_ids)

    @property
    def _initial_value(self) -> Initial | None:
        """The one that is used, which is none in a run that goes on from another."""
        return None if self.start is not None else self.initial or self.problem.initial

    @functools.cached_property
    def _term_tensors(self) -> list[PathTensor]:
        return path_values.in_terms(self.problem)

    @functools.cached_property
    def _path_tensors(self) -> list[PathTensor]:
        return [*self._term_tensors, *path_values.in_initial(self._initial_value, self.problem)]

    @property
    def has_rows(self) -> bool:
        """Whether anything has a value for each path, be it only the initial value."""
        return self.step_has_rows or bool(self._path_tensors)

    @property
    def step_has_rows(self) -> bool:
        """Whether a step may read per-path values, and so takes just these paths, in order."""
        return bool(self.hidden_rows or self._term_tensors) or self.has_media

    @functools.cached_property
    def has_media(self) -> bool:
        """Whether the equation itself is drawn from the seed, for each path."""
        return not self.keeps_media and bool(path_values.media_of(self.problem))

    def extreme_rows(self) -> list[int]:
        """The positions of a few paths that have the least and the largest per-path values."""
        return path_values.extreme_rows(self._path_tensors)

    def subset(self, positions: slice | Positions) -> "Settings":
        """The run of the paths at these positions, each with its own noise and values."""
        if isinstance(positions, slice):
            positions = range(len(self.paths))[positions]
        if isinstance(positions, range) and self.numbers is None and positions.step > 0:
            paths = self.paths[positions.start : positions.stop : positions.step]
            return self._on_paths(paths, None, positions)
        numbers = self.path_numbers(np.asarray(positions))
        evenly_rising = as_range(numbers)
        if evenly_rising is None:
            return self._on_paths(range(len(numbers)), tuple(numbers.tolist()), positions)
        return self._on_paths(evenly_rising, None, positions)

    def with_paths(self, paths: range, rows: Positions | None = None) -> "Settings":
        """The run of other paths, which take these `rows` of the per-path values.

        By default a path of this run keeps its row, and further paths go round the rows again.
        """
        if rows is None:
            rows = cycled_rows(paths, self.paths) if self.has_rows else ()
        return self._on_paths(paths, None, rows)

    def with_seed(self, seed: int) -> "Settings":
        """The same run with other noise, which need not look for its per-path values again."""
        other = replace(self, seed=seed)
        if other.problem is self.problem:
            vars(other).update(_term_tensors=self._term_tensors, _path_tensors=self._path_tensors)
        return other

    def with_kept_media(self) -> "Settings":
        """The same run, from which others take rows of its media in place of drawing their own."""
        return replace(self, keeps_media=True) if self.has_media else self

    def as_one_batch(self) -> "Settings":
        """The run for an equation whose Python functions hold values for each path."""
        return replace(self, hidden_rows=True)

    def _on_paths(
        self, paths: range, numbers: tuple[int, ...] | None, rows: Positions
    ) -> "Settings":
        if not self.has_rows or np.array_equal(rows, np.arange(len(self.paths))):
            return replace(self, paths=paths, numbers=numbers)
        if self.hidden_rows:
            raise InputError(UNSLICEABLE)
        holders = (self.problem, self.stop, self.initial)
        problem, stop, initial = path_values.with_rows(holders, self._path_tensors, rows)
        if problem is not self.problem:
            path_values.renew(problem)
        return replace(
            self, problem=problem, stop=stop, initial=initial, paths=paths, numbers=numbers
        )

    @property
    def path_ids(self) -> Sequence[int]:
        """The number of each path, which names its noise."""
        return self.numbers or self.paths

    def path_numbers(self, rows: Rows) -> Rows:
        """The numbers of the paths at these positions."""
        return numbers_at(self.path_ids, rows)

    def plain(self) -> "Settings":
        """The same run to its end, keeping only its start and end and watching nothing."""
        return replace(self, save_every=self.steps, save_steps=None, stop=None, on_failure="raise")

    def with_end(self) -> "Settings":
        """The run that saves its last step too, since that tells which paths have ended."""
        if self.save_steps is None:
            return self
        return replace(self, save_steps=tuple(sorted({*self.save_steps, self.steps})))

    @functools.cached_property
    def watched(self) -> bool:
        """Whether a path can end early, or did so in the run that this one goes on from."""
        ended = self.start is not None and bool(self.start.stop_times.isfinite().any())
        return self.stop is not None or self.on_failure == "mask" or ended

    @property
    def size(self) -> int:
        """The number of coefficients of one path."""
        return self.problem.fields * math.prod(self.modes)

    @functools.cached_property
    def memory_size(self) -> int:
        """The numbers that one path's coloured noise carries from step to step."""
        return self.noise_size if self.problem._memory is Coloured else 0

    @property
    def state_size(self) -> int:
        """The numbers of one path in what the time loop takes and gives.

        They are its coefficients, the memory of its noise, and the columns of a watched run.
        """
        return self.size + self.memory_size + (stopping.COLUMNS if self.watched else 0)

    def noise_memory(self) -> NoiseMemory | None:
        """The law in time of the noise, unless it is white."""
        return memory_of(self.problem, self.place, len(self.paths) if self.step_has_rows else 1)

    def past_of(self, rows: Rows) -> NoisePast | None:
        """What the noise of these paths remembers at the start, if it fits the problem's."""
        past = None if self.start is None else self.start.past
        if self.start is None or past is None or past.values.shape[1] != self.problem.noise_fields:
            return None
        return past.of_rows(self.start.rows_for(self.path_ids)[rows])

    @functools.cached_property
    def noise_size(self) -> int:
        """The number of Brownian motions of one path."""
        return self.problem.noise_fields * math.prod(self.noise_modes)

    @property
    def coefficient_shape(self) -> Shape:
        """The shape of one path's coefficients in a `Solution`."""
        return (self.problem.fields, *self.modes) if self.problem.fields > 1 else self.modes

    @property
    def evaluations(self) -> Evaluations:
        """The cost of one path over all steps."""
        per_step = step_evaluations(self.problem, self.scheme, self.size, self.noise_size)
        for_integrals = extra_normals(self.scheme.needs_integrals, self.noise_size, self.h)
        per_step = per_step._replace(normals=per_step.normals + for_integrals)
        return Evaluations(*(self.steps * count for count in per_step))

    @functools.cached_property
    def address(self) -> Address:
        """All that the run's increments depend on, but for the path."""
        problem = self.problem
        where = (self.seed, problem.noise_fields, self.noise_modes, self.steps, problem.t_final)
        return Address(*where) if self.start is None else Continuation(*where, t_start=self.t_start)


def _warn_of_other_media(run: Settings, start: Solution) -> None:
    """Warn if a path goes on in another random medium than the one that it has been in."""
    is_reseeded = run.seed != options.check_seed(None, start)
    if is_reseeded or not set(run.paths) <= set(start._path_numbers):
        warn(
            "A random parameter depends on the seed and the path's number, so with another seed or "
            "with new paths, start= goes on in other media than those that it came from. Keep the "
            "seed and the paths, or give the one medium as a table."
        )
