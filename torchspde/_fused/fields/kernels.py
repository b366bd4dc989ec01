"""The compiled functions that move a block's numbers or multiply its lines by a matrix."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from ..._native.code import INDEX, WORD, Array, Function, Pointer, Type, Value, transposed
from ..._native.machine import Library, once
from .layout import LINE_VECTORS

# The product of a matrix with a tile keeps so many rows of sums in the registers.
TILE_ROWS = 8


def _moving(vector: Type) -> Function:
    return Function("kernel", out=Array(vector), x=Array(vector), count=INDEX, stride=INDEX)


def transpose(vector: Type) -> Function:
    """Transposes `count` squares of x, and writes them `stride` vectors apart."""
    f = _moving(vector)
    with f.loop(f.count) as square:
        rows = f.x + square * vector.lanes
        columns = f.out + square * f.stride
        for n, column in enumerate(transposed([rows[n] for n in range(vector.lanes)])):
            columns[n] = column
    return f


def space_out(vector: Type) -> Function:
    """Writes `count` vectors of x, `stride` vectors apart."""
    f = _moving(vector)
    with f.loop(f.count) as i:
        f.out[i * f.stride] = f.x[i]
    return f


def gather(vector: Type) -> Function:
    """Makes `count` vectors, each from so many `pieces` of x. Lanes that no piece fills are 0.

    A piece is two words: the number in x that its first lane would get, and a bit for each lane
    that it fills. Neighbouring numbers mostly move together, so a few pieces make a vector.
    """
    sizes = dict.fromkeys(("count", "pieces"), INDEX)
    numbers = Array(Type(vector.element))
    f = Function("kernel", out=Array(vector), x=numbers, words=Array(WORD), **sizes)
    with f.loop(f.count) as i:
        result = f.variable(f.value(0.0, vector))
        with f.loop(f.pieces) as number:
            piece = f.words + (i * f.pieces + number) * 2
            bits = piece[1].cast("trunc", f"i{vector.lanes}")
            lanes = f.emit(f"bitcast {bits} to {vector.of('i1')}", vector.of("i1"))
            result[0] = (f.x + piece[0].cast("sext", "i64")).read_lanes(lanes, result[0])
        f.out[i] = result[0]
    return f


def pieces_for(
    places: Annotated[np.ndarray, "vectors lanes"],
) -> Annotated[np.ndarray, "vectors pieces 2"]:
    """The words with which `gather` reads these places. A negative place gives 0."""
    lanes = np.arange(places.shape[1])
    starts = places - lanes
    is_left = places >= 0
    pieces: list[np.ndarray] = []
    while is_left.any() or not pieces:
        start = np.take_along_axis(starts, is_left.argmax(1)[:, None], 1)
        is_filled = is_left & (starts == start)
        pieces.append(np.stack([start[:, 0], is_filled @ 2**lanes], 1))
        is_left &= ~is_filled
    return np.stack(pieces, 1)


def sum_rows(vector: Type) -> Function:
    """Makes `count` sums, of the numbers of x at the places from one of `starts` to the next."""
    numbers = Array(Type(vector.element))
    indices = dict.fromkeys(("places", "starts"), Array(WORD))
    f = Function("kernel", out=numbers, x=numbers, **indices, count=INDEX)
    with f.loop(f.count) as i:
        total = f.variable(f.value(0.0, numbers.item))
        with f.loop(f.starts[i + 1].cast("zext", "i64"), f.starts[i].cast("zext", "i64")) as term:
            total[0] = total[0] + f.x[f.places[term].cast("zext", "i64")]
        f.out[i] = total[0]
    return f


def _product(
    vector: Type, rows: int, term: Callable[[Function, Pointer, Value, int], Value]
) -> Function:
    """`groups` of so many `rows` of a matrix, `stride` numbers apart, times `count` inputs."""
    sizes = dict.fromkeys(("groups", "stride", "count"), INDEX)
    matrix = Array(Type(vector.element))
    f = Function("kernel", out=Array(vector), x=Array(vector), matrix=matrix, **sizes)
    f.may_contract = True
    with f.loop(f.groups) as group:
        entries = f.matrix + group * f.stride
        sums = [f.variable(f.value(0.0, vector)) for _ in range(rows)]
        with f.loop(f.count) as column:
            for row, total in enumerate(sums):
                total[0] = total[0] + term(f, entries, column, row)
        for row, total in enumerate(sums):
            f.out[group * rows + row] = total[0]
    return f


def tile_product(vector: Type) -> Function:
    """A matrix times the lines of a tile. Each column of a group has `TILE_ROWS` numbers."""

    def term(f: Function, entries: Pointer, column: Value, row: int) -> Value:
        return entries[column * TILE_ROWS + row].spread(vector.lanes) * f.x[column]

    return _product(vector, TILE_ROWS, term)


def line_product(vector: Type) -> Function:
    """A matrix times a single line. Each column of a group has `LINE_VECTORS` vectors."""

    def term(f: Function, entries: Pointer, column: Value, row: int) -> Value:
        number = f.x.to(entries.item)[column].spread(vector.lanes)
        return entries.to(vector)[column * LINE_VECTORS + row] * number

    return _product(vector, LINE_VECTORS, term)


@once
def _library(kernel: Callable[[Type], Function], vector: Type) -> Library:
    return Library(kernel(vector))


def call(kernel: Callable[[Type], Function], out: Pointer, *others: Pointer | Value | int) -> None:
    """Code that calls one of these functions."""
    f = out.code
    f.call(_library(kernel, out.item).function("kernel", f), out, *others)
