"""A linear part that is one matrix over all modes and fields."""

import functools
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.dense import matrix_map
from .._bases.space import Space
from .._core.errors import InputError
from .._core.interruptions import suppress_errors
from .._core.types import LinearMap
from .block_functions import Matrices, balance
from .blocks import Blocks, Eigensystem
from .components import without_rounding
from .dense_gain import exact_gain, gain_for_any_noise, natural_units
from .diffusion import BoundDiffusion
from .matrix_functions import eigendecomposition, phi_functions
from .state import State

# The φ-functions up to this one are made together, since that is all that most schemes need.
_USUAL_ORDER = 3
_ROUNDING = 1e-14
# A matrix for each path fuses only as a sum of products, which is slow in PyTorch past this size.
_MOST_FUSED_BY_PATH = 32


class DenseLinear(Blocks):
    """An A whose one block holds the whole state."""

    def __init__(self, matrix: Annotated[Tensor, "[paths] size size"], space: Space) -> None:
        self._space = space
        self._positions = np.arange(space.size)[None]
        self._present = torch.ones(1, space.size, dtype=torch.bool, device=matrix.device)
        self.matrices = self._distinct = matrix[..., None, :, :]
        self._which = torch.zeros(1, dtype=torch.long, device=matrix.device)
        self._known_phis: dict[tuple[float, bool], Sequence[Matrices]] = {}
        self._constant_noise: BoundDiffusion | None = None
        self._has_noise = True

    def set_noise(self, B: BoundDiffusion, is_constant: bool) -> None:
        """Tell `spread` which noise it serves, and whether that is the same in every step."""
        self._has_noise = not B.is_zero
        self._constant_noise = B if is_constant else None

    def _phis_up_to(self, last: int, h: float) -> Sequence[Matrices]:
        # Those that were made without gradients must not serve a call that needs them.
        tracks = torch.is_grad_enabled() and self.matrices.requires_grad
        if len(self._known_phis.get((h, tracks), ())) <= last:
            phis = phi_functions(self.matrices * h, max(last, _USUAL_ORDER))
            self._known_phis = {(h / 2, tracks): phis.half, (h, tracks): phis.whole}
        return self._known_phis[h, tracks]

    @functools.cached_property
    def has_eigenbasis(self) -> bool:
        """Whether `multiplier` can work, which strong advection and gradients keep it from."""
        with suppress_errors(InputError):
            self.multiplier(self.eigenvalues)
            return True
        return False

    def own_factors(self, order: int, h: float) -> Annotated[Tensor, "[paths] size"]:
        """The diagonal of φₖ(hA) for k = `order`."""
        return self._phis_up_to(order, h)[order][..., 0, :, :].diagonal(dim1=-2, dim2=-1)

    def _noise_covariance(self, B: BoundDiffusion) -> Matrices:
        """BBᵀ."""
        space = self._space
        zero = space.place(torch.zeros(space.paths.count, space.size))
        t = space.place(0.0)
        columns = B.project(B.columns(B(t, B.argument(State(t, zero)))))
        matrix = space.place.setup(columns).movedim(0, -1)
        covariance = without_rounding(matrix @ matrix.mT, space.fields)
        return covariance[:, None] if len(covariance) > 1 else covariance

    def spread_matrices(self, h: float, additive: bool = True) -> Matrices:
        # φ₁ alone has this phase too, but vanishes on a mode that makes whole turns.
        response = self._phis_up_to(1, h)[1] + self._phis_up_to(0, h / 2)[0]
        return self._gain(h, response)

    def spread_midway(self, h: float) -> LinearMap:
        """The map that gives an increment the variance of its convolution over half of the step."""
        return self.as_map(self._gain(h / 2, self._phis_up_to(1, h / 2)[1]) * 0.5**0.5)

    def _gain(self, h: float, response: Matrices) -> Matrices:
        """That of `dense_gain` for a step of size `h`, which follows the mean `response`."""
        if not self._has_noise:
            return response
        fields = self._space.fields // 2 if self._space.is_complex else self._space.fields
        units = natural_units(self.matrices * h, self._space.fields)
        scale = units[..., None, :] / units[..., :, None]
        z = self.matrices * h * scale
        gain = None
        if self._constant_noise is not None:
            noise = self._noise_covariance(self._constant_noise)
            noise = noise / (units[..., None, :] * units[..., :, None])
            gain = exact_gain(z, response * scale, noise, fields)
        if gain is None:
            gain = gain_for_any_noise(z, response * scale)
        return gain / scale

    def as_map(self, matrices: Matrices) -> LinearMap:
        matrix = self._space.place(matrices[..., 0, :, :]).contiguous()
        if matrix.dim() > 2 and self._space.size <= _MOST_FUSED_BY_PATH:
            return lambda y: (matrix * y[..., None, :]).sum(-1)
        return matrix_map(matrix, 1)

    @functools.cached_property
    def _eigensystem(self) -> Eigensystem:
        matrices = self.matrices.detach()
        scale = balance(matrices)
        diagonal, vectors = eigendecomposition(matrices * scale)
        values = diagonal.diagonal(dim1=-2, dim2=-1)
        # A conserved total has the eigenvalue 0, and must not pass for a very slow decay.
        is_zero = values.abs() <= _ROUNDING * values.abs().amax(-1, keepdim=True)
        values = torch.where(is_zero, 0.0, values)
        # Each mode gets the eigenvalue that ranks as its own decay does, as if A were diagonal.
        ranks = matrices.diagonal(dim1=-2, dim2=-1).argsort(stable=True).argsort()
        order = values.real.argsort(stable=True).gather(-1, ranks)
        columns = order[..., None, :].expand(vectors.shape)
        return Eigensystem(values.gather(-1, order), vectors.gather(-1, columns), scale)
