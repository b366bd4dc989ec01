"""The reverse of a step on fields: from the cotangent of its result to those of its sources."""

from collections.abc import Iterator, Sequence

from ..slopes import FLAT, RULES
from .graph import Block, FieldGraph, InputPart


def _pulled(block: Block, g: Block, active: set[Block]) -> Iterator[tuple[Block, Block]]:
    """Each active operand of a block whose cotangent is g, with what it gains from that."""
    graph = block.graph
    first = block.operands[0]
    if block.operation == "transform":
        yield first, graph.transform(g, block.shape, block.source.transposed())
    elif block.operation == "gather":
        yield first, graph.add("scatter", first.shape, [graph.spread(g, block.shape)], block.source)
    elif block.operation == "sum":
        yield first, g
    elif block.operation == "amax":
        tied = first.eq(block)
        yield first, g / graph.reduce("sum", tied, first.shape) * tied
    else:
        for rule, operand in zip(RULES[block.operation], block.operands, strict=True):
            if rule is not None and operand in active:
                gain = rule(g, block, *block.operands)
                is_spread = operand.shape != block.shape
                yield operand, graph.reduce("sum", gain, block.shape) if is_spread else gain


def cotangents(
    graph: FieldGraph, results: Sequence[Block], sources: Sequence[Block]
) -> dict[Block, Block]:
    """The graph gains the input "cotangent", and the blocks that compute the sources' from it."""
    blocks = graph.needed_for(results)
    active = set(sources)
    for block in blocks:
        if block.operation not in FLAT and not active.isdisjoint(block.operands):
            active.add(block)
    # A single number stands for a cotangent that is the same at every place.
    found = dict.fromkeys(active, graph.number(0))
    for number, result in enumerate(results):
        if result in active:
            found[result] += graph.add("input", result.shape, source=InputPart("cotangent", number))
    for block in reversed(blocks):
        if block in active and block.operands and not found[block].equals(0):
            for operand, gain in _pulled(block, found[block], active):
                found[operand] += gain
    return {source: graph.spread(found[source], source.shape) for source in sources}
