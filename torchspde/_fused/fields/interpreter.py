"""A graph of blocks run in PyTorch, for gradients of gradients."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._bases.dense import Dense
from ..._bases.transforms import SeriesMap
from ..._core.module import Placement
from ..._core.types import Vector
from .. import instructions
from .graph import Block, ConstantPart, MatrixAlong
from .lowering import Sources
from .replay import FieldStep


class FieldInterpreter:
    """Takes one step. Each block is a tensor with an axis of paths before its own."""

    def __init__(self, step: FieldStep, sources: Sources) -> None:
        self._step = step
        self._sources = sources
        self._blocks = step.graph.needed_for(step.result)

    def __call__(self, values: Tensor, paths: int, **inputs: Tensor) -> Vector:
        known: dict[Block, Tensor] = {}
        for block in self._blocks:
            if block.operands:
                result = self._computed(block, [known[x] for x in block.operands], values)
            else:
                result = self._source(block, values, inputs)
            known[block] = result.to(values.dtype).expand(paths, *block.shape)
        return torch.cat([known[block].reshape(paths, -1) for block in self._step.result], -1)

    def _source(self, block: Block, values: Tensor, inputs: dict[str, Tensor]) -> Tensor:
        source = block.source
        if block.operation == "input":
            return self._sources.inputs[source.name].blocks(inputs[source.name])[source.number]
        if block.operation == "constant":
            pool = inputs["own"] if source.number is None else values
            return self._sources.pool_of(source).read(pool, source)
        return inputs["time"] if block.operation == "time" else values.new_tensor(source)

    def _computed(self, block: Block, operands: list[Tensor], values: Tensor) -> Tensor:
        source = block.source
        x = operands[0]
        if block.operation == "transform":
            axis = source.axis - len(block.shape)
            if isinstance(source, MatrixAlong):
                matrix = ConstantPart(source.number, source.places)
                return Dense(self._sources.shared.read(values, matrix))(x, axis)
            return SeriesMap(source.series, Placement(x.dtype, x.device))(x, axis)
        if block.operation == "gather":
            return pad(x.reshape(len(x), -1), (0, 1))[:, torch.tensor(source.addresses())]
        function = instructions.in_pytorch(block.operation)
        if block.operation in instructions.FOLDS:
            return function(x.flatten(1), -1)
        spread = [1] * len(block.shape)
        return function(*(x if x.dim() > 1 else x.reshape(-1, *spread) for x in operands))
