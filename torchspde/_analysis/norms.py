"""The distance between two solutions, path by path."""

import math
from typing import Annotated, Literal

import numpy as np
from torch import Tensor

from .._bases import series
from .._bases.box import Box, boundary_line

Norm = Literal["H", "grid"]
Final = Annotated[Tensor, "paths [fields] *modes"]


def squared_errors(
    box: Box, approximation: Final, truth: Final, norm: Norm
) -> Annotated[Tensor, "paths"]:
    """‖truth − approximation‖² in L², or summed over the approximation's collocation points."""
    own = tuple(approximation.shape[-box.dimensions :])
    both = tuple(map(max, own, truth.shape[-box.dimensions :]))
    difference = series.resize(truth.double(), both) - series.resize(approximation.double(), both)
    if norm == "H":
        return difference.flatten(1).square().sum(1)
    values = series.evaluate(box, difference, series.collocation_points(box, own), boundary=False)
    return values.flatten(1).square().sum(1) * series.cell_volume(box, own)


def difference(first: Final, second: Final) -> Final:
    """`first` − `second`, in the modes of either."""
    both = tuple(map(max, first.shape[1:], second.shape[1:]))
    return series.resize(first, both) - series.resize(second, both)


def inner(first: Final, second: Final) -> float:
    """The mean over the paths of the inner product in L²."""
    shared = tuple(map(min, first.shape[1:], second.shape[1:]))
    return (series.resize(first, shared) * series.resize(second, shared)).sum().item() / len(first)


def rms(final: Final) -> float:
    return math.sqrt(inner(final, final))


def sampling_error(final: Final) -> float:
    """The standard error of `rms`, relative to it."""
    squares = final.flatten(1).square().sum(1)
    if len(final) < 2 or not squares.any():
        return 0.0
    return (squares / squares.mean()).std().item() / (2 * math.sqrt(len(final)))


def solution_size(box: Box, final: Final) -> float:
    """The root-mean-square L² norm, with the line between nonzero Dirichlet values."""
    length, count = box.axes[0].length, 2 * min(final.shape[-1], 256) + 64
    x = (np.arange(count) + 0.5) * length / count
    if boundary_line(box, x) is None:
        return rms(final)
    smooth = final[..., :256]
    values = series.evaluate(box, smooth, [x])
    return math.sqrt(inner(values, values) * length / count + rms(difference(final, smooth)) ** 2)
