"""The covariance of dX = AX dt + B dW from X = 0 with a constant B, and that of a scheme for it.

A scheme's step is X ← e^{Ah} X + R ΔW. So the two differ only in the covariance that one step adds:
∫₀ʰ e^{sA} BBᵀ e^{sAᵀ} ds for the equation, and h RRᵀ for the scheme.
"""

import dataclasses
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._noise.memory import Memory, decaying
from .._operators.bound_linear import phi
from .._operators.matrix_functions import lyapunov_integral, sum_over_steps

Matrices = Annotated[Tensor, "*batch n n"]
Rates = Annotated[Tensor, "*batch n"]

_NUDGE = 1e-6


class Covariances(NamedTuple):
    """Those of the equation and of the scheme."""

    true: Matrices
    by_scheme: Matrices


def of_separate_modes(rates: Rates, per_time: Covariances, h: float, steps: int) -> Covariances:
    """The covariances after so many steps, for a diagonal A. `per_time` holds BBᵀ and RRᵀ."""
    z = h * (rates[..., :, None] + rates[..., None, :])
    # Growing modes are few, and the drift decides what becomes of them.
    decay = z.clamp(max=0)
    remembered = h * steps * phi(steps * decay) / phi(decay)
    return Covariances(remembered * phi(z) * per_time.true, remembered * per_time.by_scheme)


def of_coupled_modes(
    A: Matrices, fastest: float, per_time: Covariances, h: float, steps: int
) -> Covariances:
    """The same for any A, whose eigenvalues are at most `fastest` in size."""
    added, decay = lyapunov_integral(A * h, per_time.true * h, fastest * h)
    both = torch.stack(torch.broadcast_tensors(added, h * per_time.by_scheme))
    true, by_scheme = sum_over_steps(decay, both, steps)[0]
    return Covariances(true, by_scheme)


def with_memory(
    A: Matrices, of_rows: Memory, per_time: Covariances, h: float, steps: int
) -> Covariances:
    """The `per_time` of white noise that builds up the same covariances as a noise with memory.

    That is exact for modes that become stationary. `of_rows` has the law for each row of BBᵀ.
    """
    z = A * h
    # Moving the diagonal a little gives any matrix a full set of eigenvectors.
    nudges = _NUDGE * torch.arange(z.shape[-1]).to(z) / z.shape[-1]
    values, vectors = torch.linalg.eig(z + (nudges * z.diagonal(dim1=-2, dim2=-1)).diag_embed())
    values = decaying(values - values.real + values.real.clamp(max=-1 / steps))[..., :, None]
    inverse = torch.linalg.inv(vectors)
    law = dataclasses.replace(of_rows, parameter=of_rows.parameter[..., None, :])

    def weighed(factors: Tensor, covariance: Matrices) -> Matrices:
        half = (vectors @ (factors * inverse)).real @ covariance / 2
        return half + half.mT

    return Covariances(
        weighed(law.spectrum(values / h), per_time.true),
        weighed(law.step_spectrum(values, h), per_time.by_scheme),
    )
