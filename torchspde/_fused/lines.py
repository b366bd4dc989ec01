"""The transforms of large fields, for an eager step. Neighbouring lines fill the lanes."""

import functools
import math

import numpy as np
from torch import Tensor

from .._bases.axis_series import AxisSeries
from .._bases.delegation import Delegate
from .._core.tensors import is_func_wrapped
from .._core.types import Shape
from .._native.code import ADDRESS, INDEX, WORD, Array, Function, Pointer, Type, Value
from .._native.machine import Library, aligned, once
from .._native.threads import ThreadedCall
from . import loops, transforms
from .constants import Constants, Pool
from .graph import Graph
from .lowering import Lowered, Output
from .replay import Step

# Longer lines go to the FFT, and fewer numbers are not worth leaving PyTorch for.
_LONGEST, _FEWEST_NUMBERS = 4200, 2**12
_CYCLES_PER_THREAD = 30_000


def _transposed(rows: list[Value]) -> list[Value]:
    f, lanes, step = rows[0].code, len(rows), len(rows) // 2
    while step:
        low = [i if not i & step else lanes + i - step for i in range(lanes)]
        high = [i + step if not i & step else lanes + i for i in range(lanes)]
        rows = [
            f.shuffle(rows[i & ~step], rows[i | step], high if i & step else low)
            for i in range(lanes)
        ]
        step //= 2
    return rows


def _driver(vector: Type, across: bool) -> Function:
    """x is (groups, inputs, lines) if `across`, and else (lines, inputs).

    The last tile, and a line's last block, overlap the one before in place of being padded.
    """
    lanes, real = vector.lanes, Array(Type(vector.element))
    sizes = dict.fromkeys(("tiles", "per_group", "lines", "inputs", "outputs"), INDEX)
    arrays = {"x": real, "out": real, "pool": real, "indices": Array(WORD), "counter": Array(INDEX)}
    scratch = dict.fromkeys(("state", "result", "work"), Array(vector))
    f = Function("lines", step=ADDRESS, **sizes, **arrays, **scratch)

    def move(field: Pointer, size: Value, tile: Pointer, reading: bool) -> None:
        if across:
            with f.loop(size) as i:
                row = (field + ((group * size + i) * f.lines + first)).to(vector)
                source, target = (row, tile + i) if reading else (tile + i, row)
                target[0] = source[0]
            return
        with f.loop((size + (lanes - 1)) >> int(math.log2(lanes))) as block:
            start = (block * lanes).intrinsic("smin", size - lanes)
            rows = [(field + ((first + n) * size + start)).to(vector) for n in range(lanes)]
            columns = [tile + (start + n) for n in range(lanes)]
            sources, targets = (rows, columns) if reading else (columns, rows)
            for target, value in zip(targets, _transposed([s[0] for s in sources]), strict=True):
                target[0] = value

    # A turn takes several tiles, so that two threads seldom write to the same cache line.
    with (
        f.shared_loop(f.counter, (f.tiles + 3) >> 2) as turn,
        f.loop((turn * 4 + 4).intrinsic("smin", f.tiles), turn * 4) as tile,
    ):
        group = f.emit(f"udiv {tile}, {f.per_group.name}", INDEX)
        first = ((tile - group * f.per_group) * lanes).intrinsic("smin", f.lines - lanes)
        move(f.x, f.inputs, f.state, True)
        loops.take_step(f, f.value(0.0, Type("double")), f.result, f.state, f.work, f.work)
        move(f.out, f.outputs, f.result, False)
    return f


@once
def _driver_library(vector: Type, across: bool) -> Library:
    return Library(_driver(vector, across))


@functools.lru_cache(maxsize=32)
def _compiled(series: AxisSeries, dtype: np.dtype) -> tuple[Lowered, Library, np.ndarray]:
    graph = Graph()
    line = graph.at(graph.add("input", series.sizes[0], source="state").slots)
    result = transforms.series(line, -1, series).slots
    pool = Pool(Constants(Step(graph, result, set()), []))
    lowered = Lowered("step", graph, [Output("result", result)], loops.vector_of(dtype), pool)
    return lowered, lowered.compiled(), pool.filled(np.zeros(1, dtype))


def _job(series: AxisSeries, shape: Shape, axis: int, dtype: np.dtype) -> ThreadedCall | None:
    (inputs, outputs), inner, size = series.sizes, math.prod(shape[axis:][1:]), math.prod(shape)
    lanes, across = loops.vector_of(dtype).lanes, inner > 1
    groups, lines = (size // inputs // inner, inner) if across else (1, size // inputs)
    suits = lanes <= min(lines, inputs, outputs) and max(series.sizes) <= _LONGEST
    suits &= not transforms.loses_to_fft(series.modes, series.period)
    if not suits or size < _FEWEST_NUMBERS or shape[axis] != inputs:
        return None
    lowered, library, pool = _compiled(series, dtype)
    per_group = -(-lines // lanes)
    common = {"tiles": groups * per_group, "per_group": per_group, "lines": lines}
    common |= {"inputs": inputs, "outputs": outputs, "step": library.addresses["step"]}
    arrays = {"pool": pool, "indices": lowered.indices, "x": None, "out": None, "held": library}
    sizes = {"state": inputs, "result": outputs, "work": lowered.work}
    return ThreadedCall(
        _driver_library(lowered.vector, across),
        "lines",
        int(groups * per_group * lowered.cycles / _CYCLES_PER_THREAD),
        lambda: {name: aligned(count * lanes, dtype) for name, count in sizes.items()},
        common | arrays,
    )


class NativeLines(Delegate):
    def __init__(self) -> None:
        self._jobs: dict[tuple[AxisSeries, Shape, int, np.dtype], ThreadedCall | None] = {}

    def series(self, x: Tensor, series: AxisSeries, axis: int) -> Tensor | None:
        if x.requires_grad or is_func_wrapped(x):
            return None
        given = x.contiguous().numpy()
        if (key := (series, given.shape, axis, given.dtype)) not in self._jobs:
            self._jobs[key] = _job(*key)
        if (job := self._jobs[key]) is None:
            return None
        out = x.new_empty((*given.shape[:axis], series.sizes[1], *given.shape[axis:][1:]))
        job.run(x=given, out=out.numpy())
        return out
