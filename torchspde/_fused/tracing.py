"""Recording the PyTorch operators that a step applies to its arguments.

Whatever does not depend on those is simply computed, and enters the tape as a constant. Two
tapes with equal `entries` share their compiled code, whatever their constants' values.
"""

import contextlib
import gc
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .._bases.axis_series import AxisSeries
from .._bases.delegation import Delegate, delegating
from .._core import torch_internals
from .._core.tensors import tensors_in
from .composites import COMPOSITES
from .expression import PATHS, Untraceable
from .operations import CONTRACTIONS, COPIES, ELEMENTWISE, FILLS, SIMPLE_POWERS, VIEWS
from .outlines import result_of, stand_in
from .path_rows import RowsUnderDerivatives, axis_of_paths
from .records import Constant, Entry, Layout, Own, Positions, Variable

READS_MEMORY = "it reads a tensor's memory directly"
_KNOWN = {*VIEWS, *COPIES, *FILLS, *ELEMENTWISE, *CONTRACTIONS}
_ABOUT_LAYOUT = {"is_same_size", "_has_same_storage_numel"}
_META = torch.device("meta")
_INDEXING = {"index", "index_select", "gather"}


def _layout(tensor: Tensor) -> Layout:
    return Layout(tuple(tensor.shape), tensor.stride(), tensor.dtype, int(tensor.storage_offset()))


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.plain if isinstance(value, Traced) else value


class Traced(Tensor):
    """It has no memory of its own, so its numbers cannot slip out to NumPy unnoticed."""

    plain: Tensor
    tape: "Tape"
    number: int
    # Why gradients stop here, if they do: "detach" or "no_grad".
    cut: str | None

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Traced{tuple(self.shape)}"

    def _refuse_memory(self, *arguments: object, **options: object) -> NoReturn:
        raise Untraceable(READS_MEMORY)

    data_ptr = const_data_ptr = untyped_storage = storage = _refuse_memory
    __dlpack__ = __dlpack_device__ = _refuse_memory

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # A tape's mode comes first. So this tensor has outlived its tape, or is used out of its
        # sight, as in another thread.
        for tensor in tensors_in((args, kwargs)):
            if isinstance(tensor, Traced):
                tensor.tape.has_missed_an_operator = True
        return operator(*_plain(args), **(kwargs or {}))


class Tape(torch_internals.OperatorMode, Delegate):
    """`step` takes the time, the state and the increments, the last two for `PATHS` paths.

    With `paths`, a tensor that meets them with that many rows holds values for each path. So
    does one that has them before the `grid_axes`, if it meets only the time.
    """

    def __init__(
        self,
        step: Callable[..., Tensor],
        arguments: Sequence[Tensor],
        paths: int = 0,
        grid_axes: int = 1,
    ) -> None:
        if missing := torch_internals.missing_for_tracing():
            raise Untraceable(f"this PyTorch has no {missing}")
        super().__init__()
        self._paths = paths
        self.own_size = 0
        self._grid_axes = grid_axes
        self._own: list[tuple[Tensor, Own]] = []
        self.entries: list[Entry] = []
        self.has_missed_an_operator = False
        self.constants: list[Tensor | float] = []
        # The tensors are held, so that no other can take their id.
        self._known: dict[int, tuple[Tensor, int, Constant]] = {}
        self._made: list[weakref.ref[Traced]] = []
        self.state_is_live, self.noise_is_live = (a.requires_grad for a in arguments[1:])
        traced = [self._wrap(stand_in(a), a.requires_grad) for a in arguments]
        self.arguments = tuple(map(_layout, traced))
        rows = RowsUnderDerivatives(paths, Traced) if paths > PATHS else contextlib.nullcontext()
        with self.watching(), delegating(self), rows:
            result = step(*traced)
        if self.has_missed_an_operator:
            raise Untraceable("it works on a tensor in another thread, or as another class")
        if not isinstance(result, Traced) or _layout(result)[::2] != self.arguments[1][::2]:
            raise Untraceable("its result is not a state")
        self.result = self._describe(result, "")
        self.needs_gradients = result.requires_grad
        del result, traced
        self._require_nothing_kept()

    def _require_nothing_kept(self) -> None:
        """A multistep scheme or a delay would be traced as it is in its first step."""
        for generation in (None, 1, 2):
            if generation:
                gc.collect(generation)
            if all(made() is None for made in self._made):
                return
        raise Untraceable("it keeps a tensor from one step to the next")

    @property
    def key(self) -> Any:
        return (
            self.arguments,
            self.state_is_live,
            self.noise_is_live,
            self.own_is_live,
            tuple(self.entries),
            self.result,
        )

    @property
    def own_is_live(self) -> bool:
        return self.state_is_live and any(tensor.requires_grad for tensor, _ in self._own)

    def _own_rows(self, value: Any, others: Sequence[Any]) -> tuple[Any, Own | None]:
        """Of a tensor with a row for every path, just as many rows as the traced paths have."""
        if isinstance(value, Traced) or not isinstance(value, Tensor):
            return value, None
        traced = [x for x in others if isinstance(x, Traced)]
        axis = axis_of_paths(value, traced, self._paths)
        before_grid = -1 - self._grid_axes
        has_rows = value.dim() > self._grid_axes and value.shape[before_grid] == self._paths
        if has_rows and all(x.dim() <= self._grid_axes for x in traced):
            axis = axis or before_grid
        if axis is None:
            return value, None
        few = value.narrow(axis, 0, PATHS)
        own = next((own for tensor, own in self._own if tensor is value and own.axis == axis), None)
        if own is None:
            own = Own(self.own_size, tuple(few.shape), axis)
            self._own.append((value, own))
            self.own_size += few.numel() // PATHS
        return few, own

    def _wrap(self, plain: Tensor, requires_grad: bool = False, cut: str | None = None) -> Traced:
        traced = torch_internals.tensor_without_memory(Traced, plain, requires_grad)
        traced.plain = plain
        traced.tape = self
        traced.number = len(self._made)
        traced.cut = cut if torch.is_grad_enabled() else "no_grad"
        self._made.append(weakref.ref(traced))
        return traced

    def _constant(self, tensor: Tensor) -> Constant:
        version = torch_internals.write_count(tensor) or 0
        if (known := self._known.get(id(tensor))) is not None:
            if known[1] != version:
                raise Untraceable("it changes a tensor that it has already used")
            return known[2]
        if tensor.is_complex():
            raise Untraceable("it uses complex numbers")
        stored = list(tensor.shape)
        for axis, size in enumerate(stored):
            # One made in the shape of the state may hold the same row for each path.
            alike = size == PATHS and not tensor.requires_grad and torch.equal(*tensor.unbind(axis))
            if alike or (tensor.stride(axis) == 0 and size):
                stored[axis] = 1
        learned = tensor.requires_grad and self.state_is_live
        constant = Constant(len(self.constants), tuple(stored), tuple(tensor.shape), learned)
        self.constants.append(tensor)
        self._known[id(tensor)] = tensor, version, constant
        return constant

    def _describe(self, value: Any, name: str, position: int = 0) -> Any:
        if isinstance(value, Traced):
            if value.tape is not self:
                raise Untraceable("it keeps a tensor from one step to the next")
            if value.requires_grad and (
                isinstance(value.grad_fn, BackwardCFunction)
                or torch_internals.may_have_gradient_hooks(value)
            ):
                raise Untraceable("it has a backward function or a hook of its own")
            if name in _INDEXING and position:
                raise Untraceable("it uses the solution or the time as an index")
            # Autograd detaches what it saves, and attaches it again when it is used.
            held = value.cut == "no_grad" or (value.cut == "detach" and value.grad_fn is None)
            return Variable(value.number, held and self.state_is_live)
        if isinstance(value, Tensor):
            if name in _INDEXING and position:
                return Positions(value.numpy().tobytes(), tuple(value.shape), value.dtype)
            return self._constant(value)
        if isinstance(value, list | tuple):
            return tuple(self._describe(item, name, position) for item in value)
        if isinstance(value, complex):
            raise Untraceable("it uses complex numbers")
        special = (name, position) == ("pow", 1) and value in SIMPLE_POWERS
        if isinstance(value, float) and name in ELEMENTWISE and not special:
            # So a new value of a parameter needs no new code.
            self.constants.append(value)
            return Constant(len(self.constants) - 1, (), (), False)
        return value

    def __torch_dispatch__(
        self, operator: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        whole = operator.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in operator.tags:
            raise Untraceable(f"it draws random numbers with {whole}")
        name = whole.removesuffix("_")
        in_place = whole.endswith("_")
        if Traced not in types or name in _ABOUT_LAYOUT or options.get("device") == _META:
            return operator(*_plain(arguments), **options)
        if name == "_local_scalar_dense":
            raise Untraceable("it takes a Python number from a tensor, as `if` and math.sin do")
        if name in COMPOSITES and not options:
            with self.watching():
                return COMPOSITES[name](*arguments)
        if "out" in options:
            raise Untraceable(f"it calls {whole} with out=")
        if name not in _KNOWN or (in_place and name in VIEWS):
            raise Untraceable(f"it calls {whole}")
        if in_place and not isinstance(arguments[0], Traced):
            raise Untraceable("it writes into a tensor that was not made like its argument")
        if in_place and self.state_is_live and (arguments[0].cut or not torch.is_grad_enabled()):
            raise Untraceable("it changes a tensor under no_grad or through detach")
        owns: Sequence[Own | None] = [None] * len(arguments)
        if self._paths > PATHS and name in ELEMENTWISE:
            arguments, owns = zip(*(self._own_rows(a, arguments) for a in arguments), strict=True)
        described = tuple(owns[i] or self._describe(a, name, i) for i, a in enumerate(arguments))
        named = tuple((key, self._describe(value, "")) for key, value in options.items())
        result = result_of(name, operator, _plain(arguments), options)
        results = [] if in_place else [result] if isinstance(result, Tensor) else result
        self.entries.append(Entry(name, operator, described, named, tuple(map(_layout, results))))
        if in_place:
            return arguments[0]
        cut = "detach" if name == "detach" else arguments[0].cut if name in VIEWS else None
        wrapped = [self._wrap(part, cut=cut) for part in results]
        return wrapped[0] if isinstance(result, Tensor) else wrapped

    def series(self, x: Tensor, series: AxisSeries, axis: int) -> Tensor | None:
        if not isinstance(x, Traced):
            return None
        shape = (*x.shape[:axis], series.sizes[1], *x.shape[axis:][1:])
        return self._record_map("series", (x, axis, series), shape)

    def product(self, x: Tensor, matrix: Tensor, axis: int) -> Tensor | None:
        if not isinstance(x, Traced) or isinstance(matrix, Traced):
            return None
        shape = (*x.shape[:axis], len(matrix), *x.shape[axis:][1:])
        return self._record_map("product", (x, axis, matrix), shape)

    def mirrored(self, x: Tensor, matrix: Tensor) -> Tensor | None:
        return self._record_map("mirrored", (x, matrix), x.shape) if isinstance(x, Traced) else None

    def _record_map(self, name: str, arguments: Sequence[Any], shape: Sequence[int]) -> Tensor:
        """Record a transform. Only the result's shape matters here."""
        result = arguments[0].plain.new_empty(shape)
        described = tuple(self._describe(a, name) for a in arguments)
        self.entries.append(Entry(name, None, described, (), (_layout(result),)))
        live = any(getattr(a, "requires_grad", False) for a in arguments)
        return self._wrap(result, live and torch.is_grad_enabled())

    def constant_sizes(self) -> list[int]:
        sizes = {c.number: math.prod(c.stored) for *_, c in self._known.values()}
        return [sizes.get(number, 1) for number in range(len(self.constants))]

    def values(self, dtype: torch.dtype) -> list[Tensor]:
        """Each constant as a vector, with its gradients."""
        stored = {c.number: c.stored for *_, c in self._known.values() if c.stored != c.shape}
        numbers = [c if isinstance(c, float) else 0.0 for c in self.constants]
        parts = list(torch.tensor(numbers, dtype=dtype).split(1))
        for number, tensor in enumerate(self.constants):
            if isinstance(tensor, Tensor):
                part = tensor[tuple(map(slice, stored[number]))] if number in stored else tensor
                parts[number] = part.reshape(-1).to(dtype)
        return parts

    def own_values(self, dtype: torch.dtype) -> Annotated[Tensor, "paths own_size"] | None:
        parts = [t.movedim(own.axis, 0).reshape(self._paths, -1).to(dtype) for t, own in self._own]
        return torch.cat(parts, 1) if parts else None
