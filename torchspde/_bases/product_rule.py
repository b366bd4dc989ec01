"""The grid values with which a quadrature integrates a rough w times a smooth φ.

They are ∫ w Lᵢ dx over the weight of point i, where Lᵢ interpolates from that point. The grid's
sum of them times φ is then the exact integral of w times the interpolant of φ.
"""

import enum
import math
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .adaptive import MOST_VALUES, ORDER, TO_LEGENDRE, PanelRule, Reading, Samples
from .axis import Modes
from .grids import Grid, Grids, Nodes
from .intervals import Dirichlet, Periodic

Moments = Annotated[Tensor, "*batch cells degrees"]
# The integrals of a function against e^{−ikx}, for each harmonic of a period.
Spectrum = Annotated[Tensor, "*batch harmonics"]
# The first point of a Gauss panel lies 0.39 of its weight from the edge, and all others over 0.45.
_FIRST_POINT_SHARE = 0.42
# So many Legendre polynomials hold half a wave to ten digits.
_WAVE_DEGREES = 12
# Past so many lines of values, a matrix for their series costs less than each line's transforms.
_FEW_LINES = 24


class Cofactor(enum.Enum):
    """What a profile multiplies under the integral, which decides how that is interpolated."""

    # One of the basis's modes, as a source does.
    MODE = enum.auto()
    # A product of two modes, as a factor of the noise or a coefficient does.
    PRODUCT = enum.auto()
    # The same in `integral`, whose weights are not the grid's near a Dirichlet wall.
    INTEGRAND = enum.auto()
    # A product that the grid cannot hold. Straight lines keep a positive profile positive.
    ALIASED = enum.auto()


def grid_values(reading: Reading, bases: list[Modes], grids: Grids, cofactor: Cofactor) -> Samples:
    """The values that stand for a function on the `grids`."""
    values = reading.values
    for axis in reading.axes:
        lines = values.movedim(axis + 1, -1)
        where = (reading.rules[axis], bases[axis], grids[axis], cofactor)
        count = lines.shape[-1]
        if lines.numel() > count**2 and not _takes_waves(grids[axis], cofactor):
            identity = torch.eye(count, dtype=lines.dtype, device=lines.device)
            lines = lines @ _along_axis(identity, *where)
        else:
            lines = _along_axis(lines, *where)
        values = lines.movedim(-1, axis + 1)
    return values


def _takes_waves(grid: Grid | Nodes, cofactor: Cofactor) -> bool:
    return isinstance(grid, Grid) and cofactor is not Cofactor.ALIASED


def _along_axis(
    values: Tensor, rule: PanelRule, basis: Modes, grid: Grid | Nodes, cofactor: Cofactor
) -> Tensor:
    if isinstance(grid, Nodes):
        return _by_polynomials(values, rule, grid)
    if cofactor is Cofactor.ALIASED:
        return _by_lines(values, rule, basis, grid)
    return _by_waves(values, rule, basis, grid, cofactor)


def _moments(values: Tensor, rule: PanelRule, edges: np.ndarray, degrees: int) -> Moments:
    """The integrals against the Legendre polynomials of each cell between the `edges`."""
    cuts = np.union1d(rule.edges, edges)
    middles = (cuts[1:] + cuts[:-1]) / 2
    halves = np.diff(cuts)[:, None] / 2
    unit_points, unit_weights = legendre.leggauss((ORDER + degrees + 1) // 2)
    points = middles[:, None] + halves * unit_points

    def polynomials(own_edges: np.ndarray, count: int) -> tuple[Tensor, np.ndarray]:
        """The cell that each piece lies in, and that cell's polynomials at the piece's points."""
        cells = (np.searchsorted(own_edges, middles) - 1).clip(0, len(own_edges) - 2)
        within = 2 * (points - own_edges[cells, None]) / np.diff(own_edges)[cells, None] - 1
        return torch.as_tensor(cells, device=values.device), legendre.legvander(within, count - 1)

    panels, of_panels = polynomials(rule.edges, ORDER)
    cells, of_cells = polynomials(edges, degrees)
    weighted = of_cells * (halves * unit_weights)[..., None]
    matrices = values.new_tensor(TO_LEGENDRE @ of_panels.swapaxes(1, 2) @ weighted)
    by_piece = values.unflatten(-1, (-1, ORDER)).index_select(-2, panels)
    pieces = torch.einsum("...pa,pab->...pb", by_piece, matrices)
    return pieces.new_zeros(*values.shape[:-1], len(edges) - 1, degrees).index_add(
        -2, cells, pieces
    )


def _wave_moments(half_turns: np.ndarray, degrees: int) -> Annotated[np.ndarray, "... degrees"]:
    """The means of Pₙ(s)·e^{−iθs} over −1 < s < 1, for each θ and each Legendre polynomial Pₙ."""
    from scipy.special import spherical_jn

    n = np.arange(degrees)
    return (-1j) ** n * spherical_jn(n, half_turns[..., None])


def _spectrum_by_cells(values: Tensor, rule: PanelRule, grid: Grid, period: int) -> Spectrum:
    """The function's spectrum, by fast transforms of its moments in the grid's cells."""
    moments = _moments(values, rule, np.linspace(0, grid.length, grid.cells + 1), _WAVE_DEGREES)
    half_turn = math.pi * np.arange(period // 2 + 1) / period
    # The Legendre series of each wave over one cell.
    series = (2 * np.arange(_WAVE_DEGREES) + 1) * _wave_moments(half_turn, _WAVE_DEGREES)
    series *= np.exp(-1j * half_turn)[:, None]
    by_degree = torch.fft.rfft(moments, period, dim=-2)
    return (by_degree * by_degree.new_tensor(series)).sum(-1)


def _spectra_of_points(rule: PanelRule, grid: Grid, period: int) -> np.ndarray:
    """For each of the rule's points, the spectrum of the polynomial that is 1 there alone."""
    k = 2 * math.pi * np.arange(period // 2 + 1) / (period * grid.spacing)
    # Most panels are as wide as some other, but for rounding.
    rounded = np.log(rule.widths).round(10)
    _, firsts, kinds = np.unique(rounded, return_index=True, return_inverse=True)
    by_kind = _wave_moments(np.outer(rule.widths[firsts] / 2, k), ORDER) @ TO_LEGENDRE.T
    middles = rule.edges[:-1] + rule.widths / 2
    factors = rule.widths[:, None] * np.exp(-1j * np.outer(middles, k))
    return (by_kind.swapaxes(1, 2)[kinds] * factors[:, None]).reshape(-1, len(k))


def _by_waves(
    values: Tensor, rule: PanelRule, basis: Modes, grid: Grid, cofactor: Cofactor
) -> Tensor:
    """The function's Fourier, cosine or sine series, up to the fastest wave on the grid."""
    period = grid.cells if isinstance(basis, Periodic) else 2 * grid.cells
    count = values.shape[-1]
    if values.numel() <= _FEW_LINES * count or count * period > 4 * MOST_VALUES:
        spectrum = _spectrum_by_cells(values, rule, grid, period)
        return _summed(spectrum, basis, grid, cofactor, period)
    spectra = torch.as_tensor(_spectra_of_points(rule, grid, period), device=values.device)
    return values @ _summed(spectra, basis, grid, cofactor, period)


def _summed(
    spectrum: Spectrum, basis: Modes, grid: Grid, cofactor: Cofactor, period: int
) -> Tensor:
    """The grid values of the series that has this spectrum, on a `period` of so many cells."""
    is_periodic = isinstance(basis, Periodic)
    harmonics = np.arange(period // 2 + 1)
    half_turn = math.pi * harmonics / period
    if isinstance(basis, Dirichlet) and cofactor is Cofactor.MODE:
        spectrum = 2j * spectrum.imag
    elif not is_periodic:
        spectrum = 2 * spectrum.real + 0j
    # The grid doubles the norm of its fastest wave. Only a projection onto modes undoes that.
    counts_once = harmonics == 0
    if cofactor is not Cofactor.MODE:
        counts_once |= 2 * harmonics == period
    factors = np.where(counts_once, 1, 2) * np.exp(2j * half_turn * grid.offset) / grid.spacing
    return torch.fft.ifft(spectrum * spectrum.new_tensor(factors), period).real[..., : grid.size]


def _by_lines(values: Tensor, rule: PanelRule, basis: Modes, grid: Grid) -> Tensor:
    """The function's means under the hat functions of a collocation grid."""
    edges = np.union1d(grid.points, [0.0, grid.length])
    mass, tilt = _moments(values, rule, edges, 2).unbind(-1)
    pad = torch.nn.functional.pad
    at_edges = (pad(mass - tilt, (0, 1)) + pad(mass + tilt, (1, 0))) / (2 * grid.spacing)
    first = at_edges[..., :1]
    last = at_edges[..., -1:]
    others = grid.size - 1
    if isinstance(basis, Periodic):
        return at_edges[..., :-1] + pad(last, (0, others))
    if isinstance(basis, Dirichlet):
        return at_edges[..., 1:-1]
    return at_edges[..., 1:-1] + pad(first, (0, others)) + pad(last, (others, 0))


def _by_polynomials(values: Tensor, rule: PanelRule, grid: Nodes) -> Tensor:
    """The function's Legendre series on each panel of a composite Gauss rule."""
    starts = np.cumsum(grid.weights) - grid.weights
    is_first = grid.points - starts < _FIRST_POINT_SHARE * grid.weights
    edges = np.append(starts[is_first], rule.edges[-1])
    cells = np.cumsum(is_first) - 1
    counts = np.bincount(cells)
    degrees = np.arange(counts.max())
    widths = np.diff(edges)[cells]
    polynomials = legendre.legvander(2 * (grid.points - edges[cells]) / widths - 1, degrees[-1])
    polynomials *= np.where(degrees < counts[cells, None], (2 * degrees + 1) / widths[:, None], 0)
    moments = _moments(values, rule, edges, len(degrees))
    own = moments.index_select(-2, torch.as_tensor(cells, device=values.device))
    return (own * values.new_tensor(polynomials)).sum(-1)
