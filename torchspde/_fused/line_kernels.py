"""A basis's transform as a compiled function: on a tile of lines, or on one long line."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._bases.axis_series import AxisSeries
from .._native.code import DOUBLE, DTYPES, Pointer, Type
from .._native.machine import Library
from .long_line import LongLine
from .paths import adjoint, transforms
from .paths.constants import Constants, Pool
from .paths.graph import Graph
from .paths.lowering import Lowered, Output
from .paths.replay import Step

_MOST_KEPT = 64


class LineKernel(NamedTuple):
    """`call(out, x, scratch)` writes code for the transform, which needs `scratch` vectors."""

    call: Callable[[Pointer, Pointer, Pointer], None]
    scratch: int
    cycles: float


@functools.lru_cache(maxsize=_MOST_KEPT)
def for_tile(series: AxisSeries, is_transposed: bool, vector: Type) -> LineKernel:
    """The transform of a line in each lane. It is compiled as a step with a path in each."""
    graph = Graph()
    line = graph.add("input", series.sizes[0], source="state")
    result = transforms.series(graph.at(line.slots), -1, series).slots
    pool = Pool(Constants(Step(graph, result, set()), []))
    if is_transposed:
        result = adjoint.cotangents(graph, result, {line})[line]
    code = Lowered("step", graph, [Output("result", result)], vector, pool).compiled()
    constants = pool.filled(np.zeros(1, DTYPES[vector.element]))

    def call(out: Pointer, x: Pointer, scratch: Pointer) -> None:
        f = out.code
        tables = [f.address(table.ctypes.data, table) for table in (constants, code.indices)]
        unused = scratch
        arguments = [out, x, x, unused, unused, unused, scratch, *tables, unused]
        f.call(f.address(code.address, code), *arguments, f.value(0.0, DOUBLE))

    return LineKernel(call, code.work, code.cycles)


@functools.lru_cache(maxsize=_MOST_KEPT)
def for_one_line(series: AxisSeries, is_transposed: bool, vector: Type) -> LineKernel:
    """The transform of a line whose neighbouring numbers fill the lanes."""
    line = LongLine(series, series.analysis == is_transposed, vector.element)
    library = Library(line.function)

    def call(out: Pointer, x: Pointer, scratch: Pointer) -> None:
        out.code.call(library.function("apply", out.code), out, x, scratch)

    return LineKernel(call, math.ceil(line.numbers / vector.lanes), line.cycles)
