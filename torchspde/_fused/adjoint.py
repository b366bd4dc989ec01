"""The reverse of a step: from the cotangent of its result to those of its sources.

The rules are PyTorch's, also where a function has a kink.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .graph import Cells, Graph, Node, Slots


def _share(first: Cells, second: Cells) -> Cells:
    """What goes to `first` of a maximum."""
    return first.eq(second).where(0.5, (first < second).eq(0))


def _by_exponent(g: Cells, y: Cells, a: Cells, b: Cells) -> Cells:
    return g * (a.eq(0) * (b >= 0)).where(0, y * a.map("log"))


_ERF = 2 / math.sqrt(math.pi)
# For each operand, its cotangent from the result's cotangent g, the result y and the operands.
_RULES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "add": (lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b) * y),
    "where": (None, lambda g, y, c, a, b: c.where(g, 0), lambda g, y, c, a, b: c.where(0, g)),
    "maximum": (lambda g, y, a, b: g * _share(a, b), lambda g, y, a, b: g * _share(b, a)),
    "minimum": (lambda g, y, a, b: g * _share(b, a), lambda g, y, a, b: g * _share(a, b)),
    "pow": (lambda g, y, a, b: b.eq(0).where(0, g * b * a.map("pow", b - 1)), _by_exponent),
    "fmod": (lambda g, y, a, b: g, lambda g, y, a, b: -g * (a / b).map("trunc")),
    "atan2": (
        lambda g, y, a, b: (a * a + b * b).eq(0).where(0, g * b / (a * a + b * b)),
        lambda g, y, a, b: (a * a + b * b).eq(0).where(0, -g * a / (a * a + b * b)),
    ),
    "single": (lambda g, y, x: g,),
    "neg": (lambda g, y, x: -g,),
    "abs": (lambda g, y, x: g * ((x > 0) - (x < 0)),),
    "sqrt": (lambda g, y, x: g / (2 * y),),
    "exp": (lambda g, y, x: g * y,),
    "expm1": (lambda g, y, x: g * (y + 1),),
    "log": (lambda g, y, x: g / x,),
    "log1p": (lambda g, y, x: g / (1 + x),),
    "sin": (lambda g, y, x: g * x.map("cos"),),
    "cos": (lambda g, y, x: -g * x.map("sin"),),
    "tan": (lambda g, y, x: g * (1 + y * y),),
    "asin": (lambda g, y, x: g / (1 - x * x).map("sqrt"),),
    "acos": (lambda g, y, x: -g / (1 - x * x).map("sqrt"),),
    "atan": (lambda g, y, x: g / (1 + x * x),),
    "sinh": (lambda g, y, x: g * x.map("cosh"),),
    "cosh": (lambda g, y, x: g * x.map("sinh"),),
    "tanh": (lambda g, y, x: g * (1 - y * y),),
    "asinh": (lambda g, y, x: g / (x * x + 1).map("sqrt"),),
    "acosh": (lambda g, y, x: g / (x * x - 1).map("sqrt"),),
    "atanh": (lambda g, y, x: g / (1 - x * x),),
    "erf": (lambda g, y, x: g * _ERF * (-x * x).map("exp"),),
    "erfc": (lambda g, y, x: g * -_ERF * (-x * x).map("exp"),),
}
_FLAT = {"hold", "lt", "le", "eq", "ne", "floor", "ceil", "trunc", "round"}


class _Sweep:
    def __init__(self, graph: Graph, nodes: list[Node], sources: set[Node]) -> None:
        self.graph, self.active = graph, set(sources)
        for node in nodes:
            if node.operation not in _FLAT and any(map(self.depends, node.operands)):
                self.active.add(node)
        # The slots of each node's cotangent. Slot 0, which is 0, stands for none yet.
        self.cotangents = {node: np.zeros(node.size, np.int64) for node in self.active}

    def depends(self, slots: Slots) -> bool:
        return self.graph.node_of(slots) in self.active

    def add(self, targets: Slots, cotangent: Cells) -> None:
        """Add each cell to the cotangent of the slot beside it. Slots may repeat."""
        graph, node = self.graph, self.graph.node_of(targets)
        order = np.argsort(targets, axis=None, kind="stable")
        terms = np.broadcast_to(cotangent.slots, targets.shape).ravel()[order]
        places, firsts, counts = np.unique(
            targets.ravel()[order] - node.start, return_index=True, return_counts=True
        )
        held = self.cotangents[node]
        for count in np.unique(counts):
            own, rows = places[counts == count], firsts[counts == count, None] + np.arange(count)
            parts = graph.at(terms[rows])
            total = (parts[:, 0] + parts[:, 1] if count == 2 else parts.reduce("sum")).slots
            if (taken := held[own] > 0).any():
                total[taken] = (graph.at(held[own[taken]]) + graph.at(total[taken])).slots
            held[own] = total

    def pulled(self, node: Node) -> Iterator[tuple[Slots, Cells]]:
        graph, cotangent = self.graph, self.cotangents[node]
        if node.operation == "product":
            yield from self._through_product(node)
            return
        if node.operation == "join":
            ends = np.cumsum([len(part) for part in node.operands])[:-1]
            for part, own in zip(node.operands, np.split(cotangent, ends), strict=True):
                if own.any() and self.depends(part):
                    yield part[own > 0], graph.at(own[own > 0])
            return
        used = cotangent > 0
        g, y = graph.at(cotangent[used]), graph.at(node.slots[used])
        operands = [graph.at(slots[used]) for slots in node.operands]
        if node.operation == "sum":
            yield operands[0].slots, g[:, None]
        elif node.operation == "amax":
            tied = operands[0].eq(y[:, None])
            yield operands[0].slots, (g / tied.reduce("sum"))[:, None] * tied
        else:
            for rule, operand in zip(_RULES[node.operation], operands, strict=True):
                if rule is not None and self.depends(operand.slots):
                    yield operand.slots, rule(g, y, *operands)

    def _through_product(self, node: Node) -> Iterator[tuple[Slots, Cells]]:
        graph, factors = self.graph, list(node.factors())
        gs = [graph.at(self.cotangents[node][slots - node.start]) for *_, slots in factors]
        if self.depends(factors[0][1]):
            pairs = [(graph.at(matrix.T), g) for (matrix, *_), g in zip(factors, gs, strict=True)]
            pulled = np.concatenate([part.ids.ravel() for part in graph.products(pairs)])
            yield np.concatenate([x.ravel() for _, x, _ in factors]), Cells(graph, pulled)
        for (matrix, vectors, _), g in zip(factors, gs, strict=True):
            if self.depends(matrix):
                outer = Cells(graph, g.ids.T)[:, None, :] * graph.at(vectors.T)
                yield matrix, outer.reduce("sum")


def cotangents(graph: Graph, result: Slots, sources: set[Node]) -> dict[Node, Slots]:
    """The graph gains the input "cotangent", and the nodes that compute the sources' from it."""
    nodes = graph.needed_for([result])
    sweep = _Sweep(graph, nodes, sources)
    given = graph.at(graph.add("input", len(result), source="cotangent").slots)
    for positions in graph.by_node(result):
        if sweep.depends(result[positions]):
            sweep.add(result[positions], given[positions])
    for node in reversed(nodes):
        if node in sweep.active and node.operands and sweep.cotangents[node].any():
            for targets, cotangent in sweep.pulled(node):
                sweep.add(targets, cotangent)
    return {node: sweep.cotangents[node] for node in sources}
