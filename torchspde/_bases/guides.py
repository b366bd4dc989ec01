"""Panels that find a feature between any points, from a smooth function that leads to it.

The exponent of a narrow Gaussian is a wide parabola, and the two sides of the comparison that
describes a small region differ smoothly. Both come close to 0 at the feature.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .adaptive import MOST_VALUES, ORDER, PanelRule, Reading, Samples, as_array, read
from .grids import Points

# For each axis, the numbers of some points along it.
Indices = dict[int, np.ndarray]

_MOST_ROUNDS = 14
# A jump's bracket is narrowed by this factor, in rounds that cut it into at most so many parts.
_NARROWING = 2**35
_MOST_PARTS = 128
_MOST_JUMPS = 1024


class Guide(NamedTuple):
    """A function that comes within `unit` of 0 where a profile may have a narrow feature.

    With a `unit` of 0, the profile may jump where the function changes its sign.
    """

    evaluate: Callable[[Points], Samples]
    unit: float


class Search(NamedTuple):
    """The `rules` that a search ended with, and whether it had room to follow all that it saw."""

    rules: Sequence[PanelRule]
    is_complete: bool = True


def guided(guide: Guide, rules: Sequence[PanelRule]) -> Search:
    """The rules, cut finer where the guide may reach 0 between their points."""
    for _ in range(_MOST_ROUNDS):
        reading = read(guide.evaluate, rules)
        find = _dips_on_a_line if len(reading.axes) == 1 else _deepest_dip
        dips = find(reading, guide.unit) if reading.axes else {}
        if not dips:
            break
        finer = list(rules)
        for axis, indices in dips.items():
            points = rules[axis].nodes.points
            # A new panel spans the gaps on both sides of the lowest point.
            neighbours = np.concatenate([indices - 1, indices + 1]).clip(0, len(points) - 1)
            finer[axis] = rules[axis].with_edges(points[neighbours])
        if len(reading.values) * np.prod([rule.nodes.size for rule in finer]) > MOST_VALUES:
            return Search(rules, is_complete=False)
        rules = finer
    else:
        return Search(rules)
    if guide.unit == 0 and len(reading.axes) == 1:
        return Search(_with_jumps(guide, reading))
    return Search(rules)


def _may_reach_zero(least: Tensor, most: Tensor, unit: float) -> Tensor:
    """Whether a function may, if neighbouring points give it these least and largest sizes."""
    return most - least > (least / 2).clamp(min=4 * unit)


def _dips_on_a_line(reading: Reading, unit: float) -> Indices:
    """Every point at which a function of one coordinate turns back just short of 0."""
    values = reading.values.flatten(1)
    padded = torch.cat([values[:, :1], values, values[:, -1:]], 1)
    signs = values.sign()
    before = padded[:, :-2] * signs
    after = padded[:, 2:] * signs
    sizes = values.abs()
    is_lowest = sizes <= torch.minimum(before, after)
    is_dip = is_lowest & _may_reach_zero(sizes, torch.maximum(before, after), unit)
    indices = is_dip.any(0).nonzero()[:, 0]
    return {reading.axes[0]: as_array(indices)} if len(indices) else {}


def _deepest_dip(reading: Reading, unit: float) -> Indices:
    """For each row that keeps its sign, its point nearest to 0, if it may reach 0 beside that."""
    flat = reading.values.flatten(1)
    keeps_sign = flat.amin(1) * flat.amax(1) > 0
    found = []
    for row in as_array(keeps_sign.nonzero()[:, 0]):
        values = reading.values[int(row)]
        nearest = np.unravel_index(int(values.abs().argmin()), values.shape)
        around = values[tuple(slice(max(index - 1, 0), index + 2) for index in nearest)].abs()
        if _may_reach_zero(around.min(), around.max(), unit):
            found.append(nearest)
    return {axis: np.array(found)[:, axis] for axis in reading.axes} if found else {}


def _changes_sign(values: Tensor) -> Annotated[Tensor, "... points-1"]:
    is_positive = values > 0
    return is_positive[..., 1:] != is_positive[..., :-1]


def _with_jumps(guide: Guide, reading: Reading) -> Sequence[PanelRule]:
    """The rules, with an edge wherever a function of one coordinate changes its sign."""
    (axis,) = reading.axes
    rules = list(reading.rules)
    points = [rule.nodes.points for rule in rules]
    rows, indices = map(as_array, _changes_sign(reading.values.flatten(1)).nonzero().unbind(1))
    room = MOST_VALUES / np.prod([len(each) for each in points]) - len(reading.values)
    if (
        not 0
        < len(rows)
        <= min(_MOST_JUMPS, room * len(points[axis]) / (ORDER * len(reading.values)))
    ):
        return rules
    low = points[axis][indices]
    high = points[axis][indices + 1]
    jumps = np.arange(len(rows))
    parts = int(np.clip(MOST_VALUES / (4 * len(rows) * len(reading.values)), 2, _MOST_PARTS))
    for _ in range(round(math.log(_NARROWING, parts))):
        trials = np.linspace(low, high, parts + 1, axis=1)
        points[axis] = trials.ravel()
        with torch.no_grad():
            values = guide.evaluate(points).reshape(-1, *trials.shape)[
                rows.tolist(), jumps.tolist()
            ]
        first = as_array(_changes_sign(values).int().argmax(1))
        low = trials[jumps, first]
        high = trials[jumps, first + 1]
    rules[axis] = rules[axis].with_jumps((low + high) / 2)
    return rules
