"""The first look at a function of x, which is all that a smooth one needs."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre

from .adaptive import MOST_VALUES, ORDER, PanelRule, Reading
from .grids import Nodes

# A function is smooth if it is a polynomial on stretches of so many cells, and a coarser grid is
# judged as one of `_FEWEST_CELLS`: what that resolves is no narrow feature.
_CELLS_PER_STRETCH = 8
_FEWEST_CELLS = 32
# By the number of axes, the fewest and the most points on each at which features are looked for.
_SEARCH_POINTS = {1: (2048, 2**15), 2: (96, 512), 3: (32, 96)}


class Stretches(NamedTuple):
    """The first panels along an axis: a `number` of stretches, each of so many equal `panels`."""

    number: int
    panels: int


def stretches_for(cells: int, axes: int, rows: int) -> Stretches:
    """Those for a grid of so many `cells`, and a function with so many `rows` of values."""
    fewest, most = _SEARCH_POINTS[axes]
    affordable = (MOST_VALUES / (4 * rows)) ** (1 / axes)
    points = min(max(fewest, cells), most, affordable)
    stretches = min(max(cells, _FEWEST_CELLS) // _CELLS_PER_STRETCH, points // (2 * ORDER))
    stretches = max(int(stretches), 2)
    return Stretches(stretches, max(math.ceil(points / (ORDER * stretches)), 2))


@functools.lru_cache(maxsize=32)
def first_rule(length: float, layout: Stretches) -> PanelRule:
    ends = np.linspace(0.0, 1.0, layout.number + 1)
    # A jump at a round position must not fall between two stretches.
    ends[1:-1] += 0.0371 / layout.number
    positions = np.arange(layout.number * layout.panels + 1) / layout.panels
    return PanelRule(length * np.interp(positions, np.arange(len(ends)), ends))


def evenly_cut(length: float, axes: int, rows: int) -> PanelRule:
    """The rule of a second and much closer look, for a function in which the first saw nothing."""
    points = min((MOST_VALUES / (4 * rows)) ** (1 / axes), _SEARCH_POINTS[1][1])
    return PanelRule(np.linspace(0.0, length, max(int(points) // ORDER, 2) + 1))


@functools.lru_cache(maxsize=32)
def _polynomial_fit(panels: int) -> tuple[np.ndarray, np.ndarray]:
    """The maps from a stretch's values to its Legendre coefficients, and back."""
    nodes: Nodes = PanelRule(np.linspace(0.0, 2.0, panels + 1)).nodes
    polynomials = legendre.legvander(nodes.points - 1, ORDER - 1)
    return polynomials * nodes.weights[:, None] * (np.arange(ORDER) + 0.5), polynomials.T.copy()


def is_smooth(reading: Reading, layouts: Sequence[Stretches], tolerance: float) -> bool:
    """Whether each stretch holds a polynomial, and no thin layer lines a wall."""
    for axis in reading.axes:
        stretches, panels = layouts[axis]
        lines = reading.values.movedim(axis + 1, -1).unflatten(-1, (stretches, -1))
        there, back = map(lines.new_tensor, _polynomial_fit(panels))
        misfit = (lines @ there @ back).sub_(lines).abs_().flatten(1).mean(1)
        ends = lines.flatten(-2)[..., :: stretches * panels * ORDER - 1]
        at_walls = ends.abs().flatten(1).mean(1)
        # A layer is thin if it has under four cells.
        most_at_walls = max(stretches * _CELLS_PER_STRETCH, _FEWEST_CELLS) / 8
        if (torch.maximum(misfit / tolerance, at_walls / most_at_walls) > reading.size).any():
            return False
    return True
