"""Runs whose paths all come out the same, so that one of them serves for all."""

import numpy as np
import torch

from .._formulas.conditions import FormulaCondition
from .._operators.initial import is_random
from .settings import Settings


def _is_free_of_noise(run: Settings) -> bool:
    problem = run.problem
    # A user's step may use the increments as it likes.
    is_our_scheme = type(run.scheme).__module__.startswith("torchspde.")
    if not is_our_scheme or not problem.diffusion.is_zero or problem._memory is not None:
        return False
    if problem.listed_parts("jumps"):
        return False
    # The gradient to a factor of 0 still has each path's noise.
    tensors = (*problem.diffusion.parameters(), *problem.diffusion.buffers())
    return not any(tensor.requires_grad for tensor in tensors)


def _start_alike(run: Settings) -> bool:
    origin = run.start
    if origin is None:
        return not is_random(run.initial or run.problem.initial)
    rows = origin.rows_for(run.path_ids)
    if not np.any(rows != rows[0]):
        return True
    # Equal states may still owe their gradients to different tensors.
    if origin.coefficients.requires_grad or origin.coefficients.is_meta:
        return False
    parts = (origin.coefficients[rows], origin.stop_times[rows])
    return all(torch.equal(part, part[:1].expand_as(part)) for part in parts)


def has_equal_paths(run: Settings) -> bool:
    """Whether several paths differ in nothing, if the equation's functions draw nothing.

    A drift that reads its row is refused for mixing paths, but nothing keeps a `stop` from that.
    """
    if len(run.paths) == 1 or not _is_free_of_noise(run):
        return False
    has_python_stop = run.stop is not None and not isinstance(run.stop, FormulaCondition)
    return not (run.has_rows or run.problem.domain.paths or has_python_stop) and _start_alike(run)
