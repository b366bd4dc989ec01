"""The distance between two solutions, path by path."""

import functools
import math
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.axis import EXACT
from .._bases.box import Box
from .._bases.space import Space
from .._operators.spde import SPDE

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
    values = series.summed(box, difference, series.collocation_points(box, own))
    return (
        (values.square() * torch.as_tensor(series.cell_volumes(box, own)).to(values))
        .flatten(1)
        .sum(1)
    )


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


def solution_size(problem: SPDE, final: Final) -> float:
    """The root-mean-square L² norm at the final time, with what the walls' data add."""
    box = problem.basis_box
    if not any(box.walls(field) for field in range(problem.fields)):
        return rms(final)
    few = tuple(min(n, 256 // box.dimensions**2) for n in final.shape[-box.dimensions :])
    space, smooth = Space(box, problem.fields, few, "galerkin", EXACT), series.resize(final, few)
    values = space.by_field(space.values(EXACT(smooth).flatten(1), EXACT(problem.t_final)))
    weights = functools.reduce(np.multiply.outer, [grid.weights for grid in space.grids])
    square = (values.square() * EXACT(weights)).sum().item() / len(final)
    return math.sqrt(square + rms(difference(final, smooth)) ** 2)
