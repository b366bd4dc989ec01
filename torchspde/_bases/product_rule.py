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

from .adaptive import ORDER, TO_LEGENDRE, PanelRule, Reading, Samples
from .axis import Modes
from .grids import Grid, Grids, Nodes
from .intervals import Dirichlet, Periodic

Moments = Annotated[Tensor, "*batch cells degrees"]
# The first point of a Gauss panel lies 0.39 of its weight from the edge, and all others over 0.45.
_FIRST_POINT_SHARE = 0.42
# So many Legendre polynomials hold half a wave to ten digits.
_WAVE_DEGREES = 12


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
        if lines.numel() > count**2:
            identity = torch.eye(count, dtype=lines.dtype, device=lines.device)
            lines = lines @ _along_axis(identity, *where)
        else:
            lines = _along_axis(lines, *where)
        values = lines.movedim(-1, axis + 1)
    return values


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


def _by_waves(
    values: Tensor, rule: PanelRule, basis: Modes, grid: Grid, cofactor: Cofactor
) -> Tensor:
    """The function's Fourier, cosine or sine series, up to the fastest wave on the grid."""
    from scipy.special import spherical_jn

    is_periodic = isinstance(basis, Periodic)
    period = grid.cells if is_periodic else 2 * grid.cells
    moments = _moments(values, rule, np.linspace(0, grid.length, grid.cells + 1), _WAVE_DEGREES)
    harmonics = np.arange(period // 2 + 1)
    half_turn = math.pi * harmonics / period
    degrees = np.arange(_WAVE_DEGREES)
    # The Legendre series of each wave over one cell.
    series = (2 * degrees + 1) * (-1j) ** degrees * spherical_jn(degrees, half_turn[:, None])
    series *= np.exp(-1j * half_turn)[:, None]
    by_degree = torch.fft.rfft(moments, period, dim=-2)
    spectrum = (by_degree * by_degree.new_tensor(series)).sum(-1)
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
