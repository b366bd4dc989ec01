"""∫ w(x − y) f(y) dy over a box, as the exact Galerkin matrix of any kernel w.

Along a periodic axis, the mode of wavenumber k is multiplied by ∫ w(d) e^{−ikd} dd. Between walls
a length L apart, f is a series in the cosines cₘ, and Green's identity gives the matrix

    ⟨cₘ, w ∗ cₘ⟩ = ∫ w(d) [(1 − |d|/L) cos kₘd − sin(kₘ|d|)/(kₘL)] dd
    ⟨cₘ, w ∗ cₙ⟩ = cₘ(0) cₙ(0) (Eₙ − Eₘ)/(kₘ² − kₙ²)     for even m − n, with E = ∫ w k sin k|d| dd
    ⟨cₘ, w ∗ cₙ⟩ = −cₘ(0) cₙ(0) (Oₙ + Oₘ)/(kₘ² − kₙ²)    for odd m − n, with O = ∫ w k sin kd dd

with no second term on the diagonal for k = 0. So each axis has a few terms, each a fixed matrix
before or after a moment of w. On a box the terms multiply out, and no larger matrix is needed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.adaptive import as_array
from .._bases.box import Box, domain_of
from .._bases.dense import Dense
from .._bases.domain import Domain, Extent
from .._bases.grids import Grid, Nodes
from .._bases.intervals import Interval, Neumann, Periodic
from .._bases.kernel_moments import KernelMoments, Offsets, OnPanels, Wave, Waves
from .._bases.lengths import fast_length
from .._bases.sampling import SpatialProfile
from .._bases.space import Space
from .._bases.transforms import AxisMap, Transform
from .._core.module import Placement
from .._core.types import Coeffs, LinearMap, Scalar
from .derivatives import AXES, Words, inverse
from .series_inputs import BoundOperator, SeriesOperator, space_beside

# By the number of axes, the fewest cells on each for an argument that is not smooth and periodic.
_LEAST_CELLS = {1: 256, 2: 48, 3: 16}


class _AxisTerm(NamedTuple):
    """after ∘ (the kernel's moment against `wave`) ∘ before, along one axis."""

    wave: Wave
    before: AxisMap | None = None
    after: AxisMap | None = None
    # Whether the result is differentiated, which turns a periodic cosine into its sine.
    is_differentiated: bool = False


def _cosine(waves: Waves) -> OnPanels:
    return waves.cos


def _sine(waves: Waves) -> OnPanels:
    return waves.sin


def _shift(waves: Waves) -> OnPanels:
    """The odd part of e^{−ikd}, over the ik of a derivative."""
    return -waves.sin * inverse(waves.k)


def _overlap(length: float, waves: Waves) -> OnPanels:
    d, k, cos, sin = waves
    return (1 - d.abs() / length) * cos - d.sign() * sin * inverse(k) / length


def _even_sine(waves: Waves) -> OnPanels:
    return waves.k * waves.d.sign() * waves.sin


def _odd_sine(waves: Waves) -> OnPanels:
    return waves.k * waves.sin


def _unchanged(x: Tensor, axis: int) -> Tensor:
    return x


def _terms_between_walls(
    basis: Interval, modes: int, is_even: bool, place: Placement
) -> list[_AxisTerm]:
    squares = basis.wavenumbers(modes) ** 2
    gaps = np.subtract.outer(squares, squares)
    np.fill_diagonal(gaps, np.inf)
    quotients = np.outer(basis.amplitudes(modes), basis.amplitudes(modes)) / gaps
    is_odd = np.add.outer(np.arange(modes), np.arange(modes)) % 2 == 1
    even = np.where(is_odd, 0.0, quotients)
    terms = [
        _AxisTerm(functools.partial(_overlap, basis.length)),
        _AxisTerm(_even_sine, after=Dense(place(even))),
        _AxisTerm(_even_sine, before=Dense(place(-even))),
    ]
    if is_even:
        return terms
    odd = Dense(place(np.where(is_odd, -quotients, 0.0)))
    return [*terms, _AxisTerm(_odd_sine, after=odd), _AxisTerm(_odd_sine, before=odd)]


def offsets_along(extent: Extent, is_even: bool) -> Offsets:
    """The differences of two points of an axis. On a circle they are the shortest ones."""
    length = extent.high - extent.low
    return Offsets(length / 2 if extent.periodic else length, is_even)


class ConvolutionOperator(SeriesOperator):
    """The convolution with a real kernel.

    Args:
        label: What errors call the kernel.
        kernel: Gives it as a function of the offsets, for a placement.
        is_even: For each axis, whether it is known to be even along that.
        domain: The box.
        has_steps: Whether the argument jumps, and so needs a finer grid.
    """

    def __init__(
        self,
        label: str,
        kernel: Callable[[Placement], SpatialProfile],
        is_even: Sequence[bool],
        domain: Domain,
        has_steps: bool,
    ) -> None:
        self.label = label
        self.kernel = kernel
        self.is_even = is_even
        self.extents = domain.extents
        self.has_steps = has_steps
        choices = [
            [(), (word,)] if extent.periodic and not even else [()]
            for word, extent, even in zip(AXES, self.extents, is_even, strict=False)
        ]
        self.odd_parts = [sum(words, ()) for words in itertools.product(*choices)]

    def _bases(self) -> list[Interval]:
        return [
            (Periodic if periodic else Neumann)(high - low, origin=low)
            for low, high, periodic in self.extents
        ]

    def series_space(self, space: Space, field: int, parts: int) -> Space:
        # Other modes than cosines need more of those than there are of themselves.
        pairs = zip(self.extents, space.modes, strict=True)
        modes = tuple(n if extent.periodic else math.ceil(1.5 * n) for extent, n in pairs)
        return space_beside(space, domain_of(Box(*self._bases())), parts, modes)

    def grids(self, series: Space, exact: Space) -> list[Grid | Nodes]:
        grids: list[Grid | Nodes] = []
        for extent, modes, given in zip(self.extents, series.modes, exact.grids, strict=True):
            if extent.periodic and not self.has_steps and isinstance(given, Grid):
                grids.append(given)
                continue
            least = max(2 * modes + 1, given.size, _LEAST_CELLS[len(self.extents)])
            cells = fast_length(least)
            offset = 0.0 if extent.periodic else 0.5
            grids.append(Grid(extent.high - extent.low, cells, offset, cells))
        return grids

    def _terms(self, axis: int, series: Space) -> list[_AxisTerm]:
        is_even = self.is_even[axis]
        if not self.extents[axis].periodic:
            basis = self._bases()[axis]
            return _terms_between_walls(basis, series.modes[axis], is_even, series.place)
        even = _AxisTerm(_cosine)
        return [even] if is_even else [even, _AxisTerm(_shift, is_differentiated=True)]

    def _moments(self, place: Placement) -> KernelMoments:
        offsets = list(map(offsets_along, self.extents, self.is_even))
        return KernelMoments(self.label, self.kernel(place.setup), offsets)

    def symbol(self, wavenumbers: Sequence[Tensor]) -> Annotated[Tensor, "[paths] *modes"]:
        """∫ w(d) e^{−ik·d} dd on periodic axes, for each axis's k at every mode."""
        sizes, places = zip(
            *(k.abs().unique(return_inverse=True) for k in wavenumbers), strict=True
        )
        waves = [[_cosine] if is_even else [_cosine, _sine] for is_even in self.is_even]
        kernel = self._moments(Placement(torch.float64, wavenumbers[0].device))
        total = wavenumbers[0].new_zeros(())
        for chosen, moment in kernel.against(waves, list(map(as_array, sizes))).items():
            term = moment[(slice(None), *places)].squeeze(0)
            for wave, k in zip(chosen, wavenumbers, strict=True):
                term = -1j * k.sign() * term if wave is _sine else term
            total = total + term
        return total

    def bound_to(self, series: Space) -> BoundOperator:
        pairs = zip(self._bases(), series.modes, strict=True)
        wavenumbers = [basis.wavenumbers(modes) for basis, modes in pairs]
        by_axis = [self._terms(axis, series) for axis in range(len(wavenumbers))]
        waves = [{term.wave for term in own} for own in by_axis]
        moments = self._moments(series.place).against(waves, wavenumbers)

        parts: dict[Words, list[LinearMap]] = {odd: [] for odd in self.odd_parts}
        for terms in itertools.product(*by_axis):
            odd = tuple(w for w, term in zip(AXES, terms, strict=False) if term.is_differentiated)
            moment = moments[tuple(term.wave for term in terms)].flatten(1).squeeze(0)
            factor = series.place(torch.cat([moment] * series.fields, -1))
            parts[odd].append(_product(terms, factor, series))

        def convolve(coefficients: Coeffs, t: Scalar) -> list[Coeffs]:
            results = [[apply(coefficients) for apply in own] for own in parts.values()]
            return [sum(terms[1:], terms[0]) for terms in results]

        return convolve


def _product(terms: Sequence[_AxisTerm], factor: Tensor, series: Space) -> LinearMap:
    """The map with one term for each axis, whose moment is `factor`."""
    before = Transform([term.before or _unchanged for term in terms], series.modes)
    after = Transform([term.after or _unchanged for term in terms], series.modes, factor)
    return lambda coefficients: after(before(coefficients))
