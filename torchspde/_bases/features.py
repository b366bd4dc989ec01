"""What a table, or a function's code, tells of features that a search could pass over."""

import dis
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .adaptive import as_array
from .grids import PointArray, Points

# A point is a kink if it lies this share of the table's range off the line between its neighbours.
_SHARP = 0.02
# By the number of axes, the most kinks on each. A table with more is rough all over.
_MOST_KINKS = {1: 256, 2: 24, 3: 6}
_CUT_OFFS = {"exp", "where", "clamp", "clip", "relu", "heaviside", "maximum"}


def may_hide(function: object) -> bool:
    """Whether a plain function compares or cuts off values, as one for a small region does."""
    code = getattr(function, "__code__", None)
    if code is None or str(function.__module__).startswith("torchspde."):
        return False
    return dis.opmap["COMPARE_OP"] in code.co_code[::2] or not _CUT_OFFS.isdisjoint(code.co_names)


def kinks_of(function: object) -> Points:
    """The sharpest bends along each axis of a `Table` or a method of one. Others have none."""
    table = getattr(function, "__self__", function)
    if type(table).__name__ != "Table" or not type(table).__module__.startswith("torchspde."):
        return ()
    names: str = table.names  # type: ignore[attr-defined]
    values: Tensor = table.values.detach()  # type: ignore[attr-defined]
    if values.is_meta:
        return ()
    most = _MOST_KINKS[len(names)]
    return [
        _kinks_along(getattr(table, name).detach(), values.movedim(axis, -1), most)
        for axis, name in enumerate(names, -len(names))
    ]


def _kinks_along(points: Tensor, values: Annotated[Tensor, "... points"], most: int) -> PointArray:
    if len(points) < 3:
        return np.zeros(0)
    points, order = points.sort()
    values = values.index_select(-1, order).reshape(-1, len(points))
    share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
    line = values[:, :-2] + share * (values[:, 2:] - values[:, :-2])
    bends = (values[:, 1:-1] - line).abs().amax(0)
    is_sharp = bends > _SHARP * (values.max() - values.min())
    if not 0 < is_sharp.sum() <= most:
        return np.zeros(0)
    around = torch.cat([points[:-2][is_sharp], points[1:-1][is_sharp], points[2:][is_sharp]])
    return as_array(around.unique())
