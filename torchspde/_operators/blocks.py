"""A linear part that is a small matrix for each wavenumber.

A block holds every field's modes of one wavenumber: the cosine and the sine on each periodic axis
that has an odd derivative, and a single mode on the others. Those are the block's slots.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.space import Space
from .._bases.sphere import Sphere
from .._core.errors import InputError
from .._core.types import Coeffs, LinearMap, PerMode, Shape
from .block_functions import BySlot, Matrices, balance, oscillation_weights, phis_of, spread_of
from .bound_linear import BoundLinear
from .distinct import distinct

_MOST_CONDITION = 1e6
# How much larger than a function's values its matrix may come out, for the eigenvectors to serve.
_MOST_AMPLIFIED = 10
# ∂/∂x takes the coefficients (cos, sin) to k·(sin, −cos).
_QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


class Coupling(NamedTuple):
    """From the field `source` to the field `target`, through an odd derivative along `axes`."""

    target: int
    source: int
    axes: tuple[int, ...] = ()


# The factor at each mode. That of ∂/∂x is the wavenumber.
Entries = Mapping[Coupling, Annotated[Tensor, "[paths] *modes"]]


class _Band(NamedTuple):
    """The term factor·y[sources], or factor·y without `sources`."""

    factor: PerMode
    sources: Tensor | None


class _Bands:
    """The map from y to the sum of some bands, which is cheaper than many small products."""

    def __init__(self, bands: Sequence[_Band]) -> None:
        self.bands = list(bands)

    def __call__(self, y: Coeffs) -> Coeffs:
        terms = [
            factor * (y if sources is None else y.index_select(-1, sources))
            for factor, sources in self.bands
        ]
        return sum(terms[1:], terms[0])


class Eigensystem(NamedTuple):
    """The eigenvalues and eigenvectors of the blocks, once those are multiplied by `scale`."""

    values: BySlot
    vectors: Matrices
    scale: Matrices


def _positions(
    fields: int, modes: Shape, paired_axes: Sequence[int]
) -> Annotated[np.ndarray, "blocks slots"]:
    """Where each slot of each block lies in a state, or −1 for a sine that is not there."""
    numbers = np.arange(fields * math.prod(modes)).reshape(fields, *modes)
    for axis in paired_axes:
        along = np.moveaxis(numbers, 1 + axis, 0)
        # The constant has no sine, and with an even number of modes nor has the last cosine.
        along = np.insert(along, 1, -1, axis=0)
        if len(along) % 2:
            along = np.insert(along, len(along), -1, axis=0)
        pairs = np.moveaxis(along.reshape(-1, 2, *along.shape[1:]), 1, -1)
        numbers = np.moveaxis(pairs, 0, 1 + axis)
    return np.moveaxis(numbers, 0, len(modes)).reshape(-1, fields * 2 ** len(paired_axes))


def _positions_in(space: Space, paired_axes: Sequence[int]) -> np.ndarray:
    """The `_positions` for a space. A sphere's cosines and sines do not lie side by side."""
    if not paired_axes or not isinstance(space.domain, Sphere):
        return _positions(space.fields, space.modes, paired_axes)
    pairs = space.domain.wave_pairs(space.modes)
    starts = range(0, space.size, math.prod(space.modes))
    return np.hstack([np.where(pairs < 0, -1, start + pairs) for start in starts])


def _pattern(coupling: Coupling, fields: int, paired_axes: Sequence[int]) -> np.ndarray:
    """The matrix of a block in which the coupling has the factor 1."""
    pattern = np.zeros((fields, fields))
    pattern[coupling.target, coupling.source] = 1
    for axis in paired_axes:
        pattern = np.kron(pattern, _QUARTER_TURN if axis in coupling.axes else np.eye(2))
    return pattern


class Blocks(BoundLinear):
    """An A that couples the modes of each wavenumber, with one of `matrices` for each."""

    is_diagonal = False

    def __init__(self, entries: Entries, space: Space) -> None:
        place = space.place.setup
        paired_axes = sorted({axis for coupling in entries for axis in coupling.axes})
        self._space = space
        self._latest_phis: dict[tuple[int, float, bool], Sequence[Matrices]] = {}
        self._positions = _positions_in(space, paired_axes)
        self._present = torch.as_tensor(self._positions >= 0, device=place.device)

        # The first slot is the first field's cosine, which every block has.
        first_slots = torch.as_tensor(self._positions[:, 0], device=place.device)
        terms = []
        for coupling, entry in entries.items():
            factors = entry.flatten(-len(space.modes))[..., first_slots, None, None]
            terms.append(factors * place(_pattern(coupling, space.fields, paired_axes)))
        both_present = self._present[:, :, None] & self._present[:, None, :]
        self.matrices: Matrices = sum(terms[1:], terms[0]) * both_present
        # In a plane, many wavenumbers have the same length, and so the same matrix.
        self._distinct, self._which = distinct(self.matrices)

    def by_block(self, y: Coeffs) -> Annotated[Tensor, "*batch blocks slots"]:
        """A state's numbers in the slots of the blocks, with 0 for a sine that is not there."""
        return y[..., self._positions] * self._present

    def combination(self, h: float, weights: Mapping[int, float]) -> LinearMap:
        phis = self._phis_up_to(max(weights), h)
        terms = [weight * phis[order] for order, weight in weights.items()]
        return self._for_all_blocks(sum(terms[1:], terms[0]))

    def _phis_up_to(self, last: int, h: float) -> Sequence[Matrices]:
        """φ₀(hA) to φ_last(hA). The latest are kept, since a scheme may combine them many ways."""
        # Those that were made without gradients must not serve a call that needs them.
        key = (last, h, torch.is_grad_enabled())
        if key not in self._latest_phis:
            self._latest_phis = {key: phis_of(self._distinct * h, last)}
        return self._latest_phis[key]

    @functools.cached_property
    def apply(self) -> LinearMap:
        return self.as_map(self.matrices)

    def spread(self, h: float, additive: bool = True) -> LinearMap:
        return self.as_map(self.spread_matrices(h, additive))

    def spread_matrices(self, h: float, additive: bool = True) -> Matrices:
        """The blocks of `spread`."""
        return spread_of(self._distinct * h, additive)[..., self._which, :, :]

    def phi_matrices(self, order: int, h: float) -> Matrices:
        """The blocks of φₖ(hA) for k = `order`."""
        return self._phis_up_to(order, h)[order][..., self._which, :, :]

    def function_matrices(self, function: Callable[[BySlot], BySlot]) -> Matrices:
        """The blocks of a function of the eigenvalues, and 0 where the eigenvectors cannot serve.

        Its first derivatives are exact, by Daleckii and Krein's formula.
        """
        values, vectors, scale = self._eigensystem
        inverse = torch.linalg.inv_ex(vectors).inverse
        is_regular = inverse.abs().amax((-2, -1), keepdim=True) < _MOST_CONDITION
        inverse = torch.where(is_regular, inverse, 0.0)
        if self.matrices.requires_grad:
            change = inverse @ ((self.matrices - self.matrices.detach()) * scale).to(inverse)
            change = change @ vectors
            own = function(values + change.diagonal(dim1=-2, dim2=-1))
            gaps = values[..., :, None] - values[..., None, :]
            are_apart = gaps.abs() > values.abs()[..., None] / _MOST_CONDITION
            rises = (own[..., :, None] - own[..., None, :]).detach()
            columns = vectors @ (
                own.diag_embed() + change * torch.where(are_apart, rises / gaps, 0)
            )
        else:
            own = function(values)
            columns = vectors * own[..., None, :]
        matrices = (columns @ inverse).real
        most = _MOST_AMPLIFIED * own.abs().amax(-1)[..., None, None]
        return torch.where(matrices.abs().amax((-2, -1), keepdim=True) <= most, matrices / scale, 0)

    @property
    def own_rates(self) -> PerMode:
        """The diagonal of A."""
        block, slot = self._blocks_and_slots
        return self.matrices[..., block, slot, slot]

    def half_turn(self, h: float) -> LinearMap:
        z = self._distinct * h
        half_step = h / 2 * phis_of(z / 2, 1)[1]
        return self._for_all_blocks(oscillation_weights(z)[..., None] * half_step)

    def pseudo_inverse(self, least_rate: float) -> LinearMap:
        """A⁻¹, but 0 along the directions in which A is slower than `least_rate`."""
        scale = balance(self._distinct)
        inverse = torch.linalg.pinv(self._distinct * scale, atol=least_rate, rtol=1e-14)
        return self._for_all_blocks(inverse / scale)

    def _resolvent(self, h: float) -> LinearMap:
        identity = torch.eye(self.matrices.shape[-1]).to(self.matrices)
        return self._for_all_blocks(torch.linalg.inv(identity - h * self._distinct))

    @property
    def eigenvalues(self) -> PerMode:  # type: ignore[override]
        block, slot = self._blocks_and_slots
        return self._eigensystem.values[..., block, slot]

    def multiplier(self, factor: PerMode) -> LinearMap:
        values, vectors, scale = self._eigensystem
        inverse = torch.linalg.inv_ex(vectors).inverse
        is_diagonalisable = inverse.abs().max() < _MOST_CONDITION
        if self.matrices.requires_grad or not is_diagonalisable:
            reason = "needs gradients" if is_diagonalisable else "lacks a full set of eigenvectors"
            raise InputError(
                f"This linear part couples modes and {reason}, so the scheme cannot work on its "
                "eigenvalues. In prepare, use self.A.phi(k, h) in place of self.multiplier."
            )
        columns = vectors * self.by_block(factor.to(values))[..., None, :]
        return self.as_map((columns @ inverse).real / scale)

    @functools.cached_property
    def _blocks_and_slots(self) -> tuple[np.ndarray, np.ndarray]:
        """The block of each number in a state, and its slot there."""
        block, slot = np.nonzero(self._positions >= 0)
        order = np.argsort(self._positions[block, slot])
        return block[order], slot[order]

    def _for_all_blocks(self, matrices: Matrices) -> LinearMap:
        """The map on states, from one of `matrices` for each of the distinct blocks."""
        return self.as_map(matrices[..., self._which, :, :])

    def as_map(self, matrices: Matrices) -> LinearMap:
        """The map on states that applies one of `matrices` to each block."""
        space = self._space
        block, slot = self._blocks_and_slots
        slots_per_field = self._positions.shape[1] // space.fields
        # The bits of `kind` tell a sine from a cosine on each paired axis.
        field, kind = np.divmod(slot, slots_per_field)
        bands = []
        for shift, flips in itertools.product(range(space.fields), range(slots_per_field)):
            other = (field + shift) % space.fields * slots_per_field + (kind ^ flips)
            sources = self._positions[block, other]
            present = torch.as_tensor(sources >= 0, device=matrices.device)
            factor = matrices[..., block, slot, other] * present
            if shift == 0 and flips == 0:
                bands.append(_Band(space.place(factor), None))
            elif factor.requires_grad or factor.any():
                sources = np.where(sources < 0, np.arange(space.size), sources)
                indices = torch.as_tensor(sources, device=space.place.device)
                bands.append(_Band(space.place(factor), indices))
        return _Bands(bands)

    @functools.cached_property
    def _eigensystem(self) -> Eigensystem:
        scale = balance(self._distinct)
        values, vectors = torch.linalg.eig(self._distinct.detach() * scale)
        values = values[..., self._which, :]
        vectors = vectors[..., self._which, :, :]
        scale = scale[..., self._which, :, :]
        # An empty slot has the eigenvalue 0, which must come to lie in that slot. So the
        # eigenvectors are ranked by their weight in empty slots, and the slots by being empty.
        empty = ~self._present
        weight_in_empty = (vectors.abs() * empty[:, :, None]).sum(-2)
        slot_ranks = empty.long().argsort(stable=True).argsort().expand(weight_in_empty.shape)
        order = weight_in_empty.argsort(stable=True).gather(-1, slot_ranks)
        columns = order[..., None, :].expand(vectors.shape)
        return Eigensystem(values.gather(-1, order), vectors.gather(-1, columns), scale)
