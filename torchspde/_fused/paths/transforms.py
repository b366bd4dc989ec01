"""The bases' transforms: by an FFT, or where that is slower as products with small matrices.

A grid of period P = pq falls into q sets of p equally spaced points. On such a set, harmonics h
and ±h mod p differ only by a phase. So the modes of each such class are first summed at one point
of each set, and a transform of length p then gives the rest. That takes about P·(2N/p + p)
multiplications in place of P·N. Sines and cosines are mirrored at the walls, which halves it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._bases.axis_series import AxisSeries
from ..._bases.intervals import Periodic
from .. import fast_series
from .graph import Cells, padded_rows

# What a row of a product costs beside its multiplications, and what a further pass does.
_ROW_COST = 3
_PASS_COST = 4
_LONGEST_SET = 512
# Measured: an FFT's passes through memory take this much longer than a product of equal count.
_FFT_WEIGHT = 1.7


class _Stages(NamedTuple):
    """values = signs·second(first(modes))[sets, places].

    Each class has its modes, and a matrix in `first`, whose rows are its cosine parts at each
    set and then, if it has any, its sine parts. `second` is (p, p).
    """

    modes_by_class: list[np.ndarray]
    first: list[np.ndarray]
    second: np.ndarray
    set_count: int
    sets: np.ndarray
    places: np.ndarray
    signs: np.ndarray


def _cost(series: AxisSeries, p: int) -> float:
    period = series.period
    modes = series.modes
    mirrored = not isinstance(series.basis, Periodic)
    sets = min(period // p // 2 + 1 if mirrored else period // p, series.grid.size)
    if p <= 2:
        rows, columns = (-(-modes // p), sets) if series.analysis else (sets, modes / p)
        return p * padded_rows(rows) * (columns + _ROW_COST) + (p - 1) * _PASS_COST * 2 * sets
    height, columns = (2 * sets, 2 * modes / p)[:: -1 if series.analysis else 1]
    first = p / 2 * padded_rows(math.ceil(height)) * (columns + _ROW_COST)
    return first + sets * (padded_rows(p) * (p + _ROW_COST) + p * _PASS_COST / 2)


@functools.lru_cache(maxsize=256)
def _best_set_length(series: AxisSeries) -> int:
    """The p that takes the least time."""
    period = series.period
    # Two points must not share a place, as the two ends of a circle would.
    if series.grid.size > period:
        return 1
    options = [p for p in range(1, min(period, _LONGEST_SET) + 1) if period % p == 0]
    return min(options, key=functools.partial(_cost, series))


@functools.lru_cache(maxsize=16)
def _stages(series: AxisSeries) -> _Stages:
    basis = series.basis
    grid = series.grid
    modes = series.modes
    period = series.period
    p = _best_set_length(series)
    points = np.arange(grid.size)
    q = period // p
    quarters = basis.phases(modes) - series.derivative
    images = -points - round(2 * grid.offset)
    flipped = (images % q < points % q) & (not isinstance(basis, Periodic))
    places, residues = np.divmod(np.where(flipped, images, points) % period, q)
    firsts, sets = np.unique(residues, return_inverse=True)
    signs = np.where(flipped & (quarters[0] % 2 == 1), -1.0, 1.0)

    harmonics = basis.harmonics(modes) % p
    x = (firsts + grid.offset) * grid.spacing
    cosines = basis.functions(x, modes, series.derivative)
    k = basis.wavenumbers(modes)
    sines = -basis.functions(x, modes, series.derivative + 1) / np.where(k > 0, k, 1.0)
    modes_by_class = []
    first = []
    second = []
    turns = 2 * np.pi * np.arange(p) / p
    for r in range(p // 2 + 1):
        if not len(own := np.flatnonzero((harmonics == r) | (harmonics == p - r))):
            continue
        modes_by_class.append(own)
        first.append(cosines[:, own])
        second.append(np.cos(r * turns))
        if 0 < 2 * r < p:
            first[-1] = np.vstack([first[-1], sines[:, own] * np.where(harmonics[own] == r, 1, -1)])
            second.append(-np.sin(r * turns))
    return _Stages(
        modes_by_class, first, np.stack(second, axis=1), len(firsts), sets, places, signs
    )


def _stack(parts: list[Cells], axis: int = -1) -> Cells:
    return Cells(parts[0].graph, np.concatenate([part.ids for part in parts], axis))


def _signed(x: Cells, signs: np.ndarray) -> Cells:
    return x if (signs == 1).all() else x * signs


def _synthesis(y: Cells, stages: _Stages) -> Cells:
    graph = y.graph
    pairs = [
        (matrix, y[..., own])
        for matrix, own in zip(stages.first, stages.modes_by_class, strict=True)
    ]
    ids = _stack(graph.products(pairs)).ids
    parts = Cells(graph, ids.reshape(*y.shape[:-1], -1, stages.set_count).swapaxes(-1, -2))
    if len(stages.second) > 2:
        (values,) = graph.products([(stages.second, parts)])
        return _signed(values[..., stages.sets, stages.places], stages.signs)
    # Two terms are added as they are used.
    weights = stages.second[stages.places] * stages.signs[:, None]
    terms = [_signed(parts[..., stages.sets, j], column) for j, column in enumerate(weights.T)]
    return sum(terms[1:], terms[0])


def _analysis(f: Cells, stages: _Stages, weights: np.ndarray) -> Cells:
    graph = f.graph
    p = len(stages.second)
    points = np.zeros((stages.set_count, p), int)
    signs = np.zeros((stages.set_count, p))
    points[stages.sets, stages.places] = np.arange(f.shape[-1])
    signs[stages.sets, stages.places] = stages.signs
    if p > 2:
        (parts,) = graph.products([(stages.second.T, _signed(f[..., points], signs))])
        parts = Cells(graph, parts.ids.swapaxes(-1, -2))
    else:
        scaled = (signs.T[:, None] * stages.second[:, :, None]).round()
        sides = [_signed(f[..., None, points[:, s]], scaled[s]) for s in range(2)]
        parts = sides[0] + sides[1]
    rows = Cells(graph, parts.ids.reshape(*f.shape[:-1], -1))
    ends = np.cumsum([len(matrix) for matrix in stages.first])
    pairs = [
        ((matrix * weights[own]).T, rows[..., end - len(matrix) : end])
        for matrix, own, end in zip(stages.first, stages.modes_by_class, ends, strict=True)
    ]
    return _stack(graph.products(pairs))[..., np.argsort(np.concatenate(stages.modes_by_class))]


def series(x: Cells, axis: int, series: AxisSeries) -> Cells:
    """The transform of x along `axis`."""
    x = x.moved(axis, -1)
    p = _best_set_length(series)
    if _FFT_WEIGHT * fast_series.cycles(series) < _cost(series, p):
        result = x.graph.factored(fast_series.factored(series), x)
    elif p == 1:
        return x.graph.products([(series.matrix, x)])[0].moved(-1, axis)
    elif series.analysis:
        result = _analysis(x, _stages(series), series.weights)
    else:
        result = _synthesis(x, _stages(series))
    ends = series.end_columns
    if series.analysis and ends is not None:
        result = result + x[..., :1] * ends[:, 0] + x[..., -1:] * ends[:, 1]
    return result.moved(-1, axis)


def product(x: Cells, axis: int, matrix: Cells) -> Cells:
    """matrix·x along `axis`."""
    rows = x.moved(axis, -1)[..., None, :]
    return rows.matmul(matrix.moved(0, 1))[..., 0, :].moved(-1, axis)


def mirrored(x: Cells, matrix: Cells) -> Cells:
    """A matrix that commutes with reversal maps the even and the odd part of x each to itself."""
    size = x.shape[-1]
    signs = np.array([[1.0], [-1.0]])
    half = (size + 1) // 2

    def parts(v: Cells) -> Cells:
        return v[..., None, :half] + v[..., None, : -half - 1 : -1] * signs

    # The middle point of an odd size is its own image, and so is counted twice.
    blocks = parts(matrix[:half]) * np.where(2 * np.arange(half) + 1 == size, 0.25, 0.5)
    both = parts(x)
    even, odd = x.graph.products([(blocks[:, n], both[..., n, :]) for n in range(2)])
    nearest = np.minimum(np.arange(size), np.arange(size)[::-1])
    return even[..., nearest] + odd[..., nearest] * np.sign(size - 1 - 2 * np.arange(size))
