"""Paths that end early, by a condition or by turning non-finite.

A watched state has two more columns: the time at which the path stopped, or −1, and 1 if it has
failed. Being part of the state, they are fused, saved and resumed like the rest.
"""

from collections.abc import Callable
from typing import Annotated, Any, cast

import torch
from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import joined
from .._core.errors import InputError
from .._core.functions import Call, form_of
from .._core.module import placed
from .._core.types import Scalar, Vector
from .._formulas.conditions import condition
from .._operators.spde import SPDE
from .._operators.state import State
from .._schemes.base import Stepper

Condition = Callable[..., object]
COLUMNS = 2
Column = Annotated[Tensor, "*batch paths 1"]
_OFFERED = ("t", "x", "u")


def check_stop(stop: object, problem: SPDE) -> Condition | None:
    """A user's `stop`, as a function."""
    if stop is None:
        return None
    function = condition(stop, problem) if isinstance(stop, str) else stop
    form_of("stop", function, [_OFFERED, ("u",)])
    return cast(Condition, function)


def split(y: Vector) -> tuple[Vector, Column, Column]:
    return y[..., :-COLUMNS], y[..., -2:-1], y[..., -1:]


def all_ended(y: Vector) -> bool:
    _, stopped, failed = split(y)
    return not y.is_meta and bool(((stopped >= 0) | (failed > 0)).all())


class Watched(Stepper):
    """A bound scheme that holds each path still from the step at which it ends."""

    def __init__(
        self, scheme: Stepper, space: Space, stop: Callable[..., Any] | None, masks: bool
    ) -> None:
        self.scheme, self.B, self.space, self.masks = scheme, scheme.B, space, masks
        self.bound_integrals, self.stop = scheme.bound_integrals, None
        self.joins = space.is_complex and not getattr(stop, "takes_parts", False)
        if stop is not None:
            form = form_of("stop", stop, [_OFFERED, ("u",)])
            self.stop = Call("stop", placed(stop, space.place), _OFFERED, form)

    def holds(self, t: Scalar, y: Vector) -> Column:
        assert self.stop is not None
        u = self.space.unpack(self.space.values(y, t))
        result = self.stop(t, self.space.x, joined(u, 0) if self.joins else u)
        result = result if isinstance(result, Tensor) else torch.as_tensor(result)
        one_each = result.shape[:1] == (len(y),) and result.numel() == len(y)
        if result.dtype != torch.bool or not one_each:
            raise InputError(
                f"stop returned {result.dtype} of shape {tuple(result.shape)} for {len(y)} paths: "
                "return True or False for each. Reduce over space alone, as in "
                "u.abs().amax(-1) > 1, with amax((-2, -1)) in two dimensions."
            )
        return result.reshape(-1, 1)

    def _joined(self, t: Scalar, y: Vector, stopped: Column, failed: Column) -> Vector:
        if self.stop is not None:
            stopped = torch.where((stopped < 0) & (failed == 0) & self.holds(t, y), t, stopped)
        return torch.cat([y, stopped, failed], -1)

    def begin(self, t: Scalar, y: Vector, stop_times: Tensor, failed: Tensor) -> Vector:
        stopped = torch.where(stop_times.isfinite(), stop_times, -1.0)[:, None].to(y)
        broken = (failed.to(y.device)[:, None] | ~y.isfinite().all(-1, keepdim=True)) & self.masks
        return self._joined(t, torch.where(broken, 0.0, y), stopped, broken.to(y.dtype))

    def step(self, state: State, dW: Vector, *integrals: Tensor) -> Vector:
        y, stopped, failed = split(state.y)
        new = self.scheme.step(State(state.t, y), dW, *integrals)
        y = torch.where((stopped < 0) & (failed == 0), new, y)
        if self.masks:
            finite = y.abs().amax(-1, keepdim=True) < torch.inf
            y, failed = torch.where(finite, y, 0.0), torch.where(finite, failed, 1.0)
        return self._joined(state.t + self.scheme.h, y, stopped, failed)
