"""The transforms of large fields, for an eager step. Neighbouring lines fill the lanes."""

import functools
import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._bases.axis_series import AxisSeries
from .._bases.delegation import Delegate
from .._core.tensors import is_func_wrapped
from .._core.types import Shape
from .._native.code import INDEX, Array, Function, Pointer, Type, Value, aligned, transposed
from .._native.machine import Library
from .._native.threads import ThreadedCall
from . import line_kernels, loops

# Longer lines go to PyTorch's FFT, and fewer numbers are not worth leaving PyTorch for.
_LONGEST = 4200
_FEWEST_NUMBERS = 2**12
_CYCLES_PER_THREAD = 30_000
# A turn takes several tiles, so that two threads seldom write to the same cache line.
_TILES_PER_TURN = 4


def _move(tile: Pointer, size: int, start_of: Callable[[Value], Pointer], reading: bool) -> None:
    """Code that copies a tile from or to lines that lie side by side."""
    with tile.code.loop(size) as i:
        row = start_of(i).to(tile.item)
        source, target = (row, tile + i) if reading else (tile + i, row)
        target[0] = source[0]


def _move_transposed(tile: Pointer, size: int, lines: Pointer, reading: bool) -> None:
    """The same for lines that follow each other. The last square overlaps the one before."""
    f = tile.code
    lanes = tile.item.lanes
    with f.loop(math.ceil(size / lanes)) as square:
        start = (square * lanes).intrinsic("smin", f.value(size - lanes, INDEX))
        rows = [(lines + (start + n * size)).to(tile.item) for n in range(lanes)]
        columns = [tile + (start + n) for n in range(lanes)]
        sources, targets = (rows, columns) if reading else (columns, rows)
        for target, value in zip(targets, transposed([s[0] for s in sources]), strict=True):
            target[0] = value


@functools.lru_cache(maxsize=32)
def _library(series: AxisSeries, vector: Type, side_by_side: bool) -> Library:
    """x is (groups, inputs, lines) if they lie `side_by_side`, and else (lines, inputs).

    The last tile of a group overlaps the one before, in place of being padded.
    """
    numbers = Array(Type(vector.element))
    sizes = dict.fromkeys(("tiles", "per_group", "lines"), INDEX)
    scratch = dict.fromkeys(("given", "result", "work"), Array(vector))
    f = Function("lines", **sizes, x=numbers, out=numbers, counter=Array(INDEX), **scratch)

    def move(field: Pointer, size: int, tile: Pointer, reading: bool) -> None:
        if side_by_side:
            _move(tile, size, lambda i: field + ((group * size + i) * f.lines + first), reading)
        else:
            _move_transposed(tile, size, field + first * size, reading)

    inputs, outputs = series.sizes
    with f.shared_loop(f.counter, (f.tiles + (_TILES_PER_TURN - 1)) // _TILES_PER_TURN) as turn:
        start = turn * _TILES_PER_TURN
        with f.loop((start + _TILES_PER_TURN).intrinsic("smin", f.tiles), start) as tile:
            group = tile // f.per_group
            first = (tile % f.per_group * vector.lanes).intrinsic("smin", f.lines - vector.lanes)
            move(f.x, inputs, f.given, True)
            line_kernels.for_tile(series, False, vector).call(f.result, f.given, f.work)
            move(f.out, outputs, f.result, False)
    return Library(f)


def _job(series: AxisSeries, shape: Shape, axis: int, dtype: np.dtype) -> ThreadedCall | None:
    """The call that transforms an array of this shape, or None if PyTorch had better."""
    inputs, outputs = series.sizes
    vector = loops.vector_of(dtype)
    size = math.prod(shape)
    inner = math.prod(shape[axis:][1:])
    lines = inner if inner > 1 else size // inputs
    suits = vector.lanes <= min(lines, inputs, outputs) and max(series.sizes) <= _LONGEST
    if not suits or size < _FEWEST_NUMBERS or shape[axis] != inputs:
        return None
    kernel = line_kernels.for_tile(series, False, vector)
    per_group = math.ceil(lines / vector.lanes)
    tiles = size // inputs // lines * per_group
    sizes = {"given": inputs, "result": outputs, "work": kernel.scratch}
    return ThreadedCall(
        _library(series, vector, inner > 1),
        "lines",
        int(tiles * kernel.cycles / _CYCLES_PER_THREAD),
        lambda: {name: aligned(count * vector.lanes, dtype) for name, count in sizes.items()},
        {"tiles": tiles, "per_group": per_group, "lines": lines, "x": None, "out": None},
    )


class NativeLines(Delegate):
    """Takes the transforms that need no gradients, where there are enough lines."""

    def __init__(self) -> None:
        self._jobs: dict[tuple[AxisSeries, Shape, int, np.dtype], ThreadedCall | None] = {}

    def series(self, x: Tensor, series: AxisSeries, axis: int) -> Tensor | None:
        if x.requires_grad or is_func_wrapped(x):
            return None
        given = x.contiguous().numpy()
        key = (series, given.shape, axis, given.dtype)
        if key not in self._jobs:
            self._jobs[key] = _job(*key)
        job = self._jobs[key]
        if job is None:
            return None
        out = x.new_empty((*given.shape[:axis], series.sizes[1], *given.shape[axis:][1:]))
        job.run(x=given, out=out.numpy())
        return out
