"""An interval whose last modes let the slope at a wall be what the equation makes it.

Modes that meet a wall's condition with zero data converge only as 1/N where the solution does not.
What they miss is nearly a multiple of one function for each wall: the tail, past the kept modes, of
a profile that has unit data there. With those tails as modes, the error at the wall falls as 1/N³.
They are orthogonal to the others in the energy too, so the operator stays diagonal.
"""

from collections.abc import Hashable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.stored import stored_as
from .axis import Axis, ModeValues, Rows
from .computed import Computed
from .dense import matrix_map
from .domain import Domain
from .grids import EXACT, PointArray, WavenumberBounds, gauss_nodes
from .interval_product import IntervalProduct
from .per_path_axis import PerPathAxis
from .profiles import profiles_of
from .segment import Segment
from .transforms import side_by_side
from .variable import SturmLiouville

ByPath = Annotated[Tensor, "paths [fields] *modes"]
# With fewer modes than this, none is given up for a tail.
_LEAST_MODES = 6
_MOST_MODES = 4096


class _Tails(NamedTuple):
    """The last modes, as (profiles − kept modes·shares)·mixing, and their Rayleigh quotients."""

    shares: Annotated[Tensor, "[paths] kept walls"]
    mixing: Annotated[Tensor, "[paths] walls walls"]
    rates: Annotated[Tensor, "[paths] walls"]


def _diffusivity(axis: Axis, x: PointArray) -> Annotated[Tensor, "[paths] points 1"]:
    if isinstance(axis, PerPathAxis):
        return torch.stack([_diffusivity(own, x) for own in axis.each])
    if isinstance(axis, SturmLiouville):
        return axis.coefficients(x - axis.start)[0][:, None]
    return EXACT(np.ones((len(x), 1)))


@stored_as("Enriched", "base", "sides")
class EnrichedAxis(Computed):
    """The modes of `base`, of which the last are replaced by a tail for each of the `sides`."""

    def __init__(self, base: Axis, sides: Sequence[int]) -> None:
        super().__init__(base.start, base.length, base.robin_coefficients)
        self.base = base
        self.sides = tuple(sides)
        self._known: dict[int, _Tails] = {}

    @property
    def is_laplacian(self) -> bool:  # type: ignore[override]
        return self.base.is_laplacian

    @property
    def most_modes(self) -> float:  # type: ignore[override]
        return min(self.base.most_modes, _MOST_MODES)

    @property
    def learns(self) -> bool:
        return self.base.learns

    @property
    def _paths(self) -> int | None:  # type: ignore[override]
        return self.base._paths

    @property
    def _has_jumps(self) -> bool:
        return self.base._has_jumps

    def _identity(self) -> Hashable:
        return self.base, self.sides

    def __repr__(self) -> str:
        return f"{self.base!r} with tails at the walls {list(self.sides)}"

    def settle(self) -> None:
        self.base.settle()

    def setup_seconds(self, modes: int) -> float:
        return self.base.setup_seconds(modes)

    def _without_tails(self) -> Axis:
        return self.base

    def _for_paths(self, rows: Rows) -> Axis:
        return EnrichedAxis(self.base._for_paths(rows), self.sides)

    def _with_laplacian_modes(self) -> Axis:
        return self.base._with_laplacian_modes()

    def _resolution_fault(self, modes: int) -> str | None:
        return self.base._resolution_fault(modes)

    def _wavenumber_bounds(self, modes: int) -> WavenumberBounds:
        return self.base._wavenumber_bounds(modes)

    def _far_eigenvalues(self, numbers: np.ndarray, known: int, dimension: int) -> np.ndarray:
        return self.base._far_eigenvalues(numbers, known, dimension)

    def _kept(self, modes: int) -> int:
        """How many of so many modes are the base's."""
        return modes if modes < _LEAST_MODES else modes - len(self.sides)

    def _couplings(self, modes: int) -> Annotated[Tensor, "[paths] modes modes"] | None:
        couplings = self.base._couplings(self._kept(modes))
        added = modes - self._kept(modes)
        return None if couplings is None else pad(couplings, (0, added, 0, added))

    def _profiles(self, x: PointArray, derivative: int) -> ModeValues:
        """For each side, a derivative of a function that has unit data there."""
        return profiles_of(self.base, EXACT(0.0), 0)(x, derivative)[..., self.sides, :].mT

    def _operator_on_profiles(self, x: PointArray) -> ModeValues:
        if self.is_laplacian:
            return self._profiles(x, 2)
        return profiles_of(self.base, EXACT(0.0), 0).under_own_operator(x)[..., self.sides, :].mT

    def _tails(self, kept: int) -> _Tails:
        if self.learns:
            return self._rayleigh_ritz(kept)
        if kept not in self._known:
            with torch.inference_mode(False):
                self._known[kept] = self._rayleigh_ritz(kept)
        return self._known[kept]

    def _rayleigh_ritz(self, kept: int) -> _Tails:
        nodes = gauss_nodes(self._wavenumber_bounds(kept))
        x = self.start + nodes.points
        weights = EXACT(nodes.weights)[:, None]
        table = self.base.table(x, kept)
        profiles = self._profiles(x, 0)
        shares = table.mT @ (weights * profiles)
        # A second pass takes off what rounding, or computed modes, have left of the first.
        shares = shares + table.mT @ (weights * (profiles - table @ shares))
        tails = profiles - table @ shares

        walls = self._ends[list(self.sides)]
        at_walls = self._profiles(walls, 0) - self.base.table(walls, kept) @ shares
        energy = self._operator_on_profiles(x).mT @ (weights * tails)
        energy = energy - _diffusivity(self.base, walls) * at_walls
        orthonormal = torch.linalg.cholesky(tails.mT @ (weights * tails)).inverse().mT
        decays, vectors = torch.linalg.eigh(-orthonormal.mT @ (energy + energy.mT) @ orthonormal)
        mixing = orthonormal @ vectors
        # Saved coefficients must mean the same on every machine, whatever sign `eigh` chooses.
        leaning = EXACT([[1.0, 0.5]])[:, : len(self.sides)] @ (at_walls @ mixing).detach()
        return _Tails(shares, mixing * leaning.sign(), -decays / 2)

    def _nested_functions(self, modes: int) -> Annotated[Tensor, "[paths] modes modes"]:
        """The coefficients of the walls' profiles and then the base's modes, made orthonormal.

        Unlike the modes, these functions do not depend on how many there are. With too few modes
        for a tail, they are the parts of the first of them that those modes hold.
        """
        walls = len(self.sides)
        kept = self._kept(modes)
        tails = self._tails(kept)
        profiles = torch.cat([tails.shares, tails.mixing.inverse()], -2)
        own = torch.eye(kept + walls, kept).to(profiles).expand(*profiles.shape[:-1], -1)
        functions, triangle = torch.linalg.qr(torch.cat([profiles, own], -1))
        functions = functions * triangle.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
        return functions[..., :modes, :modes].detach()

    def rates(self, modes: int) -> Annotated[Tensor, "[paths] modes"]:
        kept = self._kept(modes)
        own = self.base.rates(kept)
        return own if kept == modes else side_by_side([own, self._tails(kept).rates])

    def table(self, x: PointArray, modes: int, derivative: int = 0) -> ModeValues:
        """The values of the modes, or of a derivative of them.

        As for the base's own modes, the operator gives a tail its rate times itself. So a second
        derivative lacks the projection of a delta at the wall, which the wall's terms put back.
        """
        kept = self._kept(modes)
        own = self.base.table(x, kept, derivative)
        if kept == modes:
            return own
        tails = self._tails(kept)
        rates = tails.rates[..., None, :]
        if derivative > 1 and self.is_laplacian:
            last = rates * self.table(x, modes, derivative - 2)[..., kept:]
            return torch.cat([own, last], -1)
        last = (self._profiles(x, derivative) - own @ tails.shares) @ tails.mixing
        if derivative == 0:
            last = self._zero_at_held_walls(last, x - self.start)
        if derivative == 2:
            values = self.table(x, modes)
            of_kept = values[..., :kept] * self.base.rates(kept)[..., None, :]
            true = (self._operator_on_profiles(x) - of_kept @ tails.shares) @ tails.mixing
            last = last + (rates * values[..., kept:] - true) / _diffusivity(self.base, x)
        return torch.cat([own, last], -1)

    def _at_walls(self, modes: int, derivative: int) -> ModeValues:
        table = self.table(self._ends, modes, derivative)
        if derivative % 2 == 0:
            return table
        before = self.table(self._ends, modes, derivative - 1)
        rows = list(table.unbind(-2))
        for side in self.sides:
            assert self._robins is not None
            outward = 1.0 if side else -1.0
            rows[side] = -outward * EXACT(self._robins[side]) * before[..., side, :]
        return torch.stack(rows, -2)


@stored_as("EnrichedSegment")
class EnrichedSegment(Segment):
    """A `Segment` whose modes have tails at its `sides`, where the data depend on the solution."""

    sides: tuple[int, ...] = ()

    @property
    def _mode_source_ids(self) -> list[int]:
        return [*super()._mode_source_ids, *self.sides]

    def _axis(self) -> Axis:
        return EnrichedAxis(super()._axis(), self.sides)


def has_tails(domain: Domain) -> bool:
    """Whether some field's last modes depend on how many there are."""
    return any(isinstance(basis, EnrichedAxis) for own in domain.by_field for basis in own.bases)


def without_tails(domain: Domain) -> Domain:
    """One field's domain with modes that do not depend on how many there are."""
    if not has_tails(domain):
        return domain
    assert isinstance(domain, IntervalProduct)
    return IntervalProduct([basis._without_tails() for basis in domain.bases])


def comparable(domain: Domain, coefficients: ByPath, back: bool = False) -> ByPath:
    """Coefficients in orthonormal functions that are the same at any number of modes, or `back`.

    Those are the modes themselves, unless there are tails.
    """
    if not has_tails(domain):
        return coefficients
    axes = domain.mode_axes
    by_field = coefficients.reshape(
        len(coefficients), len(domain.by_field), -1, *coefficients.shape[-axes:]
    )
    fields = []
    for own, field in zip(domain.by_field, by_field.unbind(1), strict=True):
        for axis, basis in enumerate(own.bases, start=-axes):
            if isinstance(basis, EnrichedAxis):
                functions = basis._nested_functions(field.shape[axis]).to(field)
                if functions.dim() > 2:
                    functions = functions[: len(field)]
                field = matrix_map(functions if back else functions.mT, 1 + axes)(field, axis)
        fields.append(field)
    return torch.stack(fields, 1).reshape(coefficients.shape)
