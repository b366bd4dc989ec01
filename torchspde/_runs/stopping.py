"""Paths that end early, by a condition or by turning non-finite.

A watched state has two more columns: the time at which the path stopped, or −1, and 1 if it has
failed. Being part of the state, they are fused, saved and resumed like the rest.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple, cast

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import joined
from .._core.errors import InputError
from .._core.functions import Call
from .._core.module import placed
from .._core.signatures import form_of, ignores_argument
from .._core.types import Scalar, UserFunction, Vector
from .._formulas.conditions import FormulaCondition, condition
from .._operators.spde import SPDE
from .._operators.state import State
from .._schemes.base import Stepper

COLUMNS = 2
Column = Annotated[Tensor, "*batch paths 1"]
# A user's `stop`: a formula, or a function of (t, x, u).
StopCondition = FormulaCondition | UserFunction
# The same as a function of the time and the state, with True or False for each path.
BoundCondition = Callable[[Scalar, Vector], Annotated[Tensor, "paths"]]

_OFFERED = ("t", "x", "u")
_FORMS = [_OFFERED, ("u",)]


def check_stop(stop: object, problem: SPDE) -> StopCondition | None:
    """A user's `stop`, with a formula parsed."""
    if isinstance(stop, str):
        return condition(stop, problem)
    if not (stop is None or isinstance(stop, FormulaCondition)):
        form_of("stop", stop, _FORMS)
    return cast(StopCondition | None, stop)


class WatchedState(NamedTuple):
    """The columns of a watched state. A coloured noise's memory counts as `solution`."""

    solution: Vector
    stop_time: Column
    failed: Column


def split(y: Vector) -> WatchedState:
    """A watched state, or a history of them, taken apart."""
    return WatchedState(y[..., :-COLUMNS], y[..., -2:-1], y[..., -1:])


def all_ended(y: Vector) -> bool:
    """Whether every path of a watched state has stopped or failed."""
    _, stop_time, failed = split(y)
    return not y.is_meta and bool(((stop_time >= 0) | (failed > 0)).all())


class _FunctionCondition:
    """A user's function of (t, x, u), bound to a space."""

    def __init__(self, function: UserFunction, space: Space) -> None:
        form = form_of("stop", function, _FORMS)
        self.call = Call("stop", placed(function, space.place), _OFFERED, form)
        self.space = space

    def __call__(self, t: Scalar, y: Vector) -> Annotated[Tensor, "paths"]:
        space = self.space
        u = space.unpack(space.values(y, t))
        result = self.call(t, space.x, joined(u, 0) if space.is_complex else u)
        result = result if isinstance(result, Tensor) else torch.as_tensor(result)
        one_each = result.shape[:1] == (len(y),) and result.numel() == len(y)
        if result.dtype != torch.bool or not one_each:
            raise InputError(
                f"stop returned {result.dtype} of shape {tuple(result.shape)} for {len(y)} paths: "
                "return True or False for each. Reduce over space alone, as in "
                "u.abs().amax(-1) > 1, with amax((-2, -1)) in two dimensions."
            )
        return result


def bound_condition(stop: StopCondition, space: Space) -> BoundCondition:
    """`stop` as a function of the time and of a state in `space`."""
    if isinstance(stop, FormulaCondition):
        return stop.bound_to(space)
    return _FunctionCondition(stop, space)


def reads_time(stop: StopCondition) -> bool:
    """Whether `stop` may depend on t."""
    if isinstance(stop, FormulaCondition):
        return stop.facts.reads_t
    form = form_of("stop", stop, _FORMS)
    return "t" in form and not ignores_argument(stop, form.index("t"))


class Watched(Stepper):
    """A bound scheme that holds each path still from the step at which it ends.

    A path ends where `stop` holds, and with `masks` also where it turns non-finite.
    """

    def __init__(
        self, scheme: Stepper, space: Space, stop: StopCondition | None, masks: bool
    ) -> None:
        self.scheme = scheme
        self.B = scheme.B
        self.bound_integrals = scheme.bound_integrals
        self.masks = masks
        self._size = space.size
        self.stop = None if stop is None else bound_condition(stop, space)

    def holds(self, t: Scalar, y: Vector) -> Column:
        """Whether `stop` holds for each path of the solution `y`."""
        assert self.stop is not None
        return self.stop(t, y[..., : self._size]).reshape(-1, 1)

    def _noise_argument(self, increments: Vector) -> Vector:
        return self.scheme._noise_argument(increments)

    def begin(self, t: Scalar, y: Vector, stop_times: Tensor, failed: Tensor) -> Vector:
        """The first watched state, for paths that may have stopped or failed in an earlier run."""
        stop_time = torch.where(stop_times.isfinite(), stop_times, -1.0)[:, None].to(y)
        non_finite = ~y.isfinite().all(-1, keepdim=True)
        masked = (failed.to(y.device)[:, None] | non_finite) & self.masks
        return self._joined(t, torch.where(masked, 0.0, y), stop_time, masked.to(y.dtype))

    def step(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        stepped = self.scheme.step(State(state.t, split(state.y).solution), dW, *integrals)
        return self.after(state.t + self.scheme.h, state.y, stepped)

    def after(self, t: Scalar, before: Vector, stepped: Vector) -> Vector:
        """The watched state at `t`, after a step from the watched state `before` to `stepped`."""
        y, stop_time, failed = split(before)
        y = torch.where((stop_time < 0) & (failed == 0), stepped, y)
        if self.masks:
            finite = y.abs().amax(-1, keepdim=True) < torch.inf
            y = torch.where(finite, y, 0.0)
            failed = torch.where(finite, failed, 1.0)
        return self._joined(t, y, stop_time, failed)

    def _joined(self, t: Scalar, y: Vector, stop_time: Column, failed: Column) -> Vector:
        """The watched state at the time `t`, with the paths marked that stop there."""
        if self.stop is not None:
            stops_now = (stop_time < 0) & (failed == 0) & self.holds(t, y)
            stop_time = torch.where(stops_now, t, stop_time)
        return torch.cat([y, stop_time, failed], -1)
