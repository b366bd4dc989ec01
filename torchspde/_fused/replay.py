"""From a tape to a graph, by running it again on tensors of cells."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import transforms
from .graph import OWNERS, PATHS, Cells, Graph, Slots, Untraceable
from .operations import CONTRACTIONS, COPIES, ELEMENTWISE, FILLS, VIEWS
from .tracing import Constant, Entry, Layout, Own, Positions, Tape, Variable

ARGUMENTS = ("time", "state", "noise")
_MAPS: dict[str, Callable[..., Cells]] = {
    "series": transforms.series,
    "mirrored": transforms.mirrored,
}
_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_not"}


class Step(NamedTuple):
    """`learned` marks the constants, by number, that need gradients."""

    graph: Graph
    result: Slots
    learned: set[int]


class _Replay:
    def __init__(self, tape: Tape) -> None:
        self.graph, self.dtype = Graph(), tape.arguments[1].dtype
        self.variables: list[Tensor] = []
        self.dtypes = [layout.dtype for layout in tape.arguments]
        self.constants: dict[int, Tensor] = {}
        self.learned: set[int] = set()
        for name, layout in zip(ARGUMENTS, tape.arguments, strict=True):
            slots = self.graph.add("input", math.prod(layout.shape[1:]), source=name).slots
            owners = np.arange(1, PATHS + 1)[:, None] if layout.shape else 0
            self.variables.append(_laid_out(slots * OWNERS + owners, layout))
        self.own = self.graph.add("input", max(tape.own_size, 1), source="own").slots

    def ids(self, value: Any, held: bool = True) -> Any:
        """An argument with tensors of cells for its tensors. Numbers stay numbers."""
        if isinstance(value, Variable):
            ids = self.variables[value.number]
            if held and value.held:
                return torch.as_tensor(Cells(self.graph, ids.numpy()).map("hold").ids)
            return ids
        if isinstance(value, Constant):
            if value.number not in self.constants:
                node = self.graph.add("constant", math.prod(value.stored), source=value.number)
                self.constants[value.number] = torch.as_tensor(node.slots * OWNERS)
            if value.learned:
                self.learned.add(value.number)
            return self.constants[value.number].view(value.stored).expand(value.shape)
        if isinstance(value, Own):
            slots = self.own[value.offset :][: math.prod(value.shape) // PATHS]
            rest = np.delete(value.shape, value.axis)
            owned = (slots * OWNERS + np.arange(1, PATHS + 1)[:, None]).reshape(PATHS, *rest)
            return torch.as_tensor(owned).movedim(0, value.axis)
        if isinstance(value, Positions):
            return torch.frombuffer(bytearray(value.content), dtype=value.dtype).view(value.shape)
        return tuple(self.ids(item, held) for item in value) if type(value) is tuple else value

    def cells(self, value: Any) -> Any:
        ids = self.ids(value)
        return Cells(self.graph, ids.numpy()) if isinstance(ids, Tensor) else ids

    def moved(self, entry: Entry) -> list[Tensor]:
        arguments = self.ids(entry.arguments, entry.name not in VIEWS)
        if entry.name == "constant_pad_nd" and len(arguments) > 2:
            arguments = (*arguments[:2], int(self.graph.cells(arguments[2]).ids))
        result = entry.operator(*arguments, **dict(entry.options))
        return [result] if isinstance(result, Tensor) else list(result)

    def computed(self, entry: Entry, dtype: torch.dtype) -> Cells:
        name, graph = entry.name, self.graph
        if name in FILLS:
            return self.cast(graph.cells(self.cells(FILLS[name](*entry.arguments))), dtype, name)
        if name in _BITWISE and dtype != torch.bool:
            raise Untraceable("it works on the bits of whole numbers")
        function = (ELEMENTWISE | CONTRACTIONS | _MAPS)[name]
        options = {key: self.cells(value) for key, value in entry.options}
        try:
            result = function(*map(self.cells, entry.arguments), **options)
        except (TypeError, AttributeError) as error:
            raise Untraceable(f"it calls {entry.operator} in an unusual way") from error
        return self.cast(result, dtype, name)

    def cast(self, x: Cells, dtype: torch.dtype, name: str) -> Cells:
        """Every number is held in the run's precision, with the value that `dtype` would give."""
        if dtype == torch.bool:
            return x.ne(0) if name in ("_to_copy", "copy", "add", "fill") else x
        if dtype in (torch.int32, torch.int64):
            return x.map("trunc")
        if dtype not in (torch.float32, torch.float64):
            raise Untraceable(f"it computes in {dtype}")
        return x.map("single") if dtype.itemsize < self.dtype.itemsize else x

    def run(self, entry: Entry) -> None:
        self.dtypes += [layout.dtype for layout in entry.results]
        if entry.name in VIEWS:
            self.variables += self.moved(entry)
        elif entry.name in COPIES:
            self.variables.append(_laid_out(self.moved(entry)[0].numpy(), entry.results[0]))
        elif entry.results:
            (layout,) = entry.results
            self.variables.append(_laid_out(self.computed(entry, layout.dtype).ids, layout))
        else:
            # The cells share memory as the tensors did, so every view sees the change.
            number = entry.arguments[0].number
            result = self.computed(entry, self.dtypes[number])
            self.variables[number].copy_(torch.tensor(result.ids))


def _laid_out(ids: np.ndarray, layout: Layout) -> Tensor:
    """With the strides that the real tensor had, so that the same views exist."""
    given = torch.tensor(ids)
    given = given.reshape(layout.shape) if ids.size == math.prod(layout.shape) else given
    return torch.empty_strided(layout.shape, layout.strides, dtype=torch.int64).copy_(given)


def replay(tape: Tape) -> Step:
    with torch.inference_mode(False), torch.device("cpu"):
        player = _Replay(tape)
        for entry in tape.entries:
            player.run(entry)
        slots, owners = np.divmod(player.ids(tape.result).numpy(), OWNERS)
    if ((owners > 0) & (owners != np.arange(1, PATHS + 1)[:, None])).any():
        raise Untraceable("it mixes paths")
    if (slots != slots[0]).any():
        raise Untraceable("it treats each path in its own way")
    return Step(player.graph, slots[0], player.learned)
