"""The code around a step, which is the same for every equation.

A tile is the paths that one step takes at once: as many as fill a vector, or a single field. A
thread takes one tile through all of its steps, so the state stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from .._native import functions
from .._native.code import ADDRESS, DOUBLE, INDEX, WORD, Array, Function, Pointer, Type, Value
from .._native.machine import Library, once
from .._noise.native import TREE, increments_at, tree_of

VECTOR_BYTES = 64


def vector_of(dtype: np.dtype) -> Type:
    return Type("double" if dtype == np.float64 else "float", VECTOR_BYTES // dtype.itemsize)


def step_parameters(vector: Type) -> dict[str, Type | Array]:
    """Those of a step and of its reverse. The noise is in double precision in any run."""
    names = ("result", "state", "cotangent", "sums", "noise_cotangent", "own", "work")
    fixed = {"pool": Array(Type(vector.element)), "indices": Array(WORD)}
    given: dict[str, Type | Array] = {"noise": Array(vector.of("double")), "time": DOUBLE}
    return {**dict.fromkeys(names, Array(vector)), **fixed, **given}


class StepCode(NamedTuple):
    """A compiled step or reverse step, with its table of indices.

    It needs `work` vectors of scratch memory, and takes roughly so many processor `cycles`.
    """

    library: Library
    address: int
    indices: np.ndarray
    work: int
    cycles: float

    @staticmethod
    def of(
        step: Function, indices: np.ndarray, work: int, cycles: float, *called: Function
    ) -> "StepCode":
        library = Library(step, *called, symbols=functions.symbols)
        return StepCode(library, library.addresses[step.name], indices, work, cycles)


def _over_tiles(name: str, vector: Type, **more: Type | Array) -> Function:
    """`states` is (tiles, intervals + 1, size), at the steps `bounds`.

    `given` is (tiles, steps, noise_size), or null for the seed's noise, whose numbering of steps
    starts at `offset`. `own` is (tiles, own_size). `clock` has the time at step 0, and the step.
    """
    return Function(
        name,
        **dict.fromkeys(("step", "draw"), ADDRESS),
        **dict.fromkeys(("counter", "bounds"), Array(INDEX)),
        **dict.fromkeys(("tiles", "intervals", "size", "noise_size", "own_size"), INDEX),
        **dict.fromkeys(("states", "own", "scratch", "work"), Array(vector)),
        pool=Array(Type(vector.element)),
        indices=Array(WORD),
        given=Array(vector.of("double")),
        clock=Array(DOUBLE),
        offset=INDEX,
        kept=INDEX,
        **TREE,
        **more,
    )


def _row(f: Function, tile: Value, step: Value) -> Value:
    """A step's place among those of all tiles."""
    return tile * (f.bounds[f.intervals] - f.bounds[0]) + step - f.bounds[0]


def _noise(f: Function, tile: Value, step: Value, tree: dict[str, Pointer]) -> Pointer:
    found = f.variable(Value(f, (f.given + _row(f, tile, step) * f.noise_size).name, ADDRESS))
    with f.when(f.emit(f"icmp eq {f.given}, null", Type("i1"))):
        drawn = increments_at(f, f.draw, step + f.offset, **tree)
        found[0] = Value(f, drawn.name, ADDRESS)
    return Pointer(f, found[0].name, f.given.item)


def take_step(
    f: Function, time: Value, result: Pointer, state: Pointer, noise: Pointer, own: Pointer
) -> None:
    unused = [f.work] * 3
    f.call(f.step, result, state, *unused, own, f.work, f.pool, f.indices, noise, time)


def _time(f: Function, step: Value) -> Value:
    return step.cast("sitofp", "double") * f.clock[1] + f.clock[0]


def _forward(vector: Type) -> Function:
    """Fill in all of `states` from the first."""
    f = _over_tiles("forward", vector)
    with f.shared_loop(f.counter, f.tiles) as tile:
        tree = tree_of(f, tile)
        own = f.own + tile * f.own_size
        states = f.states + tile * (f.intervals + 1) * f.size

        def before(step: Value) -> Pointer:
            return f.scratch + (step & 1) * f.size

        f.copy(before(f.bounds[0]), states, f.size)
        with f.loop(f.intervals) as interval:
            stop = f.bounds[interval + 1]
            with f.loop(stop, f.bounds[interval]) as step:
                noise = _noise(f, tile, step, tree)
                take_step(f, _time(f, step), before(step + 1), before(step), noise, own)
            f.copy(states + (interval + 1) * f.size, before(stop), f.size)
    return f


def _backward(vector: Type) -> Function:
    """Run each interval again, last first, and pull the cotangent back through its steps.

    `cotangents` is laid out like `states`, and each gains what flows back from the later ones.
    `sums` is (tiles, sum_size), and `noise_cotangents` is laid out like `given`.
    """
    f = _over_tiles(
        "backward",
        vector,
        reverse=ADDRESS,
        reverse_indices=Array(WORD),
        sum_size=INDEX,
        noises=Array(vector.of("double")),
        **dict.fromkeys(("cotangents", "sums", "noise_cotangents"), Array(vector)),
    )
    with f.shared_loop(f.counter, f.tiles) as tile:
        tree = tree_of(f, tile)
        own = f.own + tile * f.own_size
        history = f.scratch + f.size * 2

        def cotangent(turn: Value) -> Pointer:
            return f.scratch + (turn & 1) * f.size

        with f.loop(f.intervals) as from_end:
            interval = f.intervals - 1 - from_end
            place = (tile * (f.intervals + 1) + interval) * f.size
            start = f.bounds[interval]
            length = f.bounds[interval + 1] - f.bounds[interval]
            f.copy(history, f.states + place, f.size)
            with f.loop(length) as n:
                noise = f.noises + n * f.noise_size
                state = history + n * f.size
                f.copy(noise, _noise(f, tile, start + n, tree), f.noise_size)
                with f.when(n.compare("ne", length - 1)):
                    take_step(f, _time(f, start + n), state + f.size, state, noise, own)
            f.copy(f.scratch, f.cotangents + place + f.size, f.size)
            with f.loop(length) as turn:
                n = length - 1 - turn
                f.call(
                    f.reverse,
                    *(cotangent(turn + 1), history + n * f.size, cotangent(turn)),
                    f.sums + tile * f.sum_size,
                    f.noise_cotangents + _row(f, tile, start + n) * f.noise_size,
                    *(own, f.work, f.pool, f.reverse_indices, f.noises + n * f.noise_size),
                    _time(f, start + n),
                )
            with f.loop(f.size) as i:
                f.cotangents[place + i] = f.cotangents[place + i] + cotangent(length)[i]
    return f


@once
def forward_library(vector: Type) -> Library:
    return Library(_forward(vector))


@once
def backward_library(vector: Type) -> Library:
    return Library(_backward(vector))
