"""The distance between two solutions, path by path."""

import functools
import math
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from .._bases import series
from .._bases.domain import Domain
from .._bases.enriched import comparable
from .._bases.grids import EXACT
from .._bases.space import Space
from .._core.per_path import PathAxis
from .._runs.settings import Settings

Norm = Literal["H", "grid"]
Final = Annotated[Tensor, "paths [fields] *modes"]


def squared_errors(
    domain: Domain, approximation: Final, truth: Final, norm: Norm
) -> Annotated[Tensor, "paths"]:
    """‖truth − approximation‖² in L², or summed over the approximation's collocation points."""
    both = (comparable(domain, each.double()) for each in (truth, approximation))
    errors = difference(*both)
    if norm == "H":
        return errors.flatten(1).square().sum(1)
    modes = tuple(approximation.shape[-domain.mode_axes :])
    values = domain.evaluate(comparable(domain, errors, back=True), domain.result_points(modes))
    weights = torch.as_tensor(domain.result_weights(modes)).to(values)
    return (values.square() * weights).flatten(1).sum(1)


def difference(first: Final, second: Final) -> Final:
    """`first` − `second`, in the modes of either."""
    both = tuple(map(max, first.shape[1:], second.shape[1:]))
    return series.resize(first, both) - series.resize(second, both)


def inner(first: Final, second: Final) -> float:
    """The mean over the paths of the inner product in L²."""
    shared = tuple(map(min, first.shape[1:], second.shape[1:]))
    return (series.resize(first, shared) * series.resize(second, shared)).sum().item() / len(first)


def rms(final: Final) -> float:
    """The root mean square over the paths of the norm in L²."""
    return math.sqrt(inner(final, final))


def path_norms(final: Final) -> Annotated[Tensor, "paths"]:
    """The norm in L² of each path."""
    return final.flatten(1).norm(dim=1)


def solution_size(run: Settings, final: Final) -> float:
    """The root-mean-square L² norm of the run's first paths at the end, with the walls' data.

    `final` is `comparable`, as a rerun gives it.
    """
    problem = run.problem
    domain = problem.domain
    if not any(domain.walls(field) for field in range(problem.fields)):
        return rms(final)
    # The walls' data are smooth, so the higher modes are all but orthogonal to them.
    axes = domain.mode_axes
    few = tuple(min(n, 256 // axes**2) for n in final.shape[-axes:])
    smooth = series.resize(final, few)
    run = run.subset(slice(len(final)))
    paths = PathAxis(len(final)) if run.step_has_rows else PathAxis(1)
    space = Space(run.problem.domain, problem.fields, few, "galerkin", EXACT, paths=paths)
    coefficients = comparable(run.problem.domain, EXACT(smooth), back=True)
    values = space.by_field(space.values(coefficients.flatten(1), EXACT(problem.t_final)))
    weights = functools.reduce(np.multiply.outer, [grid.weights for grid in space.grids])
    square = (values.square() * EXACT(weights)).sum().item() / len(final)
    return math.sqrt(square + rms(difference(final, smooth)) ** 2)
