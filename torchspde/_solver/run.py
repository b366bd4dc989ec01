"""An ensemble with a clock, which a user advances, reads and changes in turn."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._core import validate
from .._core.errors import InputError, NonFiniteError, warn
from .._core.isolation import isolated
from .._core.phrases import counted
from .._core.types import Auto, JsonDict, Size
from .._noise.fractional import Fractional
from .._operators.path_values import media_of
from .._operators.spde import SPDE
from .._results import solution_file
from .._results.solution import Solution
from .._runs.origin import last_time
from .._runs.settings import Settings
from .._runs.timeline import Timeline, ending_at
from .._schemes.base import Stepper, check_scheme
from .._storage.files import read_arrays, reading, save_arrays
from . import run_file
from .run_bounds import LatticeState
from .run_setup import RunDefinition, RunSetup, plain_options
from .run_state import PathCoefficients, RunState, checked_rows
from .run_values import coefficients_with, warn_of_missed_values
from .run_walls import meeting_walls
from .solve import check_increments, given_increments, solve

_OPTIONS = tuple(inspect.signature(solve).parameters)


def _require_inside_bounds(state: RunState) -> None:
    bounds = state.reached._bounds
    if bounds is not None and state.is_edited:
        LatticeState(state.solution(), bounds).require_inside()


class Run:
    """Paths with a clock, whose state can be read, set and resampled between advances.

    Up to the problem's `t_final` its noise is that of `ts.solve` with the same seed and step. It
    can go on past that, with the fresh noise that `start=` draws. The noise never depends on where
    it pauses. Each advance sees the problem as it is then, so changing one of its tensors steers
    the run. Gradients pass through advancing, setting and resampling.

    Args:
        problem: the equation.
        scheme: how to take a step. The default suits the equation.
        modes: the number of modes of the solution. On a box it counts per axis.
        dt: the size of a step. It need not divide `t_final`.
        steps: the number of equal steps to `problem.t_final`, in place of `dt`.
        save_every: each advance also returns every so-manyth step, counted from the run's start.
        save_at: each advance returns those of these times that it covers, and its end.
        increments: standard Brownian increments in place of the seed's. The run ends with them.
        recompute: as in `ts.solve`.
        **options: any other options of `ts.solve`, such as `paths`, `seed`, `start` or `stop`.
    """

    # With these, assigning to a misspelt name or to a method is an error.
    __slots__ = ("__weakref__", "_setup", "_state")

    @isolated
    def __init__(
        self,
        problem: SPDE,
        scheme: Stepper | None = None,
        *,
        modes: Size,
        dt: float | None = None,
        steps: int | None = None,
        save_every: int | None = None,
        save_at: Sequence[float] | np.ndarray | Tensor | None = None,
        increments: Annotated[Tensor, "paths steps [fields] *noise_modes"] | None = None,
        recompute: Auto = "auto",
        **options: object,
    ) -> None:
        if not (isinstance(problem, SPDE) and isinstance(scheme, Stepper | None)):
            check_scheme(scheme, problem)
        if save_every is not None and save_at is not None:
            raise InputError("Give either save_at or save_every, not both.")
        for name in options:
            validate.choice("option", name, _OPTIONS)
        chosen: dict[str, Any] = dict(options)
        increments = given_increments(increments, problem, chosen)
        start = options.get("start")
        t_start = last_time(start) if isinstance(start, Solution) else 0.0
        given_steps = None if increments is None or increments.dim() < 2 else increments.shape[1]
        timeline = Timeline.of(t_start, problem.t_final, steps, dt, given_steps)
        first = ending_at(problem, timeline.t_final)
        run = Settings.check(first, scheme, modes=modes, steps=timeline.steps, **chosen)
        if increments is not None:
            check_increments(increments, run)
        definition = RunDefinition(
            problem=problem,
            scheme=scheme,
            stop=options.get("stop"),
            options=plain_options(run),
            paths=run.paths,
            timeline=timeline,
            is_continued=start is not None,
            save_every=None if save_every is None else validate.count("save_every", save_every),
            save_steps=None if save_at is None else timeline.steps_at("save_at", save_at),
            recompute=validate.auto("recompute", recompute),
            increments=increments,
        )
        self._setup = RunSetup(definition)
        self._state = self._setup.first_state(run)
        self._require_valid(self._state, "The initial value")

    @property
    def problem(self) -> SPDE:
        """The equation: the very object that was given, or a copy's own."""
        return self._setup.definition.problem

    @property
    def t(self) -> float:
        """The present time."""
        return self._state.t

    @property
    def solution(self) -> Solution:
        """The present state, as a `Solution` with one time."""
        _require_inside_bounds(self._state)
        return self._state.solution()

    @isolated
    def advance(self, t: float | Tensor) -> Solution:
        """Go on to the time `t`. If that fails or is interrupted, the run stays as it was.

        Args:
            t: the time to reach, and not a duration. It must fall on a step.

        Returns:
            The solution from the present time to `t`, with any saved times between them.
        """
        state = self._state
        last = self._setup.definition.timeline.step_at(t, state.step)
        _require_inside_bounds(state)
        if last == state.step:
            return self.solution
        try:
            solution, self._state = self._setup.advanced(state, last)
        except NonFiniteError:
            # An edit in place may be the cause.
            self._require_valid(state)
            raise
        return solution

    @property
    def coefficients(self) -> PathCoefficients:
        """The present coefficients, shaped `(paths, [fields,] *modes)`, as a `Solution` has them.

        Assign to it, or change it in place. At the next advance, a stopped path goes on if `stop`
        no longer holds for it, and so does a failed path that has been given finite numbers. A
        state outside the problem's `bounds` is refused.
        """
        return self._state.coefficients

    @coefficients.setter
    def coefficients(self, coefficients: ArrayLike | Tensor) -> None:
        state = self._state.with_coefficients(coefficients)
        self._require_valid(state)
        self._state = state

    def _require_valid(self, state: RunState, label: str = "The state") -> None:
        """Refuse a state from which the run cannot go on."""
        _require_inside_bounds(state)
        if state.coefficients.is_meta or self._setup.definition.options["on_failure"] == "mask":
            return
        count = int(state.non_finite.sum())
        if count:
            raise InputError(
                f"{label} has NaN or infinity in {counted(count, 'path')}. Give finite numbers, "
                "or make the run with on_failure='mask'."
            )

    def values(self, *x: ArrayLike | Tensor) -> Annotated[Tensor, "paths [fields] *points"]:
        """The present values at some points, by default on `solution.grid`.

        Args:
            *x: a flat list of points for each axis, as in `Solution.values`.
        """
        return self.solution.values(*x)[:, 0]

    @isolated
    def set_values(self, values: ArrayLike | Tensor, *x: ArrayLike | Tensor) -> None:
        """Give the paths these values, by the change that is smallest in the L² norm.

        Where no sum of the modes has them all, the paths come as near as they can, in the sense
        of least squares. It warns if that misses a value at the points `x`. The walls keep their
        conditions.

        Args:
            values: shaped like those that `values(*x)` gives, or like one path's.
            *x: a flat list of points for each axis. The default is `solution.grid`.
        """
        old = self._state

        def with_values(state: RunState) -> RunState:
            return state.with_coefficients(coefficients_with(state, values, x))

        fitted = with_values(old)
        self._require_valid(fitted)
        changed = (fitted.coefficients != old.coefficients).flatten(1).any(1)
        self._state = meeting_walls(fitted, self.problem, changed, with_values)
        if x:
            warn_of_missed_values(old, self._state, values, x)

    def resample(self, indices: ArrayLike | Tensor) -> None:
        """Give path i the state of path `indices[i]`, with its stop time or its failure.

        The memory of a coloured noise is part of that state. Each path keeps its own Brownian
        motions and jumps, so copies part again. It also keeps its own row of any per-path values,
        and its own random medium.

        Args:
            indices: for each path, the position of the one that it copies.
        """
        rows = checked_rows(indices, len(self.coefficients))
        if self.problem._memory is Fractional:
            raise InputError(
                "A run whose noise has a hurst cannot be resampled, since each path's noise is "
                "drawn for all times at once, and depends on all of its own past. Noise with a "
                "correlation_time can."
            )
        if media_of(self.problem) and (rows != np.arange(len(rows))).any():
            warn(
                "A random parameter belongs to a path's number, so resampled states go on in other "
                "media than those that they came from. To resample the medium too, make it a field "
                "with no terms of its own, and give that a random initial value."
            )
        self._state = self._state.resampled(rows)

    def detach(self) -> None:
        """Cut the state off from its past, so that a backward pass stops at the present time."""
        self._state = self._state.detached()

    def save(self, path: str | Path) -> None:
        """Write the run to one file, from which `Run.load` goes on. `ts.load` gives its `solution`.

        Args:
            path: the file, usually ending in `.npz`. One that exists is replaced, once the new
                one is whole.
        """
        _require_inside_bounds(self._state)
        definition = self._setup.definition
        header, arrays = run_file.encoded(definition, self._state)
        header["run"]["key"] = run_file.key_of(definition)
        save_arrays(solution_file.checked_target(path), header, arrays, shared=True)

    @classmethod
    def load(
        cls,
        path: str | Path,
        problem: SPDE,
        scheme: Stepper | None = None,
        *,
        stop: Callable[..., Tensor] | str | None = None,
        device: torch.device | str | None = None,
    ) -> "Run":
        """The run that `save` wrote, which goes on with the same noise. The file runs no code.

        Args:
            path: the file.
            problem: the equation, as it was when the run was saved. Any other is refused.
            scheme: the run's, if it named one.
            stop: the run's, if that was a Python function.
            device: where to go on. The default is the problem's.
        """
        if not (isinstance(problem, SPDE) and isinstance(scheme, Stepper | None)):
            check_scheme(scheme, problem)
        with reading(path) as source:
            header, arrays = read_arrays(source)
            if "run" not in header:
                raise InputError(f"{source} was not written by Run.save. Try ts.load.")
            given = (problem, scheme, stop, device)
            definition, state = run_file.decoded(header, arrays, source, *given)
            run_file.require_key(definition, header["run"], source)
        return cls.__new__(cls)._holding(definition, state)

    def _holding(self, definition: RunDefinition, state: RunState) -> "Run":
        self._setup = RunSetup(definition)
        self._state = state
        return self

    def __copy__(self) -> "Run":
        other = type(self).__new__(type(self))
        return other._holding(self._setup.definition, self._state.copied())

    def __getstate__(self) -> JsonDict:
        _require_inside_bounds(self._state)
        definition = self._setup.definition
        header, arrays = run_file.encoded(definition, self._state)
        given = {name: getattr(definition, name) for name in ("problem", "scheme", "stop")}
        return {"header": header, "arrays": arrays, **given}

    def __setstate__(self, content: JsonDict) -> None:
        device = content["header"]["run"]["options"]["device"]
        self._holding(*run_file.decoded(**content, source=Path("A pickled run"), device=device))

    def __repr__(self) -> str:
        facts = self._state.frame._facts()
        return "<Run {fields}: {paths} at t={t:g}, modes={modes}>".format(**facts, t=self.t)
