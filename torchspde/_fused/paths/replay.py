"""From a tape to a graph, by running it again on tensors of cells."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..expression import PATHS, Untraceable
from ..operations import VIEWS
from ..records import Constant, Entry, Layout, Own, Positions, Variable
from ..replay import Replay
from ..tracing import Tape
from . import transforms
from .graph import OWNERS, Cells, Graph, Slots

ARGUMENTS = ("time", "state", "noise")
_TRANSFORMS: dict[str, Callable[..., Cells]] = {
    "series": transforms.series,
    "product": transforms.product,
    "mirrored": transforms.mirrored,
}


class Step(NamedTuple):
    """`learned` marks the constants, by number, that need gradients."""

    graph: Graph
    result: Slots
    learned: set[int]


class _CellReplay(Replay[Cells]):
    """A tape run on tensors of cells, which PyTorch's own operators can move."""

    def __init__(self, tape: Tape) -> None:
        super().__init__(tape, _TRANSFORMS)
        self.graph = Graph()
        self.variables: list[Tensor] = []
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
            return value.tensor()
        return tuple(self.ids(item, held) for item in value) if type(value) is tuple else value

    def operand(self, argument: object) -> object:
        ids = self.ids(argument)
        return Cells(self.graph, ids.numpy()) if isinstance(ids, Tensor) else ids

    def expression(self, value: object) -> Cells:
        return self.graph.cells(value)

    def _moved(self, entry: Entry) -> list[Tensor]:
        arguments = self.ids(entry.arguments, entry.name not in VIEWS)
        if entry.name == "constant_pad_nd" and len(arguments) > 2:
            arguments = (*arguments[:2], int(self.graph.cells(arguments[2]).ids))
        result = entry.operator(*arguments, **dict(entry.options))
        return [result] if isinstance(result, Tensor) else list(result)

    def view(self, entry: Entry) -> None:
        self.variables += self._moved(entry)

    def copy(self, entry: Entry) -> None:
        self.variables.append(_laid_out(self._moved(entry)[0].numpy(), entry.results[0]))

    def store(self, result: Cells, layout: Layout) -> None:
        self.variables.append(_laid_out(result.ids, layout))

    def overwrite(self, number: int, result: Cells) -> None:
        # The cells share memory as the tensors did.
        self.variables[number].copy_(torch.tensor(result.ids))


def _laid_out(ids: np.ndarray, layout: Layout) -> Tensor:
    given = torch.tensor(ids)
    given = given.reshape(layout.shape) if ids.size == math.prod(layout.shape) else given
    return torch.empty_strided(layout.shape, layout.strides, dtype=torch.int64).copy_(given)


def replay(tape: Tape) -> Step:
    with torch.inference_mode(False), torch.device("cpu"):
        player = _CellReplay(tape)
        player.run()
        slots, owners = np.divmod(player.ids(tape.result).numpy(), OWNERS)
    if ((owners > 0) & (owners != np.arange(1, PATHS + 1)[:, None])).any():
        raise Untraceable("it mixes paths")
    if (slots != slots[0]).any():
        raise Untraceable("it treats each path in its own way")
    return Step(player.graph, slots[0], player.learned)
