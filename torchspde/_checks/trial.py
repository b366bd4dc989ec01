"""The context that all checks share: a run's equation, and states and times to try it on."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.space import Space
from .._core.errors import InputError
from .._core.module import Placement
from .._core.types import Coeffs, Scalar, Shape, Vector
from .._operators.diffusion import BoundDiffusion
from .._operators.discretization import Discretization
from .._operators.drift import AffineDrift
from .._operators.facts import Facts, facts_of
from .._operators.initial import Rows
from .._operators.state import State
from .._runs import footprint
from .._runs.bound_run import BoundRun
from .._runs.settings import Settings
from .._schemes.base import Stepper, trial_arguments
from . import scales
from .tolerance import finite_part

# Several values, such as states, for each of the trial's paths.
Samples = Annotated[Tensor, "samples paths n"]
ByPath = Annotated[Tensor, "paths"]
# The warnings that each list of checks has given, once it has run without a refusal.
Verdicts = dict[Hashable, list[str]]

# Numbers in all the tried paths, and in all the samples of one check.
_PATH_NUMBERS = 2**14
_SAMPLE_NUMBERS = 2**18
# A longer run affords one more sample for so many steps of a path, which may be fused ones.
_STEPS_PER_SAMPLE = 2048
# Numbers in one path. A run is large past the first, and past the second a batch may not fit.
LARGE = 2**13
_HUGE = 2**18
_FEW_MODES = 6
# Making a generator costs more than drawing so many.
_KEPT_NORMALS = 2048


def _rows_to_try(run: Settings) -> Rows:
    """All paths with values of their own if that is cheap. Else the extreme ones, and a spread."""
    if not run.has_rows:
        return np.arange(1)
    count = len(run.paths)
    affordable = _PATH_NUMBERS // footprint.width(run)
    if run.hidden_rows or count <= affordable:
        return np.arange(count)
    spread = np.linspace(0, count - 1, affordable, dtype=int)
    return np.union1d(spread, run.extreme_rows())


@functools.lru_cache(maxsize=8)
def _first_normals(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(_KEPT_NORMALS)


def _normals(count: int, seed: int) -> np.ndarray:
    # From NumPy, since PyTorch draws nothing under `torch.func.jacfwd`.
    if count <= _KEPT_NORMALS:
        return _first_normals(seed)[:count].copy()
    return np.random.default_rng(seed).standard_normal(count)


def few_modes(modes: Shape) -> Shape:
    """A size at which a function of single points shows all that it would at `modes`."""
    return tuple(min(n, _FEW_MODES) for n in modes)


class Trial:
    """A run's equation on a few paths, with trial states and times in the problem's own scales.

    There is one path, unless the run has values for each. A check measures all of the trial's
    `paths` at once and judges the worst. Nothing is computed until a check asks for it, and then
    only once.
    """

    def __init__(
        self,
        bound: BoundRun,
        rows: Rows | None = None,
        original: "Trial | None" = None,
        verdicts: Verdicts | None = None,
    ) -> None:
        """`rows` are the paths to start from. An `original` gives its start and scales instead.

        Checks that are among the `verdicts` are not run again, and the others join them.
        """
        self.verdicts = {} if verdicts is None else verdicts
        self.bound = bound
        self.run = bound.run
        if self.run.step_has_rows:
            rows = np.arange(len(self.run.paths))
        self.rows = np.arange(1) if rows is None else rows
        self.paths = len(self.rows)
        self._original = original
        self._resized: dict[tuple[Shape, Shape], BoundRun] = {}

    @classmethod
    def of(cls, run: Settings, known: "Trial | None" = None) -> "Trial":
        """The trial of a whole run. It shares what it can with one that is `known`."""
        rows = _rows_to_try(run)
        verdicts = None if known is None else known.verdicts
        if run.step_has_rows and len(rows) < len(run.paths):
            return cls(BoundRun(run.subset(rows)), verdicts=verdicts)
        if known is None or known.run is not run:
            return cls(BoundRun(run), rows, verdicts=verdicts)
        if np.array_equal(known.rows, rows):
            return known
        return cls(known.bound, rows, verdicts=verdicts)

    def resized(self, modes: Shape, noise_modes: Shape) -> "Trial":
        """The same trial with other numbers of modes."""
        if (modes, noise_modes) not in self._resized:
            run = dataclasses.replace(self.run, modes=modes, noise_modes=noise_modes)
            self._resized[modes, noise_modes] = BoundRun(run)
        return self._on(self._resized[modes, noise_modes])

    def in_float64(self, galerkin: bool = False) -> "Trial":
        """The same trial in full precision, and if asked with the Galerkin quadrature."""
        quadrature = "galerkin" if galerkin else self.run.quadrature
        run = dataclasses.replace(self.run, place=self.place.setup, quadrature=quadrature)
        return self._on(BoundRun(run))

    def _on(self, bound: BoundRun) -> "Trial":
        return Trial(bound, self.rows, original=self._original or self)

    # The equation.

    @property
    def equation(self) -> Discretization:
        return self.bound.equation

    @property
    def space(self) -> Space:
        return self.bound.space

    @property
    def place(self) -> Placement:
        return self.run.place

    @property
    def has_numbers(self) -> bool:
        """False on the meta device, where tensors have only shapes."""
        return self.place.device.type != "meta"

    @property
    def is_large(self) -> bool:
        """Whether several paths at once would cost enough to be felt."""
        return footprint.width(self.run) > LARGE

    @property
    def is_huge(self) -> bool:
        """Whether several paths at once could exhaust the memory."""
        return footprint.width(self.run) > _HUGE

    @property
    def _drift_facts(self) -> list[Facts | None]:
        parts = self.run.problem.listed_parts("drift")
        varying = [part for part in parts if not isinstance(part, AffineDrift)]
        return [facts_of(getattr(part, "function", None)) for part in varying]

    @property
    def has_python_drift(self) -> bool:
        """Whether the drift calls a user's function, of which nothing is known without a trial."""
        return None in self._drift_facts

    @property
    def drift_reads_solution(self) -> bool:
        """Whether the drift may depend on the solution."""
        if any(isinstance(part, AffineDrift) for part in self.run.problem.listed_parts("drift")):
            return True
        return any(facts is None or facts.reads_fields for facts in self._drift_facts)

    @property
    def has_linear_drift(self) -> bool:
        """Whether the drift is known to be of degree 1 at most in the solution."""
        return all(facts is not None and facts.degree in (0, 1) for facts in self._drift_facts)

    @property
    def has_constant_drift(self) -> bool:
        """Whether the drift is known not to read the time."""
        return all(facts is not None and not facts.reads_t for facts in self._drift_facts)

    @property
    def has_constant_diffusion(self) -> bool:
        """Whether the diffusion is known not to read the time."""
        if self.run.problem.diffusion.constant_in_time:
            return True
        calls = [function.call for function in self.equation.B.grid_functions]
        return bool(calls) and not any(call.may_read("t") for call in calls)

    @property
    def has_python_diffusion(self) -> bool:
        """Whether the diffusion calls a user's function."""
        return bool(self.run.problem.diffusion.python_functions)

    @property
    def drives_modes_alone(self) -> bool:
        """Whether each mode gets a noise of its own, with a constant amplitude."""
        return self.equation.B.mode_amplitudes is not None and self.equation.noise.mixing is None

    # Times and states.

    @functools.cached_property
    def t_first(self) -> Scalar:
        return self.place(self.run.t_start)

    @functools.cached_property
    def t(self) -> Scalar:
        """A time past the middle of the run. At t = 0, a term such as t·mean(u) would hide."""
        return self.place(self.run.t_start + 0.6 * self.run.span)

    @functools.cached_property
    def t_last(self) -> Scalar:
        """The time at which the last step starts."""
        return self.place(self.run.time_at(self.run.steps - 1))

    @property
    def diffusion_times(self) -> list[Scalar]:
        """The times at which to try the diffusion."""
        if self.has_constant_diffusion:
            return [self.t_first]
        return [self.t_first, self.t]

    @functools.cached_property
    def coefficients(self) -> Coeffs:
        """The paths' first coefficients, cut off from their gradients."""
        if self._original is not None:
            whole = self._original.coefficients.unflatten(-1, (-1, *self._original.run.modes))
            return self.place(series.resize(whole, self.run.modes).flatten(1))
        is_first_path = self.paths == 1 and self.rows[0] == 0
        start = self.bound.first_start if is_first_path else self.bound.start(self.rows)
        return finite_part(start.detach())

    @functools.cached_property
    def start(self) -> Vector:
        """The paths' first states."""
        return self.space.encode(self.coefficients)

    def _kick_at(self, y: Vector) -> Vector:
        return self.kicks(self.t, y, self.normals(1, self.run.noise_size))[0]

    @functools.cached_property
    def kick(self) -> Vector:
        """B on unit normals, at the start and at the time `t`."""
        return self._kick_at(self.start)

    @functools.cached_property
    def drift(self) -> Vector:
        """F at the start and at the time `t`."""
        return self.equation.F(State(self.t, self.start))

    @functools.cached_property
    def size(self) -> scales.ByField:
        """The norm that each field has at the start, or that walls, drift or noise soon give it."""
        if self._original is not None:
            return self.place(self._original.size)

        def terms_at(y: Vector) -> tuple[Vector, Vector]:
            if y is self.start:
                return self.drift, self.kick
            return self.equation.F(State(self.t, y)), self._kick_at(y)

        return scales.field_sizes(self.bound, self.start, self.t, terms_at)

    def sized(self, pattern: Coeffs) -> Vector:
        """States from coefficients of about 1, in which each field has its own `size`."""
        return scales.with_sizes(pattern, self.size, self.space)

    @functools.cached_property
    def offset(self) -> Vector:
        """A smooth change of the state, of the solution's size and mostly in the first mode."""
        return self.sized(scales.smooth_pattern(self.space))

    def magnitude(self, values: Vector) -> Vector:
        """The largest of each field's values, in the place of each of them."""
        by_field = values.unflatten(-1, (self.space.fields, -1))
        return by_field.abs().amax(-1, keepdim=True).expand_as(by_field).flatten(-2)

    def argument_scale(self, B: BoundDiffusion) -> Vector:
        """The size of each number that B is given, be those grid values or coefficients."""
        moved = B.argument(State(self.t, self.offset))
        unmoved = B.argument(State(self.t, torch.zeros_like(self.offset)))
        return self.magnitude(moved - unmoved)

    def normals(self, samples: int, count: int, seed: int = 0) -> Samples:
        """Standard normals, which are the same for all paths and in every run."""
        draws = _normals(samples * count, seed).reshape(samples, 1, count)
        return self.place(draws).expand(-1, self.paths, -1)

    def affordable(self, samples: int) -> int:
        """How many of these samples, at a few steps each, cost little beside the run."""
        numbers = footprint.width(self.run)
        if self.run.hidden_rows:
            numbers *= self.paths
        steps = self.run.steps * len(self.run.paths)
        most = max(2, _SAMPLE_NUMBERS // numbers, steps // _STEPS_PER_SAMPLE)
        return min(samples, most)

    # Evaluations.

    def each(self, function: Callable[..., Tensor], *arguments: Tensor) -> Samples:
        """A function of a batch of paths, on each sample. The arguments' first axes broadcast."""
        samples = max(len(argument) if argument.dim() == 3 else 1 for argument in arguments)
        stacks = [argument.expand(samples, self.paths, -1) for argument in arguments]
        # Samples pass as further paths, unless the equation takes only its own.
        at_once = max(1, _SAMPLE_NUMBERS // (footprint.width(self.run) * self.paths))
        if self.run.step_has_rows:
            at_once = 1
        results = []
        for parts in zip(*[stack.split(at_once) for stack in stacks], strict=True):
            results.append(function(*[part.flatten(0, 1).contiguous() for part in parts]))
        return torch.cat(results).unflatten(0, (samples, self.paths))

    def kicks(self, t: Scalar, y: Vector, increments: Samples) -> Samples:
        """P_N B(t, y) ΔW for each sample of increments."""
        B = self.equation.B
        return self.each(lambda y, dW: B.kick(State(t, y), B.noise(dW)), y, increments)

    def step(
        self, t: Scalar, y: Vector, increments: Vector | None = None, scheme: Stepper | None = None
    ) -> Vector:
        """One step of a batch of states, by default with a little noise and the run's scheme."""
        scheme = scheme or self.bound.scheme
        if increments is None:
            increments = y.new_full((len(y), self.run.noise_size), self.run.h**0.5 / 8)
        result = scheme.step(State(t, y), *trial_arguments(scheme, increments))
        if not isinstance(result, Tensor) or result.shape != y.shape:
            got = f"shape {tuple(result.shape)}" if hasattr(result, "shape") else repr(result)
            raise InputError(
                f"{self.run.scheme!r}.step returned {got}: return the next state, of shape "
                f"{tuple(y.shape)}."
            )
        return result

    def with_drift(self, drift: Callable[[State], Vector]) -> Stepper:
        """The run's bound scheme with another drift."""
        scheme = copy.copy(self.bound.plain_scheme)
        scheme._drift = drift
        return scheme

    @functools.cached_property
    def without_drift(self) -> Stepper:
        return self.with_drift(lambda state: torch.zeros_like(state.y))

    def batch(self) -> Vector:
        """First states for a batch of paths, on which a function shows a wrong shape."""
        if self.run.step_has_rows:
            return self.start.clone()
        # A batch as long as another axis, or as the run, would let a wrong shape broadcast.
        run = self.run
        lengths = {len(run.paths), run.problem.fields, *self.space.points}
        lengths |= {*run.modes, run.size, run.noise_size}
        count = 4
        while count in lengths:
            count += 1
        return self.start[:1].repeat(count, 1)

    def cheap_batch(self) -> Vector:
        """The same, but with a single path where the run is large."""
        if self.is_large and not self.run.step_has_rows:
            return self.start[:1].clone()
        return self.batch()
