"""What a `Run` solves, and the set-up that it keeps for as long as that stays the same."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._checks import checklist
from .._checks.trial import Trial, Verdicts
from .._core import memory
from .._core.errors import InputError
from .._core.types import Auto, JsonDict
from .._formulas.data_parameters import require_times
from .._noise.address import MOST_STEPS
from .._operators.description import parameters_of
from .._operators.initial import StandInStates
from .._operators.named_functions import TimeSeries
from .._operators.spde import SPDE
from .._results.sequence import in_sequence
from .._results.solution import Solution
from .._runs import footprint
from .._runs.origin import Origin
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Settings
from .._runs.timeline import Timeline, Window, ending_at
from .._schemes.base import Stepper
from .._storage.snapshot import Snapshot
from . import kept
from .run_integrator import WindowIntegrator, steps_between
from .run_state import RunState
from .setup import has_graph

# Checks cost as much as many steps. They are repeated once a run is so many times as long.
_GROWTH_BETWEEN_CHECKS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class RunDefinition:
    """All that a run was given, but for the values that it started from.

    Attributes:
        problem, scheme, stop: the user's own objects, which may change between two calls.
        options: the others that `Settings.check` takes, as plain values.
        is_continued: whether it started from a solution, whose noise it then continues.
        save_every, save_steps: the steps whose frames are wanted.
    """

    problem: SPDE
    scheme: Stepper | None
    stop: object
    options: JsonDict
    paths: range
    timeline: Timeline
    is_continued: bool
    save_every: int | None
    save_steps: tuple[int, ...] | None
    recompute: Auto
    increments: Annotated[Tensor, "paths steps *noise_modes"] | None

    @functools.cached_property
    def saved(self) -> Sequence[int]:
        if self.save_every is not None:
            return range(0, MOST_STEPS, self.save_every)
        return self.save_steps or ()

    def require_data_until(self, step: int) -> None:
        """Refuse to go past the end of the increments, or of a series in time."""
        timeline = self.timeline
        if step < timeline.steps:
            return
        if self.increments is not None and step > timeline.steps:
            raise InputError(
                f"increments has {timeline.steps} steps, which end at t = {timeline.t_final:g}. "
                f"To reach t = {timeline.time_at(step):g}, give dt and the increments of {step} "
                "steps."
            )
        for name, value in parameters_of(self.problem).items():
            if isinstance(value, TimeSeries):
                require_times(f"problem.parameters.{name}", value, timeline.time_at(step))


def plain_options(run: Settings) -> JsonDict:
    """The options that give these settings again, for any steps and any start."""
    return {
        "modes": list(run.modes),
        "noise_modes": list(run.noise_modes),
        "seed": run.seed,
        "quadrature": run.quadrature,
        "grid": list(run.grid_points) or None,
        "on_failure": run.on_failure,
        "dtype": str(run.place.dtype).removeprefix("torch."),
        "device": str(run.place.device),
        "compile": run.compile,
        "noise_steps": run.noise_steps,
    }


class RunSetup:
    """Advances the states of one definition.

    It sets up anew for each window, after any change to the problem, and for each advance whose
    equation holds an autograd graph, which a backward pass may have freed.
    """

    def __init__(self, definition: RunDefinition) -> None:
        self.definition = definition
        self._integrator: WindowIntegrator | None = None
        self._snapshot: Snapshot | None = None
        self._circumstances: Hashable = None
        self._may_keep = False
        self._verdicts: Verdicts = {}
        self._advised_window: Window | None = None
        self._is_problem_changed = False
        # The steps from which on the checks of a changed problem, and of an end, are due again.
        self._next_advice = 0
        self._next_end_check = 0

    def first_state(self, run: Settings) -> RunState:
        """The state at the start, from the settings of the first window."""
        self._note_changes()
        self._integrator = self._set_up(run, self.definition.timeline.window_after(0), 0)
        return self._integrator.first_state()

    def advanced(self, state: RunState, last: int) -> tuple[Solution, RunState]:
        """The solution from `state` on to the step `last`, and the state there."""
        definition = self.definition
        definition.require_data_until(last)
        first = state.step
        saved = definition.saved
        between = steps_between(saved, first, last - 1)
        if between:
            size = 2 * len(between) * state.coefficients.nbytes
            memory.require(size, state.coefficients.device, "the saved times of one advance")
        pieces: list[Solution] = []
        while state.step < last:
            integrator = self._integrator_for(state)
            end = min(last, integrator.window.last)
            checks = end >= self._next_end_check or end == integrator.window.last
            piece, state = integrator.advanced(state, end, saved, checks)
            if checks:
                self._next_end_check = _GROWTH_BETWEEN_CHECKS * end
            if self._may_keep:
                self._integrator = integrator
            pieces.append(self._wanted_frames(piece, first, end, last, is_first=not pieces))
        return in_sequence(pieces), state

    def _wanted_frames(
        self, piece: Solution, first: int, end: int, last: int, is_first: bool
    ) -> Solution:
        """Those of a piece that ends at `end`, in an advance from `first` to `last`."""
        definition = self.definition
        keeps_start = is_first and (definition.save_steps is None or first in definition.saved)
        keeps_end = end == last or end in definition.saved
        if keeps_start and keeps_end:
            return piece
        return piece._picked(times=slice(0 if keeps_start else 1, None if keeps_end else -1))

    def _note_changes(self) -> bool:
        """Whether anything that the set-up rests on has changed since this was last asked."""
        definition = self.definition
        increments = definition.increments
        circumstances = (kept.circumstances(), increments is not None and increments.requires_grad)
        may_share = kept.may_share()
        has_changed = circumstances != self._circumstances or not may_share
        self._circumstances = circumstances
        if self._snapshot is None or not self._snapshot.has_same_objects():
            self._is_problem_changed = self._snapshot is not None
            self._snapshot = Snapshot(definition.problem, definition.scheme, definition.stop)
            self._verdicts = {}
            has_changed = True
        elif not self._snapshot.has_same_values():
            self._snapshot.renew_values()
            self._is_problem_changed = True
            has_changed = True
        self._may_keep = may_share and not has_graph(self._snapshot)
        return has_changed

    def _integrator_for(self, state: RunState) -> WindowIntegrator:
        """The one that takes the next step. It is kept again only once it has succeeded."""
        integrator = self._integrator
        self._integrator = None
        if not self._note_changes() and integrator is not None and integrator.takes(state):
            return integrator
        del integrator
        window = self.definition.timeline.window_after(state.step)
        integrator = self._set_up(self._settings(state, window), window, state.step)
        if self._is_problem_changed and state.step >= self._next_advice:
            # These are the warnings of a solve of the changed problem from the present state.
            trial = Trial.of(self._settings(state, Window(state.step, window.last)))
            checklist.run_checks(trial, checklist.DOMAIN)
            checklist.run_checks(trial, checklist.ACCURACY)
            self._is_problem_changed = False
            self._next_advice = _GROWTH_BETWEEN_CHECKS * state.step + 1
        return integrator

    def _settings(self, state: RunState, window: Window) -> Settings:
        """Those of the solve over `window`. The present states stand in for its first ones."""
        definition = self.definition
        timeline = definition.timeline
        scheme = scheme_or_default(
            definition.scheme, ending_at(definition.problem, timeline.t_final)
        )
        present = state.solution()._split()
        states = present.coefficients[:, 0].nan_to_num(0.0, 0.0, 0.0)
        options = dict(definition.options)
        if window.first == 0 and not definition.is_continued:
            options["initial"] = StandInStates(states)
        else:
            assert present.stop_times is not None
            t_start = timeline.time_at(window.first)
            failed = torch.zeros_like(state.non_finite)
            past = present._noise_past() if state.step == window.first else state.earlier_noise
            stops = present.stop_times
            origin = Origin(t_start, states, definition.paths, stops, failed, past=past)
            options |= {"start": origin, "noise_steps": None}
        problem = ending_at(definition.problem, timeline.time_at(window.last))
        steps = window.last - window.first
        return Settings.check(
            problem, scheme, steps=steps, paths=definition.paths, stop=definition.stop, **options
        )

    def _set_up(self, run: Settings, window: Window, step: int) -> WindowIntegrator:
        definition = self.definition
        footprint.require_memory(run, len(run.paths))
        advise = step == window.first and window != self._advised_window
        if advise:
            for checks in checklist.DEPEND_ON_VALUES:
                self._verdicts.pop(checks, None)
        increments = None if definition.increments is None else definition.increments.flatten(2)
        integrator = WindowIntegrator(
            run,
            definition.timeline,
            window,
            increments,
            definition.recompute,
            advise,
            self._verdicts,
        )
        if advise:
            self._advised_window = window
            self._is_problem_changed = False
        return integrator
