"""A run's equation, scheme and initial value, bound to its sizes and its device."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from .._bases.domain import Domain
from .._bases.lattice_space import LatticeSpace
from .._bases.sampling import ProjectedProfile
from .._bases.space import Space
from .._core.errors import recorded_warnings, warn_again
from .._core.types import Coeffs, Quadrature, Vector
from .._operators.discretization import Discretization
from .._operators.initial import Rows, StandInStates, Start, is_random
from .._schemes.base import Stepper
from .coloured_steps import WithColour, first_memory
from .exact_walls import with_exact_walls
from .jump_step import JumpStep
from .lattice_jumps import bound_jumps
from .settings import Settings
from .stopping import Watched

Part = TypeVar("Part")


class BoundStart(NamedTuple):
    """A run's initial value in its modes.

    Attributes:
        states: the function from positions among the paths to their first coefficients.
        profiles: what the checks need to know of its narrow features.
        mesh_errors: what a mesh misreads of it.
        warnings: those that it gave.
        seed: the one that it is for, if it is random.
        domain: the one that it was projected on, with the `quadrature`.
    """

    states: Start
    profiles: list[ProjectedProfile]
    mesh_errors: dict[str, float]
    warnings: list[str]
    seed: int | None
    domain: Domain
    quadrature: Quadrature

    def serves(self, space: Space, seed: int) -> bool:
        """Whether the same initial value comes out so in this space of the same modes."""
        if self.seed not in (None, seed) or self.quadrature != space.quadrature:
            return False
        # The rest of an equation may change the conditions at its walls.
        has_walls = self.domain.has_conditions or space.domain.has_conditions
        return self.domain is space.domain or not has_walls


def _bound_once(make: Callable[["BoundRun"], Part]) -> "functools.cached_property[Part]":
    """A part that is made on first use, with gradients if the run has them, whoever asks first."""

    @functools.wraps(make)
    def made(bound: "BoundRun") -> Part:
        with torch.set_grad_enabled(bound.records_gradients), recorded_warnings() as warnings:
            part = make(bound)
        bound._warnings += warnings
        return part

    return functools.cached_property(made)


class BoundRun:
    """The parts of a run that act on tensors. Each is made when it is first asked for.

    With `run.step_has_rows` they take exactly the run's paths, in order, and else any number.
    """

    def __init__(self, run: Settings, start: BoundStart | None = None) -> None:
        """`start` is from an earlier run with the same initial value, and is used if it serves."""
        self.run = run
        self.records_gradients = torch.is_grad_enabled()
        self._earlier_start = start
        self._warnings: list[str] = []

    def for_run(self, run: Settings, start: BoundStart | None = None) -> "BoundRun":
        """The same equation, for a run with another seed, other paths or another start."""
        other = BoundRun(run, start)
        if run.h != self.run.h and self.space.free_field.depends_on_step:
            return other
        other.equation = self.equation
        other._warnings = list(self._warnings)
        if run.h == self.run.h:
            shared = ["plain_scheme", "scheme", "coloured", "jumps"]
            if run.watched == self.run.watched:
                shared.append("watched")
            vars(other).update((name, vars(self)[name]) for name in shared if name in vars(self))
        return other

    def warn_again(self) -> None:
        """Give the warnings that the equation and the scheme gave when they were bound."""
        warn_again(self._warnings)

    @_bound_once
    def equation(self) -> Discretization:
        """A, F and B."""
        return self.run.discretization()

    @property
    def space(self) -> Space:
        return self.equation.space

    @_bound_once
    def plain_scheme(self) -> Stepper:
        """The scheme alone, with the walls' forcing in its drift and not their motion."""
        return self.run.scheme.bound_to(self.equation, self.run.h)

    @_bound_once
    def scheme(self) -> Stepper:
        """What takes a step of the equation."""
        return with_exact_walls(self.run.scheme, self.equation, self.run.h) or self.plain_scheme

    @_bound_once
    def jumps(self) -> JumpStep | None:
        """What adds the jumps to a step, if the equation has any."""
        run = self.run
        return bound_jumps(run, self.equation) if run.problem.listed_parts("jumps") else None

    @_bound_once
    def coloured(self) -> WithColour | None:
        """The scheme that also advances the noise's memory, if that is part of the state."""
        return WithColour(self.scheme, self.run) if self.run.memory_size else None

    @property
    def whole_step(self) -> Stepper:
        """What advances a state of the time loop, with all of its columns."""
        return self.watched or self.coloured or self.scheme

    @_bound_once
    def watched(self) -> Watched | None:
        """The scheme that also notes which paths have ended, if any can end early."""
        run = self.run
        if not run.watched:
            return None
        return Watched(self.coloured or self.scheme, self.space, run.stop, run.on_failure == "mask")

    @_bound_once
    def initial(self) -> BoundStart:
        """The initial value, which leaves no trace in the equation's own space."""
        run = self.run
        earlier = self._earlier_start
        if earlier is not None and earlier.serves(self.space, run.seed):
            with recorded_warnings():
                warn_again(earlier.warnings)
            return earlier
        space = copy.copy(self.space)
        space.projected_profiles = []
        space.mesh_errors = {}
        space.free_field = None
        with recorded_warnings() as warnings:
            states = run.starting_states(space)
        draws = run.start is None and is_random(run.initial or run.problem.initial)
        return BoundStart(
            states,
            space.projected_profiles,
            space.mesh_errors,
            warnings,
            run.seed if draws else None,
            space.domain,
            space.quadrature,
        )

    def start(self, rows: Rows) -> Coeffs:
        """The first coefficients of the paths at these positions."""
        run = self.run
        states = run.place(self.initial.states(rows))
        is_initial = run.start is None and not isinstance(run.initial, StandInStates)
        if isinstance(self.space, LatticeSpace) and is_initial:
            self.space.require_inside("The initial value", states, run.place(0.0))
        return states

    def with_memory(self, states: Vector, rows: Rows) -> Vector:
        """The first states of these paths, followed by the memory of a coloured noise."""
        if not self.run.memory_size:
            return states
        return torch.cat([states, first_memory(self.run, rows, self.equation)], -1)

    @_bound_once
    def first_start(self) -> Coeffs:
        """Those of the first path, shaped (1, size)."""
        return self.start(np.arange(1))

    def first_state(self) -> Vector:
        """The first path's state as an engine takes it, with all of its columns."""
        state = self.with_memory(self.space.encode(self.first_start), np.arange(1))
        if self.watched is None:
            return state
        # The path has neither stopped nor failed.
        return torch.cat([state, state.new_tensor([[-1.0, 0.0]])], -1)
