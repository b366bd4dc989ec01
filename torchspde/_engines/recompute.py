"""Backpropagation that stores one state per segment and runs the segment again when needed.

`torch.utils.checkpoint` would keep a graph node for every step, which grows as M, not √M.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode

from .._core import torch_internals
from .._core.errors import InputError, warn
from .._core.gradient_sources import GradientSources
from .._core.isolation import isolated
from .._core.module import own_tensors
from .._core.tensors import tensors_in
from .._core.threads import under_lock
from .._core.types import Vector

_CHANGED = (
    "The backward pass runs the steps again, but the equation's functions {}. That happens with "
    "dropout, a loop variable in a lambda, or a module that is reached through a closure under "
    "functional_call. Keep the functions as they were until backward(), or give recompute=False "
    "and compile=False."
)


class _StandIns(TorchFunctionMode):
    """Puts detached twins in place of the sources, whose hooks then see only the whole gradient."""

    def __init__(self, sources: Sequence[Tensor]) -> None:
        super().__init__()
        self.twins = {id(source): source.detach().requires_grad_() for source in sources}
        self.unread = set(self.twins)

    def _swapped(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)([self._swapped(item) for item in value])
        return self.twins.get(id(value), value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.unread:
            self.unread -= set(map(id, tensors_in((args, kwargs))))
        named = {name: self._swapped(value) for name, value in kwargs.items()} if kwargs else {}
        return func(*self._swapped(args), **named)


def has_stand_ins() -> bool:
    """Compiled code would go past them."""
    return torch_internals.has_function_mode(_StandIns, if_unknown=True)


def _stop_at(source: Tensor) -> Any:
    """Keep a gradient from flowing on from `source` to another source that it was made from."""
    assert source.grad_fn is not None

    def zero_own(gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        return tuple(
            torch.zeros_like(gradient)
            if index == source.output_nr and gradient is not None
            else gradient
            for index, gradient in enumerate(gradients)
        )

    return source.grad_fn.register_prehook(zero_own)


class _Stretch(nn.Module):
    """Steps that can be run again later, with the tensors that their problem holds now.

    By then a caller's `functional_call` may have put the modules' own tensors back.
    """

    def __init__(self, run: Callable[[Vector], Vector], problem: nn.Module) -> None:
        super().__init__()
        self.run = run
        self.problem = problem
        self.tensors = under_lock(self._tensors_now)

    def _tensors_now(self) -> dict[str, Tensor]:
        return {
            f"{path}.{name}": tensor
            for path, module in self.problem.named_modules(prefix="problem")
            for name, tensor in own_tensors(module).items()
        }

    def forward(self, y: Vector) -> Vector:
        return self.run(y)

    def again(self, y: Vector) -> Vector:
        now = under_lock(self._tensors_now)
        replaced = {name: old for name, old in self.tensors.items() if now.get(name) is not old}
        if not replaced:
            return self.run(y)
        call = functools.partial(torch.func.functional_call, tie_weights=False)
        return under_lock(call, self, replaced, y)


def _outline(result: Vector) -> Tensor:
    """Two numbers that tell whether a stretch has come out the same."""
    finite = result.detach().nan_to_num(0.0, 0.0, 0.0).double()
    return torch.stack([finite.abs().sum(), finite.sum()])


def _warn_if_other(result: Vector, first: Tensor) -> None:
    tolerance = torch.finfo(result.dtype).eps ** 0.4
    if not result.is_meta and (_outline(result) - first).abs().max() > tolerance * first[0]:
        warn(_CHANGED.format("now give other values, so the gradient is wrong"))


def recomputed(
    run: Callable[[Vector], Vector],
    y: Vector,
    problem: nn.Module,
    sources: Sequence[Tensor] | None = None,
) -> Vector:
    """`run(y)` without its graph. If its `sources` are not given, it is watched for them."""
    watch, start = GradientSources(), y.detach()
    with torch.no_grad(), watch if sources is None else contextlib.nullcontext():
        result = run(start)
    known, again = sources is not None, _Stretch(run, problem).again
    return _Recomputed.apply(again, [result], known, y, *(sources or watch.found.values()))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        run: Callable[[Vector], Vector],
        result: list[Vector],
        known: bool,
        y: Vector,
        *sources: Tensor,
    ) -> Vector:
        ctx.run, ctx.sources, ctx.is_compiled = run, sources, known
        ctx.outline = _outline(result[0])
        # Saving the sources makes autograd refuse if one is changed before the backward pass.
        ctx.save_for_backward(y, *sources)
        return result[0]

    @staticmethod
    @once_differentiable
    @isolated
    def backward(ctx: Any, gradient: Vector) -> tuple[Tensor | None, ...]:
        y, sources = ctx.saved_tensors[0].detach().requires_grad_(), ctx.sources
        hooked = any(
            torch_internals.may_have_gradient_hooks(source) or source.retains_grad
            for source in sources
        )
        stand_ins = _StandIns(sources if hooked or not ctx.is_compiled else ())
        with torch.enable_grad(), stand_ins if stand_ins.twins else contextlib.nullcontext():
            result = ctx.run(y)
        if stand_ins.unread and not ctx.is_compiled:
            raise InputError(_CHANGED.format("no longer read a tensor that needs a gradient"))
        _warn_if_other(result, ctx.outline)
        # Compiled code and a user's autograd.Function still reach the sources themselves.
        hooks = [_stop_at(source) for source in sources if source.grad_fn is not None]
        try:
            inputs = (y, *sources, *stand_ins.twins.values())
            to_y, *found = torch.autograd.grad(
                result, inputs, gradient, retain_graph=True, allow_unused=True
            )
        finally:
            for hook in hooks:
                hook.remove()
        pairs = itertools.zip_longest(found[: len(sources)], found[len(sources) :])
        return (
            None,
            None,
            None,
            to_y,
            *(b if a is None else a if b is None else a + b for a, b in pairs),
        )
