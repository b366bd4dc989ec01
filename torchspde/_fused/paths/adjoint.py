"""The reverse of a step: from the cotangent of its result to those of its sources."""

from collections.abc import Iterator

import numpy as np

from ..slopes import FLAT, RULES
from .graph import Cells, Graph, Node, Slots


class _Sweep:
    """The cotangents of the nodes that depend on some `sources`, as they are added up."""

    def __init__(self, graph: Graph, nodes: list[Node], sources: set[Node]) -> None:
        self.graph = graph
        self.active = set(sources)
        for node in nodes:
            if node.operation not in FLAT and any(map(self.depends, node.operands)):
                self.active.add(node)
        # The slots of each node's cotangent. Slot 0, which is 0, stands for none yet.
        self.cotangents = {node: np.zeros(node.size, np.int64) for node in self.active}

    def depends(self, slots: Slots) -> bool:
        return self.graph.node_of(slots) in self.active

    def add(self, targets: Slots, cotangent: Cells) -> None:
        """Add each cell to the cotangent of the slot beside it. Slots may repeat."""
        graph = self.graph
        node = self.graph.node_of(targets)
        order = np.argsort(targets, axis=None, kind="stable")
        terms = np.broadcast_to(cotangent.slots, targets.shape).ravel()[order]
        places, firsts, counts = np.unique(
            targets.ravel()[order] - node.start, return_index=True, return_counts=True
        )
        held = self.cotangents[node]
        for count in np.unique(counts):
            own = places[counts == count]
            rows = firsts[counts == count, None] + np.arange(count)
            parts = graph.at(terms[rows])
            total = (parts[:, 0] + parts[:, 1] if count == 2 else parts.reduce("sum")).slots
            if (taken := held[own] > 0).any():
                total[taken] = (graph.at(held[own[taken]]) + graph.at(total[taken])).slots
            held[own] = total

    def pulled(self, node: Node) -> Iterator[tuple[Slots, Cells]]:
        graph = self.graph
        cotangent = self.cotangents[node]
        if node.operation == "product":
            yield from self._through_product(node)
            return
        if node.operation == "factored":
            rows = graph.at(cotangent.reshape(len(node.operands[0]), -1))
            yield node.operands[0], graph.factored(node.source.transposed, rows)
            return
        if node.operation == "join":
            ends = np.cumsum([len(part) for part in node.operands])[:-1]
            for part, own in zip(node.operands, np.split(cotangent, ends), strict=True):
                if own.any() and self.depends(part):
                    yield part[own > 0], graph.at(own[own > 0])
            return
        used = cotangent > 0
        g = graph.at(cotangent[used])
        y = graph.at(node.slots[used])
        operands = [graph.at(slots[used]) for slots in node.operands]
        if node.operation == "sum":
            yield operands[0].slots, g[:, None]
        elif node.operation == "amax":
            tied = operands[0].eq(y[:, None])
            yield operands[0].slots, (g / tied.reduce("sum"))[:, None] * tied
        else:
            for rule, operand in zip(RULES[node.operation], operands, strict=True):
                if rule is not None and self.depends(operand.slots):
                    yield operand.slots, rule(g, y, *operands)

    def _through_product(self, node: Node) -> Iterator[tuple[Slots, Cells]]:
        graph = self.graph
        factors = list(node.factors())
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
