"""A linear map as a product of fast factors, compiled for vectors with a line in each lane."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import fft
from .code import WORD, Array, Function, Pointer, Type
from .machine import Library

Entries = Annotated[np.ndarray, "entries"]


class _Blocks(NamedTuple):
    """Small matrices of one shape, with the places that they read and write."""

    matrices: Annotated[np.ndarray, "blocks rows columns"]
    targets: Annotated[np.ndarray, "blocks rows"]
    sources: Annotated[np.ndarray, "blocks columns"]


def _ranks(places: Entries, blocks: Entries) -> tuple[Entries, Annotated[np.ndarray, "blocks"]]:
    """The number of each entry's place among its block's places, and how many each block has."""
    span = places.max() + 1
    distinct, inverse = np.unique(blocks * span + places, return_inverse=True)
    counts = np.bincount(distinct // span)
    return inverse - (np.cumsum(counts) - counts)[blocks], counts


@dataclass(frozen=True, eq=False)
class Sparse:
    """A matrix of small blocks that share no row and no column. Entries in one place add up."""

    inputs: int
    outputs: int
    rows: Entries
    columns: Entries
    values: Entries
    blocks: Entries

    def transposed(self) -> "Sparse":
        return Sparse(self.outputs, self.inputs, self.columns, self.rows, self.values, self.blocks)

    def apply(self, x: Annotated[Tensor, "*batch inputs"]) -> Annotated[Tensor, "*batch outputs"]:
        terms = x[..., torch.as_tensor(self.columns)] * x.new_tensor(self.values)
        zeros = x.new_zeros(*x.shape[:-1], self.outputs)
        return zeros.index_add(-1, torch.as_tensor(self.rows), terms)

    def _by_shape(self) -> Iterator[_Blocks]:
        row, heights = _ranks(self.rows, self.blocks)
        column, widths = _ranks(self.columns, self.blocks)
        for height, width in np.unique(np.stack([heights, widths], 1)[heights > 0], axis=0):
            has_shape = (heights == height) & (widths == width)
            own = has_shape[self.blocks]
            block = (np.cumsum(has_shape) - 1)[self.blocks[own]]
            matrices = np.zeros((has_shape.sum(), height, width))
            targets = np.zeros(matrices.shape[:2], int)
            sources = np.zeros(matrices.shape[::2], int)
            np.add.at(matrices, (block, row[own], column[own]), self.values[own])
            targets[block, row[own]] = self.rows[own]
            sources[block, column[own]] = self.columns[own]
            yield _Blocks(matrices, targets, sources)

    def write(self, out: Pointer, x: Pointer, work: Pointer) -> None:
        f = out.code
        empty = np.setdiff1d(np.arange(self.outputs), self.rows)
        if len(empty):
            places = f.table(empty, WORD)
            with f.loop(len(empty)) as i:
                out[places[i].cast("zext", "i64")] = 0.0
        for blocks in self._by_shape():
            count, height, width = blocks.matrices.shape
            matrices = f.table(blocks.matrices, Type(x.item.element))
            all_places = f.table(np.hstack([blocks.sources, blocks.targets]), WORD)
            with f.loop(count) as block:
                matrix = matrices + block * (height * width)
                places = all_places + block * (width + height)
                given = [x[places[n].cast("zext", "i64")] for n in range(width)]
                for row in range(height):
                    terms = [
                        matrix[row * width + n].spread(x.item.lanes) * given[n]
                        for n in range(width)
                    ]
                    out[places[width + row].cast("zext", "i64")] = sum(terms[1:], terms[0])


@dataclass(frozen=True)
class Fourier:
    """The sums Σⱼ zⱼ e^{±2πijk/length} of complex numbers whose two parts lie side by side."""

    length: int
    sign: int

    @property
    def inputs(self) -> int:
        return 2 * self.length

    outputs = inputs

    def transposed(self) -> "Fourier":
        return Fourier(self.length, -self.sign)

    def apply(self, x: Annotated[Tensor, "*batch inputs"]) -> Annotated[Tensor, "*batch outputs"]:
        z = torch.complex(x[..., 0::2], x[..., 1::2])
        sums = torch.fft.fft(z) if self.sign < 0 else torch.fft.ifft(z, norm="forward")
        return torch.stack([sums.real, sums.imag], -1).reshape(x.shape)

    def write(self, out: Pointer, x: Pointer, work: Pointer) -> None:
        fft.transform(out, x, work, self.length, self.sign)


class Factored:
    """The map that applies each of `factors` in turn.

    Attributes:
        cycles: its rough time on a processor.
        scratch: how many vectors its code needs to work in.
    """

    def __init__(self, factors: Sequence[Sparse | Fourier], cycles: float) -> None:
        self.factors = tuple(factors)
        self.cycles = cycles
        self.inputs = factors[0].inputs
        self.outputs = factors[-1].outputs
        # The odd size keeps the two halves of the scratch from sharing the cache's sets.
        self._half = max(max(factor.inputs, factor.outputs) for factor in factors) | 3
        self.scratch = 2 * self._half
        self._libraries: dict[Type, Library] = {}

    @functools.cached_property
    def transposed(self) -> "Factored":
        return Factored([factor.transposed() for factor in reversed(self.factors)], self.cycles)

    def apply(self, x: Annotated[Tensor, "*batch inputs"]) -> Annotated[Tensor, "*batch outputs"]:
        """The map in PyTorch."""
        for factor in self.factors:
            x = factor.apply(x)
        return x

    def call(self, out: Pointer, x: Pointer, scratch: Pointer) -> None:
        """Code that applies the map, and leaves `x` as it is."""
        if out.item not in self._libraries:
            self._libraries[out.item] = Library(self._function(out.item))
        f = out.code
        f.call(self._libraries[out.item].function("apply", f), out, x, scratch)

    def _function(self, vector: Type) -> Function:
        f = Function("apply", **dict.fromkeys(("out", "x", "scratch"), Array(vector)))
        f.may_contract = True
        x = f.x
        work = f.scratch
        spare = f.scratch + self._half
        for factor in self.factors[:-1]:
            factor.write(spare, x, work)
            work, spare = spare, work
            x = work
        self.factors[-1].write(f.out, x, work)
        return f
