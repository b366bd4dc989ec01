"""Backpropagation that stores one state per segment and runs the segment again when needed.

`torch.utils.checkpoint` would keep a graph node for every step, which grows as M, not √M.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle

from .._core import torch_internals
from .._core.errors import InputError, warn
from .._core.gradient_sources import GradientSources
from .._core.isolation import isolated
from .._core.module import own_tensors
from .._core.tensors import replace_tensors, tensors_in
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
        # The ids of the sources that no function has been given yet.
        self.unread = set(self.twins)

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if self.unread:
            self.unread -= set(map(id, tensors_in((args, kwargs))))
        args = replace_tensors(args, self._twin)
        return func(*args, **replace_tensors(kwargs or {}, self._twin))

    def _twin(self, tensor: Tensor) -> Tensor:
        return self.twins.get(id(tensor), tensor)


def has_stand_ins() -> bool:
    """Whether stand-ins may be in force, which compiled code would go past."""
    return torch_internals.has_function_mode(_StandIns, if_unknown=True)


def _stop_at(source: Tensor) -> RemovableHandle:
    """Keep a gradient from flowing on from `source` to another source that it was made from."""
    assert source.grad_fn is not None

    def zero_own(gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        changed = list(gradients)
        own = changed[source.output_nr]
        if own is not None:
            changed[source.output_nr] = torch.zeros_like(own)
        return tuple(changed)

    return source.grad_fn.register_prehook(zero_own)


class _Repeatable(nn.Module):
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


def _checksums(result: Vector) -> Tensor:
    """The sum of the absolute values and the plain sum, to tell if a stretch comes out the same."""
    finite = result.detach().nan_to_num(0.0, 0.0, 0.0).double()
    return torch.stack([finite.abs().sum(), finite.sum()])


def _warn_if_changed(result: Vector, first_checksums: Tensor) -> None:
    tolerance = torch.finfo(result.dtype).eps ** 0.4 * first_checksums[0]
    if not result.is_meta and (_checksums(result) - first_checksums).abs().max() > tolerance:
        warn(_CHANGED.format("now give other values, so the gradient is wrong"))


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The sum of two gradients, where None stands for 0."""
    if first is None:
        return second
    return first if second is None else first + second


def recomputed(
    run: Callable[[Vector], Vector],
    y: Vector,
    problem: nn.Module,
    sources: Sequence[Tensor] | None = None,
) -> Vector:
    """`run(y)`, with no graph kept: the backward pass calls `run` again.

    `sources` are the tensors in `run` that need gradients. Compiled code must give them, and
    other code is watched for them.
    """
    is_compiled = sources is not None
    start = y.detach()
    watch = GradientSources()
    with torch.no_grad(), contextlib.nullcontext() if is_compiled else watch:
        result = run(start)
    if sources is None:
        sources = list(watch.found.values())
    return _Recomputed.apply(_Repeatable(run, problem).again, [result], is_compiled, y, *sources)


class _Recomputed(torch.autograd.Function):
    """Ties a result that is already computed to the state and the sources that it came from."""

    @staticmethod
    def forward(
        ctx: Any,
        run: Callable[[Vector], Vector],
        boxed_result: list[Vector],
        is_compiled: bool,
        y: Vector,
        *sources: Tensor,
    ) -> Vector:
        # In a list, autograd does not take the result for an input.
        (result,) = boxed_result
        ctx.run = run
        ctx.sources = sources
        ctx.is_compiled = is_compiled
        ctx.checksums = _checksums(result)
        # Saving the sources makes autograd refuse if one is changed before the backward pass.
        ctx.save_for_backward(y, *sources)
        return result

    @staticmethod
    @once_differentiable
    @isolated
    def backward(ctx: Any, gradient: Vector) -> tuple[Tensor | None, ...]:
        y = ctx.saved_tensors[0].detach().requires_grad_()
        sources = ctx.sources
        has_hooks = any(
            source.retains_grad or torch_internals.may_have_gradient_hooks(source)
            for source in sources
        )
        stand_ins = _StandIns(sources if has_hooks or not ctx.is_compiled else ())
        with torch.enable_grad(), stand_ins if stand_ins.twins else contextlib.nullcontext():
            result = ctx.run(y)
        if stand_ins.unread and not ctx.is_compiled:
            raise InputError(_CHANGED.format("no longer read a tensor that needs a gradient"))
        _warn_if_changed(result, ctx.checksums)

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
        to_sources: list[Tensor | None] = list(found[: len(sources)])
        for place, to_twin in enumerate(found[len(sources) :]):
            to_sources[place] = _sum(to_sources[place], to_twin)
        return None, None, None, to_y, *to_sources
