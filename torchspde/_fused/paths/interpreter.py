"""A graph run in PyTorch: for what is computed once, and for gradients of gradients."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.types import Vector
from .. import instructions
from .graph import REDUCTIONS, Graph, Node, Slots, padded_rows


class Interpreter:
    """Gives the numbers in `slots`. `offsets` says where each constant is among the values."""

    def __init__(self, graph: Graph, slots: Slots, offsets: Mapping[int, int]) -> None:
        self.graph = graph
        self.offsets = offsets
        self.nodes = graph.needed_for([slots])
        groups = graph.by_node(slots)
        self._parts = [slots[positions] for positions in groups]
        self._order = np.argsort(np.concatenate(groups))

    def __call__(self, values: Tensor, paths: int = 1, **inputs: Tensor) -> Vector:
        known: dict[Node, Tensor] = {}

        def read(slots: Slots) -> Tensor:
            node = self.graph.node_of(slots)
            return known[node][:, torch.as_tensor(slots - node.start)]

        def compute(node: Node) -> Tensor:
            if node.operation == "input":
                return inputs[node.source]
            if node.operation == "constant":
                return values.narrow(0, self.offsets[node.source], node.size)
            if node.operation in ("literal", "table"):
                return values.new_tensor(node.source)
            if node.operation == "product":
                parts = [
                    pad(read(x) @ read(matrix)[0].T, (0, padded_rows(len(matrix)) - len(matrix)))
                    for matrix, x, _ in node.factors()
                ]
                return torch.cat([part.flatten(1) for part in parts], -1)
            operands = [read(slots) for slots in node.operands]
            if node.operation == "factored":
                return node.source.apply(*operands).flatten(1)
            if node.operation == "join":
                return torch.cat(operands, -1)
            function = instructions.in_pytorch(node.operation)
            return function(*operands, -1) if node.operation in REDUCTIONS else function(*operands)

        for node in self.nodes:
            known[node] = compute(node).to(values.dtype).expand(paths, node.size)
        return torch.cat([read(part) for part in self._parts], -1)[:, torch.as_tensor(self._order)]
