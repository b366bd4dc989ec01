"""Functions on an interval as polynomials on pieces, which end where a function jumps."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._core.stored import stored_as
from .grids import EXACT, PointArray

Function = Callable[[PointArray], Annotated[Tensor, "functions points"]]
_TERMS, _MOST_PIECES, _TOLERANCE = 16, 64, 1e-11
_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_TO_SERIES = legendre.legvander(_NODES, _TERMS - 1) * _WEIGHTS[:, None] * (np.arange(_TERMS) + 0.5)
# Points at which a fit is checked. A layer thinner than their spacing can be missed.
_CHECKS = 8192


@stored_as("Pieces")
@dataclass(frozen=True, eq=False)
class Pieces:
    """Legendre series between the `breaks`."""

    breaks: Annotated[np.ndarray, "pieces+1"]
    series: Annotated[Tensor, "functions pieces terms"]

    @classmethod
    def through(cls, function: Function, breaks: np.ndarray) -> "Pieces":
        points = breaks[:-1, None] + np.diff(breaks)[:, None] * (_NODES + 1) / 2
        return cls(breaks, function(points.ravel()).unflatten(-1, points.shape) @ EXACT(_TO_SERIES))

    def __call__(self, x: PointArray, derivative: int = 0) -> Annotated[Tensor, "functions points"]:
        terms = self.series.shape[-1]
        piece = (np.searchsorted(self.breaks, x, "right") - 1).clip(0, len(self.breaks) - 2)
        half = np.diff(self.breaks)[piece] / 2
        lowered = legendre.legder(np.eye(terms), derivative)
        polynomials = legendre.legvander((x - self.breaks[piece]) / half - 1, len(lowered) - 1)
        rows, order = EXACT(polynomials @ lowered / half[:, None] ** derivative), piece.argsort()
        numbers, counts = np.unique(piece, return_counts=True)
        blocks = zip(numbers, rows[order].split(counts.tolist()), strict=True)
        return torch.cat([self.series[:, n] @ block.T for n, block in blocks], 1)[
            :, order.argsort()
        ]

    def integral(self) -> "Pieces":
        """From the first break."""
        raised = legendre.legint(np.eye(self.series.shape[-1]), lbnd=-1)
        series = self.series @ EXACT(raised.T) * EXACT(np.diff(self.breaks) / 2)[:, None]
        whole = series.sum(-1, keepdim=True)
        before = whole.cumsum(1) - whole
        return Pieces(self.breaks, series + before * EXACT(np.arange(len(raised)) == 0))


def _jump(relative: Function, x: PointArray) -> float | None:
    """Zoom in on the steepest step. Only at a jump does it keep its height."""
    first = None
    for _ in range(14):
        steps = relative(x).diff().abs().amax(0)
        index, first = int(steps.argmax()), steps.max() if first is None else first
        if steps.max() <= 1e-3 * first:
            return None
        x = np.linspace(x[index], x[index + 1], 17)
    return float(x[-1])


@torch.no_grad()
def find_breaks(relative: Function, length: float) -> tuple[np.ndarray, float, float]:
    """Breaks for functions of size 1, the mean error that is left, and where most of it is."""
    everywhere = (np.arange(_CHECKS) + 0.382) * length / _CHECKS

    def judged(low: float, high: float) -> tuple[float, float, float, PointArray]:
        own = low + (high - low) * np.linspace(1e-9, 1 - 1e-9, 40)
        x = np.unique([*own, *everywhere[(everywhere > own[0]) & (everywhere < own[-1])]])
        errors = (Pieces.through(relative, np.array([low, high]))(x) - relative(x)).abs()
        return -errors.amax(0).mean().item() * (high - low) / length, low, high, x

    worst_first = [judged(0.0, length)]
    while -worst_first[0][0] > _TOLERANCE and len(worst_first) < _MOST_PIECES:
        _, low, high, x = heapq.heappop(worst_first)
        cut = _jump(relative, x) or (low + high) / 2
        for ends in itertools.pairwise((low, cut, high)):
            heapq.heappush(worst_first, judged(*ends))
    lows: Sequence[float] = sorted(piece[1] for piece in worst_first)
    misfit = -sum(piece[0] for piece in worst_first)
    return np.array([*lows, length]), misfit, sum(worst_first[0][1:3]) / 2
