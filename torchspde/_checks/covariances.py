"""The covariance of dX = AX dt + B dW from X = 0 with a constant B, and that of a scheme for it.

A scheme's step is X ← e^{Ah} X + R ΔW. So the two differ only in the covariance that one step adds:
∫₀ʰ e^{sA} BBᵀ e^{sAᵀ} ds for the equation, and h RRᵀ for the scheme.
"""

import math
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._operators.bound_linear import phi

Matrices = Annotated[Tensor, "*batch n n"]
Rates = Annotated[Tensor, "*batch n"]
# Taylor's series is summed over steps with |λ|h up to this, to so many terms.
_SHORT_STEP = 0.25
_TERMS = 6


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


def _sum_over_steps(decay: Matrices, added: Matrices, steps: int) -> tuple[Matrices, Matrices]:
    """Σ decayⁿ·added·(decayⁿ)ᵀ over n < steps, and the decay over all of them, by doubling."""
    total = added
    whole_decay = decay
    for digit in f"{steps:b}"[1:]:
        total = total + whole_decay @ total @ whole_decay.mT
        whole_decay = whole_decay @ whole_decay
        if digit == "1":
            total = added + decay @ total @ decay.mT
            whole_decay = decay @ whole_decay
    return total, whole_decay


def _short_step(z: Matrices, source: Matrices) -> tuple[Matrices, Matrices]:
    """∫₀¹ e^{sz}·source·e^{s·zᵀ} ds and e^z, by series, which the fields' units cannot upset."""
    integral = term = source
    decay = power = torch.eye(z.shape[-1]).to(z)
    for order in range(1, _TERMS + 1):
        moved = z @ term
        term = (moved + moved.mT) / (order + 1)
        integral = integral + term
        power = z @ power / order
        decay = decay + power
    return integral, decay


def of_coupled_modes(
    A: Matrices, fastest: float, per_time: Covariances, h: float, steps: int
) -> Covariances:
    """The same for any A, whose eigenvalues are at most `fastest` in size."""
    parts = 2 ** math.ceil(math.log2(max(fastest * h / _SHORT_STEP, 1.0)))
    added, decay = _short_step(A * (h / parts), per_time.true * (h / parts))
    added, decay = _sum_over_steps(decay, added, parts)
    both = torch.stack(torch.broadcast_tensors(added, h * per_time.by_scheme))
    true, by_scheme = _sum_over_steps(decay, both, steps)[0]
    return Covariances(true, by_scheme)
