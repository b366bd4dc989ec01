"""From a tape to a graph of blocks, by running it again on lazy tensors."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..._core.types import Shape
from ..expression import PATHS, Untraceable
from ..records import Constant, Entry, Layout, Own, Positions, Variable
from ..replay import Replay
from ..tracing import Tape
from .graph import Block, FieldGraph
from .places import NOWHERE, Lattice, dense_strides
from .storages import (
    Elementwise,
    Fixed,
    InputRows,
    Joined,
    Reader,
    Rearranged,
    Storage,
    Uniform,
)
from .tensors import Lazy

# What is left of a row after its whole fields is taken number by number, if it is this short.
_FEW_COLUMNS = 8


class FieldSizes(NamedTuple):
    """The modes on each axis of a field of the state, and of one of the noise."""

    state: Shape
    noise: Shape


class FieldStep(NamedTuple):
    """A step's graph, the shapes of the blocks in its state and noise, and its next state."""

    graph: FieldGraph
    state: list[Shape]
    noise: list[Shape]
    result: list[Block]


def _partition(width: int, field: Shape) -> list[Shape]:
    """The blocks of a row: as many fields as fit, and then the rest."""
    count, rest = divmod(width, math.prod(field))
    shapes = [field] * count + ([()] * rest if rest <= _FEW_COLUMNS else [(rest,)])
    return [shape if math.prod(shape) > 1 else () for shape in shapes]


def _places(layout: Layout) -> Lattice:
    return Lattice(layout.offset, layout.shape, layout.strides)


@dataclass
class _Memory:
    """What a tensor and all its views share. Writing in place gives it a new storage."""

    storage: Storage


class _LazyVariable(NamedTuple):
    """A traced tensor: its places in some memory."""

    memory: _Memory
    places: Lattice


class _LazyReplay(Replay[Lazy]):
    """A tape run on lazy tensors, for a domain with `rank` axes."""

    def __init__(self, tape: Tape, step: FieldStep, rank: int) -> None:
        transforms: dict[str, Callable[..., Lazy]] = {
            "series": functools.partial(Lazy.series, rank=rank),
            "product": functools.partial(Lazy.product, rank=rank),
            "mirrored": lambda x, matrix: x.product(-1, matrix, rank=1),
        }
        super().__init__(tape, transforms)
        self._graph = step.graph
        self._own = Fixed(None, tape.own_size, tape.own_is_live)
        storages = (
            Uniform(step.graph.add("time", ())),
            InputRows("state", step.state, PATHS),
            InputRows("noise", step.noise, PATHS),
        )
        self._variables = [
            _LazyVariable(_Memory(storage), Lattice.dense(layout.shape))
            for storage, layout in zip(storages, tape.arguments, strict=True)
        ]

    def _tensor(self, argument: Variable | Constant | Own) -> Lazy:
        graph = self._graph
        if isinstance(argument, Variable):
            memory, places = self._variables[argument.number]
            tensor = Lazy(graph, memory.storage, places)
            return tensor.map("hold") if argument.held else tensor
        if isinstance(argument, Constant):
            storage = Fixed(argument.number, math.prod(argument.stored), argument.learned)
            return Lazy(graph, storage, Lattice.dense(argument.stored)).expanded(argument.shape)
        row = tuple(np.delete(argument.shape, argument.axis).tolist())
        places = Lattice(argument.offset, (PATHS, *row), (self._own.size, *dense_strides(row)))
        return Lazy(graph, self._own, places).moved(0, argument.axis)

    def operand(self, argument: object) -> object:
        if isinstance(argument, Variable | Constant | Own):
            return self._tensor(argument)
        if isinstance(argument, Positions):
            return argument.tensor()
        return tuple(map(self.operand, argument)) if type(argument) is tuple else argument

    def expression(self, value: object) -> Lazy:
        if isinstance(value, Lazy):
            return value
        return Lazy(self._graph, Uniform(self._graph.number(value)), Lattice.dense(()))  # type: ignore[arg-type]

    def view(self, entry: Entry) -> None:
        memory = self._variables[entry.arguments[0].number].memory
        self._variables += [_LazyVariable(memory, _places(layout)) for layout in entry.results]

    def copy(self, entry: Entry) -> None:
        (layout,) = entry.results
        first, *others = map(self.operand, entry.arguments)
        if entry.name in ("cat", "stack"):
            assert isinstance(first, tuple)
            axis = others[0] if others else 0
            assert isinstance(axis, int)
            if entry.name == "stack":
                first = tuple(part.as_column().moved(-1, axis) for part in first)
            parts = [part.view for part in first if math.prod(part.shape)]
            storage: Storage = Joined(parts, axis % len(layout.shape), layout.shape)
            self.store(Lazy(self._graph, storage, Lattice.dense(layout.shape)), layout)
        elif entry.name == "clone":
            self.store(self.expression(first), layout)
        else:
            self.store(self._rearranged(entry, self.expression(first), others), layout)

    def _rearranged(self, entry: Entry, x: Lazy, others: list[object]) -> Lazy:
        """The result of an operator that moves numbers, found by applying it to their addresses."""
        if entry.name == "constant_pad_nd" and others[1:] not in ([], [0]):
            raise Untraceable("it pads with a number other than 0")
        # Whatever such an operator leaves empty is 0.
        numbered = torch.as_tensor(x.view.places.addresses() - NOWHERE)
        moved = entry.operator(numbered, *others, **dict(entry.options)).numpy() + NOWHERE
        storage = Rearranged([(x.view.storage, moved.ravel())], moved.shape)
        return Lazy(self._graph, storage, Lattice.dense(moved.shape))

    def _laid_out(self, result: Lazy, places: Lattice) -> Storage:
        """A storage that has `result` at these places."""
        if math.prod(result.shape) == places.size:
            result = result.reshaped(places.shape)
        view = result.expanded(places.shape).view
        return view.storage if view.places == places else Elementwise(None, [view], places)

    def store(self, result: Lazy, layout: Layout) -> None:
        places = _places(layout)
        self._variables.append(_LazyVariable(_Memory(self._laid_out(result, places)), places))

    def overwrite(self, number: int, result: Lazy) -> None:
        memory, places = self._variables[number]
        old = memory.storage
        if places.size == old.size:
            memory.storage = self._laid_out(result, places)
            return
        new = self._laid_out(result, Lattice.dense(places.shape))
        written = np.full(old.size, NOWHERE)
        written[places.addresses().ravel()] = np.arange(places.size)
        kept = np.where(written == NOWHERE, np.arange(old.size), NOWHERE)
        memory.storage = Rearranged([(new, written), (old, kept)], places.shape)

    def next_state(self, shapes: list[Shape], path: int) -> list[Block]:
        """The blocks of the step's result for one of the traced paths."""
        result = self._tensor(self.tape.result)
        whole = Lattice.dense(result.shape)
        reader = Reader(self._graph, path)
        blocks = []
        start = path * result.shape[1]
        for shape in shapes:
            block = reader.read(result.view.at(Lattice.dense(shape, start), whole))
            blocks.append(self._graph.spread(block, shape))
            start += math.prod(shape)
        return blocks


def replay(tape: Tape, sizes: FieldSizes) -> FieldStep:
    """The step of one path. Raises `Untraceable` unless all paths take that same step."""
    _, state, noise = tape.arguments
    shapes = _partition(state.shape[1], sizes.state)
    step = FieldStep(FieldGraph(), shapes, _partition(noise.shape[1], sizes.noise), [])
    with torch.inference_mode(False), torch.device("cpu"):
        player = _LazyReplay(tape, step, rank=len(sizes.state))
        player.run()
    first, *others = (player.next_state(shapes, path) for path in range(PATHS))
    if any(result != first for result in others):
        raise Untraceable("it treats each path in its own way")
    return step._replace(result=first)
