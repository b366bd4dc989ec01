"""Whether `exact_variance` gets the covariances of coupled or correlated fields right."""

import math

import torch
from torch import Tensor

from .._core.errors import warn
from .._operators.blocks import Blocks, Coupling, Matrices, spread_of
from .._operators.discretization import Discretization
from .._operators.state import State
from .._runs.settings import Settings

_MOST_BLOCKS, _DRAWS, _MOST_ERROR = 2048, 4, 0.05


def _kicks(run: Settings, equation: Discretization) -> Tensor:
    """B at the start, on each independent noise alone, with random signs for its modes."""
    space, B, count = equation.space, equation.B, run.problem.noise_fields
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, (_DRAWS, 1, 1, run.noise_size // count), generator=generator) * 2 - 1
    increments = space.place((signs * torch.eye(count)[:, :, None]).flatten(0, 1).flatten(1))
    state = State(space.place(run.time_at(run.steps - 1)), increments.new_zeros(1, run.size))
    kicks = B.project(B.times(B(state.t, B.argument(state)), B.noise(increments)))
    return space.decode(kicks) / _DRAWS**0.5


def _doubled(step: Matrices, covariance: Matrices, times: int) -> tuple[Matrices, Matrices]:
    for _ in range(times):
        step, covariance = step @ step, covariance + step @ covariance @ step.mT
    return step, covariance


def _error(z: Matrices, source: Matrices, steps: int, fields: int) -> float:
    """The most that two fields' covariance is off by, over all modes, after about `steps`."""
    halvings = max(math.ceil(math.log2(z.abs().sum(-1).max().item() + 1e-300)), 0) + 6
    half = torch.linalg.matrix_exp(z / 2 ** (halvings + 1))
    step, true = _doubled(half @ half, half @ source @ half.mT / 2**halvings, halvings)
    ours = spread_of(z) @ source @ spread_of(z).mT

    def by_field(each_step: Matrices) -> Tensor:
        whole = _doubled(step, each_step, steps.bit_length() - 1)[1]
        parts = whole.unflatten(-1, (fields, -1)).unflatten(-3, (fields, -1))
        return parts.diagonal(dim1=-3, dim2=-1).sum(-1)

    true, ours = by_field(true), by_field(ours)
    sizes = true.sum(0).diagonal().sqrt()
    return ((ours - true).abs().sum(0) / sizes.outer(sizes)).nan_to_num(0, 0, 0).max().item()


@torch.no_grad()
def warn_of_inexact_covariances(run: Settings, equation: Discretization) -> None:
    A, space = equation.A, equation.space
    shared = equation.noise.mixing is not None or not equation.pointwise
    if space.fields == 1 or (A.is_diagonal and not shared):
        return
    if not isinstance(A, Blocks):
        rows = A.eigenvalues.reshape(space.fields, *space.modes)
        A = Blocks({Coupling(field, field): row for field, row in enumerate(rows)}, space)
    some = slice(None, None, -(-len(A.matrices) // _MOST_BLOCKS))
    kicks = A.by_block(space.place.setup(_kicks(run, equation)))[:, some]
    source = torch.einsum("dbi,dbj->bij", kicks, kicks)
    if (error := _error(A.matrices[some] * run.h, source, run.steps, space.fields)) > _MOST_ERROR:
        warn(
            "These fields are coupled, or share their noise, and exact_variance=True is exact only "
            f"for each field alone. At steps={run.steps}, their variances and covariances are off "
            f"by up to {error:.0%}, mostly in the fast modes. Use more steps."
        )
