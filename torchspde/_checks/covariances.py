"""`exact_variance` for fields that are coupled or share their noise.

It gives each field its variance, as if it were alone.
"""

from typing import Annotated

import torch
from torch import Tensor

from .._operators.blocks import Matrices
from .._operators.linear_equation import CoupledModes
from .fewer_modes import reduced
from .role import warn
from .stiff_modes import state_for_noise
from .tolerance import finite_part
from .trial import Samples, Trial

_MOST_BLOCKS = 2048
_DRAWS = 4
_MOST_ERROR = 0.05


def _kicks(trial: Trial) -> Samples:
    """B on each independent noise alone, with random signs for its modes."""
    run = trial.run
    noises = run.problem.noise_fields
    signs = trial.normals(_DRAWS, run.noise_size).sign()
    masks = trial.place(torch.eye(noises)).repeat_interleave(run.noise_size // noises, dim=1)
    increments = (signs * masks[:, None, None, :]).flatten(0, 1)
    y = state_for_noise(trial)
    return trial.space.decode(trial.kicks(trial.t_last, y, increments)) / _DRAWS**0.5


def _by_field(covariance: Matrices, fields: int) -> Annotated[Tensor, "paths blocks fields fields"]:
    """The covariances of the fields in each block, summed over the block's modes."""
    parts = covariance.unflatten(-1, (fields, -1)).unflatten(-3, (fields, -1))
    return parts.diagonal(dim1=-3, dim2=-1).sum(-1)


def _largest_error(trial: Trial) -> float:
    """The most that two fields' covariance is off by, over all modes, as a share of their sizes."""
    run = trial.run
    fields = run.problem.fields
    model = CoupledModes.of(trial.equation.A, _kicks(trial), trial.space, _MOST_BLOCKS)
    true = _by_field(model.covariance(run.span), fields)
    by_scheme = _by_field(model.scheme_covariance(run.scheme, run.span, run.steps), fields)
    sizes = true.sum(-3).diagonal(dim1=-2, dim2=-1).sqrt()
    errors = (by_scheme - true).abs().sum(-3) / (sizes[..., :, None] * sizes[..., None, :])
    return finite_part(errors).max().item()


def warn_of_inexact_covariances(trial: Trial) -> None:
    """Warn if the fields' variances and covariances are off."""
    run = trial.run
    if not getattr(run.scheme, "exact_variance", False) or run.problem.fields == 1:
        return
    equation = trial.equation
    shares_noise = equation.noise.mixing is not None or not run.problem.diffusion.pointwise
    if run.problem.diffusion.is_zero or (equation.A.is_diagonal and not shares_noise):
        return
    error = _largest_error(reduced(trial, for_noise=True))
    if error > _MOST_ERROR:
        warn(
            f"These fields are coupled, or share their noise, and {run.scheme!r} is exact only "
            f"for each field alone. At steps={run.steps}, their variances and covariances are off "
            f"by up to {error:.0%}, mostly in the fast modes. Use more steps."
        )
