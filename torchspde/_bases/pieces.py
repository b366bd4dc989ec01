"""Functions on an interval as polynomials on pieces, which end where a function jumps."""

import collections
import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._core.stored import stored_as
from .grids import EXACT, PointArray

Functions = Callable[[PointArray], Annotated[Tensor, "functions points"]]
Breaks = Annotated[np.ndarray, "pieces+1"]
_TERMS = 16
_MOST_PIECES = 64
_TOLERANCE = 1e-11
# A search that finds no more than these costs too little to be worth keeping.
_FEW_BREAKS = 8
_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_TO_SERIES = legendre.legvander(_NODES, _TERMS - 1) * _WEIGHTS[:, None] * (np.arange(_TERMS) + 0.5)
# Points at which a fit is checked. A layer thinner than their spacing can be missed.
_CHECKS = 8192


@stored_as("Pieces")
@dataclass(frozen=True, eq=False)
class Pieces:
    """Several functions, each a Legendre series between every two of the `breaks`."""

    breaks: Breaks
    series: Annotated[Tensor, "functions pieces terms"]

    @classmethod
    def through(cls, functions: Functions, breaks: Breaks) -> "Pieces":
        """The polynomials through the values of `functions` at each piece's Gauss points."""
        points = breaks[:-1, None] + np.diff(breaks)[:, None] * (_NODES + 1) / 2
        values = functions(points.ravel()).unflatten(-1, points.shape)
        return cls(breaks, values @ EXACT(_TO_SERIES))

    def __call__(self, x: PointArray, derivative: int = 0) -> Annotated[Tensor, "functions points"]:
        piece = (np.searchsorted(self.breaks, x, "right") - 1).clip(0, len(self.breaks) - 2)
        half_width = np.diff(self.breaks)[piece] / 2
        local = (x - self.breaks[piece]) / half_width - 1
        terms = self.series.shape[-1]
        if derivative:
            differentiate = legendre.legder(np.eye(terms), derivative)
            lowered = legendre.legvander(local, len(differentiate) - 1)
            rows = EXACT(lowered @ differentiate / half_width[:, None] ** derivative)
        else:
            rows = EXACT(legendre.legvander(local, terms - 1))
        if len(self.breaks) == 2:
            return self.series[:, 0] @ rows.T
        # One product for the points of each piece.
        order = piece.argsort()
        numbers, counts = np.unique(piece, return_counts=True)
        blocks = zip(numbers, rows[order].split(counts.tolist()), strict=True)
        by_piece = torch.cat([self.series[:, number] @ block.T for number, block in blocks], 1)
        return by_piece[:, order.argsort()]

    def integral(self) -> "Pieces":
        """The integrals from the first break."""
        integrate = legendre.legint(np.eye(self.series.shape[-1]), lbnd=-1)
        series = self.series @ EXACT(integrate.T) * EXACT(np.diff(self.breaks) / 2)[:, None]
        # Every Legendre polynomial is 1 at the piece's end.
        over_piece = series.sum(-1, keepdim=True)
        before_piece = over_piece.cumsum(1) - over_piece
        constant_term = EXACT(np.eye(len(integrate))[0])
        return Pieces(self.breaks, series + before_piece * constant_term)


class FoundBreaks(NamedTuple):
    """Breaks for a fit, the mean error that is left, and where most of that is."""

    breaks: Breaks
    misfit: float
    worst_point: float


class _FittedPiece(NamedTuple):
    """One piece, with the points at which it is checked. The worst fit sorts first."""

    negative_misfit: float
    low: float
    high: float
    checked_at: PointArray


def _find_jump(functions: Functions, x: PointArray) -> float | None:
    """Where the functions jump, if they do. Only a jump keeps its height as one zooms in on it."""
    first_height = None
    for _ in range(14):
        steps = functions(x).diff().abs().amax(0)
        if first_height is None:
            first_height = steps.max()
        if steps.max() <= 1e-3 * first_height:
            return None
        steepest = int(steps.argmax())
        x = np.linspace(x[steepest], x[steepest + 1], 17)
    return float(x[-1])


def _check_points(length: float) -> PointArray:
    return (np.arange(_CHECKS) + 0.382) * length / _CHECKS


class _Search(NamedTuple):
    """The breaks that were `found` for some functions, and the `values` that tell those apart."""

    found: FoundBreaks
    values: Tensor


# A solve makes its domain several times over.
_latest_searches: collections.deque[_Search] = collections.deque(maxlen=4)


@torch.no_grad()
def find_breaks(functions: Functions, length: float) -> FoundBreaks:
    """Breaks for `functions` of about size 1, at their jumps and wherever else they need them."""

    def telling_values(breaks: Breaks) -> Tensor:
        beside = [breaks[1:] - 1e-14 * length, breaks[:-1] + 1e-14 * length]
        return functions(np.concatenate([_check_points(length), *beside]))

    for found, values in list(_latest_searches):
        if found.breaks[-1] == length and torch.equal(telling_values(found.breaks), values):
            return found
    found = _search_for_breaks(functions, length)
    if len(found.breaks) > _FEW_BREAKS:
        _latest_searches.appendleft(_Search(found, telling_values(found.breaks)))
    return found


def _search_for_breaks(functions: Functions, length: float) -> FoundBreaks:
    """The worst piece is cut again and again."""
    everywhere = _check_points(length)

    def candidate(low: float, high: float) -> _FittedPiece:
        own = low + (high - low) * np.linspace(1e-9, 1 - 1e-9, 40)
        within = everywhere[(everywhere > own[0]) & (everywhere < own[-1])]
        x = np.unique(np.concatenate([own, within]))
        errors = (Pieces.through(functions, np.array([low, high]))(x) - functions(x)).abs()
        misfit = errors.amax(0).mean().item() * (high - low) / length
        return _FittedPiece(-misfit, low, high, x)

    heap = [candidate(0.0, length)]
    while -heap[0].negative_misfit > _TOLERANCE and len(heap) < _MOST_PIECES:
        worst = heapq.heappop(heap)
        cut = _find_jump(functions, worst.checked_at) or (worst.low + worst.high) / 2
        heapq.heappush(heap, candidate(worst.low, cut))
        heapq.heappush(heap, candidate(cut, worst.high))
    return FoundBreaks(
        breaks=np.array([*sorted(piece.low for piece in heap), length]),
        misfit=-sum(piece.negative_misfit for piece in heap),
        worst_point=(heap[0].low + heap[0].high) / 2,
    )
