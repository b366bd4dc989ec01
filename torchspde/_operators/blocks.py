"""A linear part that is a small matrix for each wavenumber.

A block holds every field's modes of one wavenumber: the cosine and the sine on each periodic axis
that has an odd derivative, and a single mode on the others.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import Coeffs, LinearMap, PerMode, Shape
from .bound_linear import BoundLinear, phi

Matrices = Annotated[Tensor, "[paths] blocks members members"]
_MOST_CONDITION = 1e6


class Coupling(NamedTuple):
    """From the field `source` to the field `target`, through an odd derivative along `axes`."""

    target: int
    source: int
    axes: tuple[int, ...] = ()


# The factor at each mode. That of ∂/∂x is the wavenumber.
Entries = Mapping[Coupling, Annotated[Tensor, "[paths] *modes"]]


class _Bands:
    """y ↦ Σ factor·y[sources], which is cheaper than many small products."""

    def __init__(self, bands: Sequence[tuple[PerMode, Tensor | None]]) -> None:
        self.bands = list(bands)

    def __call__(self, y: Coeffs) -> Coeffs:
        terms = [f * (y if at is None else y.index_select(-1, at)) for f, at in self.bands]
        return sum(terms[1:], terms[0])


def _members(fields: int, modes: Shape, paired: Sequence[int]) -> Annotated[np.ndarray, "blocks n"]:
    """The positions in a state of each block's members, or −1 for a sine that is not there."""
    numbers = np.arange(fields * math.prod(modes)).reshape(fields, *modes)
    for axis in paired:
        along = np.insert(np.moveaxis(numbers, 1 + axis, 0), 1, -1, axis=0)
        along = np.concatenate([along, np.full_like(along[: len(along) % 2], -1)])
        pairs = np.moveaxis(along.reshape(-1, 2, *along.shape[1:]), 1, -1)
        numbers = np.moveaxis(pairs, 0, 1 + axis)
    return np.moveaxis(numbers, 0, len(modes)).reshape(-1, fields * 2 ** len(paired))


@torch.no_grad()
def _balance(z: Matrices) -> Matrices:
    """dⱼ/dᵢ, for powers of two d that even out z. A wave's entries h and hk² both become hk."""
    sizes = z.abs() * (1 - torch.eye(z.shape[-1]).to(z))
    d = torch.ones_like(z[..., 0])
    for _, i in itertools.product(range(2), range(z.shape[-1])):
        row, column = (sizes[..., i, :] * d).sum(-1), (sizes[..., :, i] / d).sum(-1)
        even = torch.exp2((0.5 * torch.log2(row / column)).round())
        d[..., i] = torch.where((row > 0) & (column > 0), even.clamp(2.0**-60, 2.0**60), 1.0)
    return d[..., None, :] / d[..., :, None]


def _phis(z: Matrices, last: int) -> Sequence[Matrices]:
    """φ₀(z) to φ_last(z): the first rows of the exponential of z with identities beside it."""
    size, scale = z.shape[-1], _balance(z)
    shifts = torch.diag(z.new_ones(last * size), size)
    whole = torch.nn.functional.pad(z * scale, (0, last * size) * 2) + shifts
    return [part / scale for part in torch.linalg.matrix_exp(whole)[..., :size, :].split(size, -1)]


def spread_of(z: Matrices) -> Matrices:
    """Half a step of the coupling, as far as it outlasts the decay, and each member's variance."""
    decay = z.diagonal(dim1=-2, dim2=-1)
    lasting = torch.rsqrt(1 + (decay[..., :, None] + decay[..., None, :]) ** 2)
    coupling = (z - torch.diag_embed(decay)) * lasting
    return phi(2 * decay).sqrt()[..., None] * _phis(coupling / 2, 0)[0]


class Blocks(BoundLinear):
    is_diagonal = False

    def __init__(self, entries: Entries, space: Space) -> None:
        self._space, setup = space, space.place.setup
        paired = sorted({axis for coupling in entries for axis in coupling.axes})
        self._members = members = _members(space.fields, space.modes, paired)
        self._present = torch.as_tensor(members >= 0, device=setup.device)
        cosines = torch.as_tensor(members[:, 0], device=setup.device)
        # ∂/∂x takes (cos, sin) to k·(sin, −cos).
        turn, terms = np.array([[0.0, 1.0], [-1.0, 0.0]]), []
        for coupling, entry in entries.items():
            pattern = np.zeros((space.fields, space.fields))
            pattern[coupling.target, coupling.source] = 1
            for axis in paired:
                pattern = np.kron(pattern, turn if axis in coupling.axes else np.eye(2))
            terms.append(
                entry.flatten(-len(space.modes))[..., cosines, None, None] * setup(pattern)
            )
        both = self._present[:, :, None] & self._present[:, None, :]
        self.matrices: Matrices = sum(terms[1:], terms[0]) * both

    @functools.cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The block of each number in a state, and its place there."""
        block, place = np.nonzero(self._members >= 0)
        order = np.argsort(self._members[block, place])
        return block[order], place[order]

    def _as_map(self, matrices: Matrices) -> LinearMap:
        (block, place), space = self._slots, self._space
        bands: list[tuple[PerMode, Tensor | None]] = []
        each = self._members.shape[1] // space.fields
        for shift, flips in itertools.product(range(space.fields), range(each)):
            other = (place // each + shift) % space.fields * each + (place % each ^ flips)
            factor, sources = matrices[..., block, place, other], self._members[block, other]
            factor = factor * torch.as_tensor(sources >= 0, device=factor.device)
            if not shift and not flips:
                bands.append((space.place(factor), None))
            elif factor.requires_grad or factor.any():
                sources = np.where(sources < 0, np.arange(space.size), sources)
                at = torch.as_tensor(sources, device=space.place.device)
                bands.append((space.place(factor), at))
        return _Bands(bands)

    def combination(self, h: float, weights: Mapping[int, float]) -> LinearMap:
        phis = _phis(self.matrices * h, max(weights))
        terms = [weight * phis[order] for order, weight in weights.items()]
        return self._as_map(sum(terms[1:], terms[0]))

    @functools.cached_property
    def apply(self) -> LinearMap:
        return self._as_map(self.matrices)

    def _resolvent(self, h: float) -> LinearMap:
        identity = torch.eye(self._members.shape[1]).to(self.matrices)
        return self._as_map(torch.linalg.inv(identity - h * self.matrices))

    @functools.cached_property
    def _decomposition(self) -> tuple[Tensor, Matrices, Matrices]:
        """Eigenvalues, eigenvectors of the balanced blocks, and the balance."""
        scale = _balance(self.matrices)
        values, vectors = torch.linalg.eig(self.matrices.detach() * scale)
        # The eigenvalue 0 of a missing member goes to that member's place.
        missing = (vectors.abs() * ~self._present[:, :, None]).sum(-2)
        places = (~self._present).long().argsort(stable=True).argsort().expand(missing.shape)
        order = missing.argsort(stable=True).gather(-1, places)
        columns = order[..., None, :].expand(vectors.shape)
        return values.gather(-1, order), vectors.gather(-1, columns), scale

    @property
    def eigenvalues(self) -> PerMode:  # type: ignore[override]
        return self._decomposition[0][(..., *self._slots)]

    def multiplier(self, factor: PerMode) -> LinearMap:
        values, vectors, scale = self._decomposition
        inverse = torch.linalg.inv_ex(vectors).inverse
        sound = inverse.abs().max() < _MOST_CONDITION
        if self.matrices.requires_grad or not sound:
            reason = "needs gradients" if sound else "lacks a full set of eigenvectors"
            raise InputError(
                f"This linear part couples modes and {reason}, so the scheme cannot work on its "
                "eigenvalues. In prepare, use self.A.phi(k, h) in place of self.multiplier."
            )
        columns = vectors * self.by_block(factor.to(values))[..., None, :]
        return self._as_map((columns @ inverse).real / scale)

    def spread(self, h: float) -> LinearMap:
        return self._as_map(spread_of(self.matrices * h))

    def by_block(self, y: Coeffs) -> Annotated[Tensor, "*batch blocks members"]:
        return y[..., self._members] * self._present
