"""A run's equation, scheme and initial value, bound to its sizes and its device."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

from .._bases.space import Space
from .._core.types import Coeffs
from .._operators.discretization import Discretization
from .._operators.initial import Rows, Start
from .._schemes.base import Stepper
from .exact_walls import with_exact_walls
from .settings import Settings
from .stopping import Watched

Part = TypeVar("Part")


def _bound_once(make: Callable[["BoundRun"], Part]) -> "functools.cached_property[Part]":
    """A part that is made on first use, with gradients if the run has them, whoever asks first."""

    @functools.wraps(make)
    def made(bound: "BoundRun") -> Part:
        with torch.set_grad_enabled(bound.records_gradients):
            return make(bound)

    return functools.cached_property(made)


class BoundRun:
    """The parts of a run that act on tensors. Each is made when it is first asked for.

    With `run.step_has_rows` they take exactly the run's paths, in order, and else any number.
    """

    def __init__(self, run: Settings) -> None:
        self.run = run
        self.records_gradients = torch.is_grad_enabled()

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
    def watched(self) -> Watched | None:
        """The scheme that also notes which paths have ended, if any can end early."""
        run = self.run
        if not run.watched:
            return None
        return Watched(self.scheme, self.space, run.stop, run.on_failure == "mask")

    @_bound_once
    def _starting_states(self) -> Start:
        return self.run.starting_states(self.space)

    def start(self, rows: Rows) -> Coeffs:
        """The first coefficients of the paths at these positions."""
        return self.run.place(self._starting_states(rows))

    @_bound_once
    def first_start(self) -> Coeffs:
        """Those of the first path, shaped (1, size)."""
        return self.start(np.arange(1))
