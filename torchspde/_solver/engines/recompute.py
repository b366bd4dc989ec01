"""Backpropagation that stores one state per segment and runs the segment again when needed.

`torch.utils.checkpoint` would keep a graph node for every step, which grows as M, not √M.
"""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode

from ..._types import Vector


def _tensors(value: Any) -> Iterable[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


class GradientSources(TorchFunctionMode):
    """Finds the tensors from outside a block that need gradients, even those in closures."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for tensor in _tensors((args, kwargs)):
            outside = id(tensor) not in self._made and tensor.requires_grad
            if outside and not torch._C._functorch.is_functorch_wrapped_tensor(tensor):
                self.found[id(tensor)] = tensor
        result = func(*args, **(kwargs or {}))
        made = (t for t in _tensors(result) if t.requires_grad and id(t) not in self.found)
        self._made.update((id(t), t) for t in made)
        return result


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


def recomputed(
    run: Callable[[Vector], Vector], y: Vector, sources: Sequence[Tensor] | None = None
) -> Vector:
    """`run(y)` without its graph. If its `sources` are not given, it is watched for them."""
    watch, start = GradientSources(), y.detach()
    with torch.no_grad(), watch if sources is None else contextlib.nullcontext():
        result = run(start)
    return _Recomputed.apply(run, [result], y, *(sources or watch.found.values()))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, run: Callable[[Vector], Vector], result: list[Vector], y: Vector, *sources: Tensor
    ) -> Vector:
        ctx.run, ctx.sources = run, sources
        # Saving the sources makes autograd refuse if one is changed before the backward pass.
        ctx.save_for_backward(y, *sources)
        return result[0]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Vector) -> tuple[Tensor | None, ...]:
        y = ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad():
            result = ctx.run(y)
        hooks = [_stop_at(source) for source in ctx.sources if source.grad_fn is not None]
        try:
            inputs = (y, *ctx.sources)
            gradients = torch.autograd.grad(
                result, inputs, gradient, retain_graph=True, allow_unused=True
            )
        finally:
            for hook in hooks:
                hook.remove()
        return None, None, *gradients
