"""Functions of a large matrix z = hA, which may be far from normal and very stiff.

Each is summed as a series for a small fraction of z, and then doubled. Only a large
symmetric z is taken apart into its eigenvectors, which are orthogonal.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch.autograd.function import FunctionCtx, once_differentiable

from .bound_linear import phi, phi_of_order
from .components import Matrices, allows_shortcuts, blockwise, is_symmetric

# A series is summed for a matrix of at most this size, to so many terms.
_SMALL = 0.25
_PHI_TERMS = 10
_COVARIANCE_TERMS = 12


def identity_like(z: Matrices) -> Matrices:
    return torch.eye(z.shape[-1]).to(z)


def norm_of(z: Matrices) -> float:
    """The largest sum of sizes along a column, which no eigenvalue exceeds."""
    return z.detach().abs().sum(-2).max().item()


def _halvings(size: float) -> int:
    return math.ceil(math.log2(max(size / _SMALL, 1.0)))


class Phis(NamedTuple):
    """φ₀, φ₁, … of half of a matrix, and of the whole."""

    half: list[Matrices]
    whole: list[Matrices]


def _doubled(growth: Matrices, phis: list[Matrices]) -> tuple[Matrices, list[Matrices]]:
    """e^{2z} − I and φ₁(2z), φ₂(2z), … from those of z, by 2ᵏφₖ(2z) = eᶻφₖ + Σⱼ φⱼ/(k − j)!."""
    doubled = []
    for k, own in enumerate(phis, 1):
        lower = sum(each / math.factorial(k - j) for j, each in enumerate(phis[:k], 1))
        doubled.append((growth @ own + own + lower) / 2**k)
    return growth @ growth + 2 * growth, doubled


def phi_functions(z: Matrices, last: int) -> Phis:
    """φ₀ to φ_last, for a `last` of at least 1."""
    both = blockwise(functools.partial(_phis_of_half_and_whole, last=last), z)
    return Phis(both[: last + 1], both[last + 1 :])


def _phis_of_half_and_whole(z: Matrices, last: int) -> list[Matrices]:
    """The `Phis` in one list.

    It doubles eᶻ − I. `matrix_exp` squares eᶻ, whose slow modes then lose a digit for each factor
    of 10 in the norm of z, be that from stiffness or from the fields' units.
    """
    if allows_shortcuts(z) and is_symmetric(z):
        values, vectors = torch.linalg.eigh(z)
        factors = [phi_of_order(k, part) for part in (values / 2, values) for k in range(last + 1)]
        return [vectors * factor[..., None, :] @ vectors.mT for factor in factors]
    halvings = 1 + _halvings(norm_of(z) / 2)
    small = z / 2.0**halvings
    identity = identity_like(z)
    highest = last + _PHI_TERMS - 1
    series = [identity / math.factorial(highest)]
    for order in reversed(range(1, highest)):
        series = [small @ series[0] + identity / math.factorial(order), *series[: last - 1]]
    growth = small @ series[0]
    for _ in range(halvings - 1):
        growth, series = _doubled(growth, series)
    half = [identity + growth, *series]
    growth, series = _doubled(growth, series)
    return [*half, identity + growth, *series]


def sum_over_steps(decay: Matrices, added: Matrices, steps: int) -> tuple[Matrices, Matrices]:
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


def lyapunov_integral(z: Matrices, source: Matrices, size: float) -> list[Matrices]:
    """∫₀¹ e^{sz}·source·e^{s·zᵀ} ds and eᶻ, where z's eigenvalues are at most `size`."""
    return blockwise(functools.partial(_lyapunov_integral, size=size), z, source)


def _lyapunov_integral(z: Matrices, source: Matrices, size: float) -> tuple[Matrices, Matrices]:
    if allows_shortcuts(z, source) and is_symmetric(z):
        values, vectors = torch.linalg.eigh(z)
        weights = phi(values[..., :, None] + values[..., None, :])
        integral = vectors @ (weights * (vectors.mT @ source @ vectors)) @ vectors.mT
        return integral, vectors * values.exp()[..., None, :] @ vectors.mT
    parts = 2 ** _halvings(size)
    small = z / float(parts)
    integral = term = source / float(parts)
    decay = power = identity_like(z)
    for order in range(1, _COVARIANCE_TERMS + 1):
        moved = small @ term
        term = (moved + moved.mT) / (order + 1)
        integral = integral + term
        power = small @ power / order
        decay = decay + power
    return sum_over_steps(decay, integral, parts)


class _NearestRotation(torch.autograd.Function):
    """The gradient of `svd` itself is not finite where two singular values are equal."""

    @staticmethod
    def forward(context: FunctionCtx, matrix: Matrices) -> Matrices:
        left, values, right = torch.linalg.svd(matrix)
        context.save_for_backward(left, values, right)
        return left @ right

    @staticmethod
    @once_differentiable
    def backward(context: FunctionCtx, gradient: Matrices) -> Matrices:
        left, values, right = context.saved_tensors  # type: ignore[attr-defined]
        turned = left.mT @ gradient @ right.mT
        sums = (values[..., :, None] + values[..., None, :]).clamp(min=1e-300)
        return left @ ((turned - turned.mT) / sums) @ right


def nearest_rotation(matrix: Matrices) -> Matrices:
    """The orthogonal factor of its polar decomposition."""
    return blockwise(lambda block: [_NearestRotation.apply(block)], matrix)[0]


def _eig(matrix: Matrices) -> tuple[torch.Tensor, torch.Tensor]:
    try:
        return torch.linalg.eig(matrix)
    except torch.linalg.LinAlgError:
        # Terms on walls alone have a low rank. Rounding errors part the many equal eigenvalues.
        rounding = torch.finfo(matrix.dtype).eps * matrix.abs().amax(-1).amax(-1, keepdim=True)
        shares = torch.linspace(0, 1, matrix.shape[-1]).to(rounding)
        return torch.linalg.eig(matrix - (rounding * shares).diag_embed())


def eigendecomposition(matrix: Matrices) -> list[Matrices]:
    """The complex diagonal matrix of its eigenvalues, and that of its eigenvectors."""

    def of_block(block: Matrices) -> list[Matrices]:
        values, vectors = torch.linalg.eigh(block) if is_symmetric(block) else _eig(block)
        return [values.diag_embed() + 0j, vectors + 0j]

    return blockwise(of_block, matrix)
