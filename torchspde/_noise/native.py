"""Noise format 1 in machine code, eight streams to a vector.

A tile's tree holds eight neighbouring increments of each level. Moving on to the next eight of
the finest level redraws only the levels that change.
"""

import math
from typing import Annotated

import numpy as np

from .._native.code import INDEX, WORD, Array, Function, Pointer, Type, Value, aligned
from .._native.machine import Library, once
from .._native.threads import ThreadedCall
from .address import Address
from .threefry import threefry

# The streams in a vector, and the neighbouring increments that a level holds.
LANES = 8
OCTET = 8
REALS = Type("double", LANES)
WORDS = Type("i32", LANES)
# What a function must be given to walk a tree. `count` is the number of vectors in a tile.
TREE: dict[str, Type | Array] = {
    "keys": Array(WORD),
    "variances": Array(Type("double")),
    "roots": INDEX,
    "finest": INDEX,
    "count": INDEX,
    "words": Array(WORDS),
    "tree": Array(REALS),
    "held": Array(INDEX),
}
# Rough processor cycles for one normal.
CYCLES = 6
_TILE_VECTORS = 32
_NORMALS_PER_THREAD = 2**15
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000


def _series(x: Value, taylor: list[float], reach: float, terms: int) -> Value:
    """A Taylor series on [0, reach], cut down to `terms` by Chebyshev's economisation."""
    kept = np.array(taylor)
    shifted = [np.array([1.0]), np.array([-1.0, 2 / reach])]
    while len(shifted) < len(taylor):
        shifted.append(2 * np.convolve(shifted[1], shifted[-1]) - np.pad(shifted[-2], (0, 2)))
    while len(kept) > terms:
        kept = (kept - shifted[len(kept) - 1] * kept[-1] / shifted[len(kept) - 1][-1])[:-1]
    *lower, result = kept.tolist()
    for coefficient in reversed(lower):
        result = x * result + coefficient
    return result


def _log(odd: Value) -> Value:
    """log(odd / 2³¹), from a mantissa between √½ and √2."""
    bits = odd.cast("sitofp", "double").cast("bitcast", "i64") + (_ONE_BITS - _SQRT_HALF_BITS)
    # Placing the exponent in the mantissa of 2⁵² converts it without a 64-bit instruction.
    exponent = ((bits >> 52) | 0x4330000000000000).cast("bitcast", "double") - (2.0**52 + 1054)
    mantissa = ((bits & (2**52 - 1)) + _SQRT_HALF_BITS).cast("bitcast", "double")
    ratio = (mantissa - 1) / (mantissa + 1)
    area = _series(ratio * ratio, [2 / (2 * k + 1) for k in range(11)], 0.02944, 7)
    return ratio * area + exponent * math.log(2)


def _cos_sin(word: Value) -> tuple[Value, Value]:
    """The cosine and sine of π·word/2³¹, from a quarter of that angle doubled twice."""
    angle = word.cast("sitofp", "double") * (math.pi * 2.0**-33)
    square = angle * angle
    reach = (math.pi / 4) ** 2
    cos = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(10)], reach, 7)
    sin = _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], reach, 7)
    sin = angle * sin
    for _ in range(2):
        doubled_cos = (cos - sin) * (cos + sin)
        sin = (sin + sin) * cos
        cos = doubled_cos
    return cos, sin


def _rotate(word: Value, bits: int) -> Value:
    return (word << bits) | (word >> (32 - bits))


def _split() -> Function:
    """Code that splits four rows of parents D into D/2 + z at `plus` and D/2 − z at `minus`."""
    rows = dict.fromkeys(("plus", "minus", "parents"), Array(REALS))
    f = Function("split", **rows, stride=INDEX, level=INDEX, quad=INDEX, **TREE)
    f.may_contract = True
    key = [f.keys[f.level * 4 + n].spread(LANES) for n in range(4)]
    quad = f.quad.cast("trunc", "i32").spread(LANES)
    scale = (f.variances[f.level] * -2.0).spread(2 * LANES)
    count = f.count
    # Three short loops, on both pairs of words at once, keep the most work in flight.
    squares = (f.tree + count * OCTET).to(Type("double", 2 * LANES))
    output = (f.tree + count * (OCTET + 4)).to(WORDS)
    pairs = output.to(Type("i32", 2 * LANES))
    with f.loop(count) as j:
        a, b, c, d = threefry(key, (*(f.words[count * n + j] for n in range(3)), quad), _rotate)
        # The last round mixes a with b and c with d, so the pairs are taken across them.
        for n, word in enumerate((a, c, d, b)):
            output[j * 4 + n] = word
    with f.loop(count) as j:
        squares[j] = _log((pairs[j * 2] & 0x7FFFFFFF) | 1) * scale
    with f.loop(count) as j:
        radii = squares[j].intrinsic("sqrt")
        waves = _cos_sin(pairs[j * 2 + 1])
        for row in range(4):
            lanes = [row // 2 * LANES + lane for lane in range(LANES)]
            radius, wave = (f.shuffle(x, x, lanes) for x in (radii, waves[row % 2]))
            mean = f.parents[count * row + j] * 0.5
            f.plus[f.stride * row + j] = mean + radius * wave
            f.minus[f.stride * row + j] = mean - radius * wave
    return f


def level_of(f: Function, level: Value) -> Pointer:
    """Where a level's increments lie. Before level 0 are four rows of zeros and room to work."""
    return f.tree + (level + 2) * f.count * OCTET


def _draw() -> Function:
    """Code that makes the finest level hold its octet number `octet`."""
    f = Function("draw", octet=INDEX, **TREE)
    count = f.count
    tree = [getattr(f, name) for name in TREE]
    with f.loop(f.finest + 1) as level:
        wanted = f.octet >> (f.finest - level)
        own = level_of(f, level)
        with f.when(f.held[level].compare("ne", wanted)):
            f.held[level] = wanted
            with f.when(level.compare("ne", 0)):
                parents = level_of(f, level - 1) + (wanted & 1) * count * 4
                f.call("split", own, own + count, parents, count * 2, level, wanted, *tree)
            with f.when(level.compare("eq", 0)), f.loop(2) as half:
                quad = wanted * 2 + half
                unused = f.tree + count * 4
                with f.when((quad * 4).compare("slt", f.roots)):
                    f.call("split", own + half * count * 4, unused, f.tree, count, 0, quad, *tree)
    return f


def increments_at(f: Function, draw: str | Value, step: Value, **changed: Pointer) -> Pointer:
    """Code that finds a step's increments, in a function that has the parameters `TREE`."""
    tree = {name: changed.get(name) or getattr(f, name) for name in TREE}
    with f.when(tree["held"][f.finest].compare("ne", step >> 3)):
        f.call(draw, step >> 3, *tree.values())
    return tree["tree"] + ((f.finest + 2) * OCTET + (step & 7)) * f.count


def tree_of(f: Function, tile: Value) -> dict[str, Pointer]:
    """Code that begins a tile, and gives its "words", "tree" and "held".

    If `f.kept` is 1, each tile has a tree of its own. Else it takes the thread's, and empties it.
    """
    own = tile * f.kept
    held = f.held + own * (f.finest + 1)
    with f.when(f.kept.compare("eq", 0)), f.loop(f.finest + 1) as level:
        held[level] = -1
    tree = f.tree + own * (f.finest + 3) * f.count * OCTET
    return {"words": f.words + tile * f.count * 3, "tree": tree, "held": held}


def _fill() -> Function:
    """Code that writes steps `start` to `stop`.

    `out` is (groups, steps, streams), and each group has `per_group` tiles.
    """
    sizes = dict.fromkeys(("start", "stop", "streams", "tiles", "per_group", "kept"), INDEX)
    f = Function("fill", out=Array(Type("double")), counter=Array(INDEX), **sizes, **TREE)
    with f.shared_loop(f.counter, f.tiles) as tile:
        tree = tree_of(f, tile)
        width = f.count * LANES
        first = tile % f.per_group * width
        inside = width.intrinsic("smin", f.streams - first)
        out = f.out + (tile // f.per_group * (f.stop - f.start) * f.streams + first)
        with f.loop(f.stop, f.start) as step:
            row = increments_at(f, "draw", step, **tree)
            target = out + (step - f.start) * f.streams
            volatile = Value(f, "false", Type("i1"))
            f.call("llvm.memcpy.p0.p0.i64", target, row, inside * 8, volatile)
    return f


@once
def library() -> Library:
    """The compiled generator."""
    return Library(_split(), _draw(), _fill())


def shared_arguments(address: Address) -> dict[str, np.ndarray | int]:
    """The arguments of `TREE` that all tiles have in common."""
    return {name: getattr(address, name) for name in ("keys", "variances", "roots", "finest")}


def new_trees(finest: int, count: int, tiles: int = 1) -> dict[str, np.ndarray]:
    """The arguments "tree" and "held", empty, for so many tiles of `count` vectors."""
    size = tiles * (finest + 3) * OCTET * count * LANES
    held = np.full(tiles * (finest + 1), -1, np.int64)
    return {"tree": aligned(size, np.float64, zeros=True), "held": held}


def in_tiles(words: Annotated[np.ndarray, "3 streams"]) -> Annotated[np.ndarray, "tiles 3 width"]:
    """Counter words in the order in which the generator reads them."""
    streams = words.shape[1]
    width = LANES * min(_TILE_VECTORS, math.ceil(streams / (4 * LANES)))
    padded = np.zeros((3, streams + -streams % width), np.int32)
    padded[:, :streams] = words
    return np.ascontiguousarray(padded.reshape(3, -1, width).swapaxes(0, 1))


class NativeSource:
    """The increments of some groups of so many `streams`, whose counter `words` are `in_tiles`."""

    def __init__(
        self,
        address: Address,
        words: Annotated[np.ndarray, "groups tiles 3 width"],
        streams: int,
        short_blocks: bool = False,
    ) -> None:
        """With `short_blocks`, the trees are kept, since walking down them anew would cost more."""
        self.address = address
        self.streams = streams
        self.groups, per_group, _, width = words.shape
        tiles = self.groups * per_group
        count = width // LANES
        kept = new_trees(address.finest, count, tiles) if short_blocks else None
        common = {
            "streams": streams,
            "tiles": tiles,
            "per_group": per_group,
            "count": count,
            "kept": short_blocks,
            "words": words,
            **shared_arguments(address),
            # Each call of `take` gives these.
            **dict.fromkeys(("out", "start", "stop")),
        }
        threads = min(tiles, self.groups * streams * address.steps // _NORMALS_PER_THREAD)
        self._call = ThreadedCall(
            library(), "fill", threads, lambda: kept or new_trees(address.finest, count), common
        )

    def by_group(self, start: int, stop: int) -> Annotated[np.ndarray, "groups steps streams"]:
        """The increments of the steps from `start` up to `stop`."""
        if not 0 <= start <= stop <= self.address.steps:
            raise IndexError(f"There are no steps {start} to {stop} of {self.address.steps}.")
        out = aligned(self.groups * (stop - start) * self.streams, np.float64)
        self._call.run(out=out, start=start + self.address.offset, stop=stop + self.address.offset)
        return out.reshape(self.groups, stop - start, self.streams)

    def take(self, start: int, stop: int) -> Annotated[np.ndarray, "steps streams"]:
        """The same for the only group."""
        (increments,) = self.by_group(start, stop)
        return increments


def source_of(
    address: Address, words: Annotated[np.ndarray, "3 streams"], short_blocks: bool = False
) -> NativeSource:
    """The source of a single group, which has the streams with these counter words."""
    return NativeSource(address, in_tiles(words)[None], words.shape[1], short_blocks)
