"""The numbers that stay the same from step to step."""

import copy
import dataclasses

import numpy as np
import torch
from torch import Tensor

from .graph import SOURCES, Node, padded_rows, rows_at_once
from .interpreter import Interpreter
from .replay import Step


class Constants:
    """Turns the nodes that depend on constants alone into constants, computed once a solve.

    `values` are the tape's constants, then those, then a 0.
    """

    def __init__(self, step: Step, sizes: list[int]) -> None:
        graph = step.graph
        nodes = step.graph.needed_for([step.result])
        fixed: set[Node] = set()
        learned = {
            node for node in nodes if node.operation == "constant" and node.source in step.learned
        }
        for node in nodes:
            operands = set(map(graph.node_of, node.operands))
            if node.operation != "input" and operands <= fixed:
                fixed.add(node)
                learned |= {node} if operands & learned else set()
        whole = copy.copy(graph)
        whole.nodes = [dataclasses.replace(node) for node in graph.nodes]
        for node in fixed:
            node.operands = []
        # With their operands cut off, only those that the steps themselves read are still needed.
        nodes = graph.needed_for([step.result])
        moved = [node for node in nodes if node in fixed and node.operation not in SOURCES]
        for number, node in enumerate(moved, start=len(sizes)):
            node.operation = "constant"
            node.source = number
        starts = np.cumsum([0, *sizes, *(node.size for node in moved)]).tolist()
        self.offsets = dict(enumerate(starts))
        self.size = starts[-1] + 1
        self.learned = [node for node in nodes if node in learned]
        slots = [node.slots for node in moved]
        self._derived = Interpreter(whole, np.concatenate(slots), self.offsets) if moved else None

    def values(self, given: Tensor) -> Tensor:
        derived = [] if self._derived is None else [self._derived(given)[0]]
        return torch.cat([given, *derived, given.new_zeros(1)])


class Pool:
    """What the code reads: the values of the `constants`, then tables and packed matrices."""

    def __init__(self, constants: Constants) -> None:
        self._offsets = constants.offsets
        self._zero = constants.size - 1
        self.size = constants.size
        self._starts: dict[Node, int] = {}
        self._parts: list[np.ndarray] = []
        self._picks: list[tuple[int, np.ndarray]] = []

    def _append(self, numbers: np.ndarray) -> int:
        self._parts.append(numbers.ravel())
        self.size += numbers.size
        return self.size - numbers.size

    def start(self, node: Node) -> int:
        if node.operation == "constant":
            return self._offsets[node.source]
        if node not in self._starts:
            self._starts[node] = self._append(node.source)
        return self._starts[node]

    def pack(self, node: Node, matrix: np.ndarray) -> int:
        """A matrix of positions in `node`, in the order that the product reads it."""
        padded = np.full((padded_rows(len(matrix)), matrix.shape[1]), -1)
        padded[: len(matrix)] = matrix
        order = (
            padded.reshape(-1, rows_at_once(len(matrix)), matrix.shape[1]).swapaxes(1, 2).ravel()
        )
        if node.operation == "table":
            return self._append(np.where(order < 0, 0.0, node.source[order]))
        self._picks.append((self.size, np.where(order < 0, self._zero, order + self.start(node))))
        return self._append(np.zeros(order.size))

    def filled(self, values: np.ndarray) -> np.ndarray:
        pool = np.concatenate([values, *self._parts], dtype=values.dtype)
        for start, picks in self._picks:
            pool[start : start + len(picks)] = values[picks]
        return pool
