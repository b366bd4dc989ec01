"""The least grids on which polynomial terms are projected exactly.

A product of sines and cosines, times the mode that tests it, has harmonics up to the sum of
theirs. An even grid integrates it exactly if its period has more cells than that sum. Between walls
the product must also be a cosine series. A term moves to another grid only along axes on which the
quadrature's own grid is exact too, so no result depends on the choice.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

from .._bases.axis import Modes
from .._bases.domain import Domain
from .._bases.grids import Grid
from .._bases.intervals import Constant, Dirichlet, Interval, Neumann, Periodic
from .._bases.lengths import fast_length
from .._bases.space import Space
from .._bases.sphere import Sphere
from .._core.types import Shape
from .usage import Polynomial

# 0 for the bases of cosines between walls, and 1 for that of sines.
_PARITIES: dict[type, int] = {Constant: 0, Neumann: 0, Dirichlet: 1}


class NoiseFactor(NamedTuple):
    """The noise in a product: its modes on any of the `domains`, to at most this `power`."""

    domains: Sequence[Domain]
    modes: Shape
    power: int


class Integrand(NamedTuple):
    """What a term projects on the modes.

    Attributes:
        polynomial: Its factor in the fields, or None if that is no polynomial.
        noise: The noise that this multiplies, if any.
        has_parities: False if the monomials leave out some of its derivatives.
    """

    polynomial: Polynomial | None
    noise: NoiseFactor | None = None
    has_parities: bool = True


def may_change_grid(space: Space) -> bool:
    """Whether any term could have another grid than that of `space`."""
    has_even_axis = any(map(space.domain.is_fast_along, range(len(space.modes))))
    has_choice = has_even_axis or isinstance(space.domain, Sphere)
    # The lift of the walls' data is no finite series.
    return has_choice and not space.has_fixed_grid and space.walls is None


def exact_space(space: Space, integrands: Iterable[Integrand]) -> Space:
    """`space` on the least fast grids that project all the `integrands` as its own do."""
    if not may_change_grid(space):
        return space
    integrands = list(integrands)
    if isinstance(space.domain, Sphere):
        return _on_sphere(space, space.domain, integrands)
    grids = {}
    for axis, grid in enumerate(space.grids):
        if not isinstance(grid, Grid) or not space.domain.is_fast_along(axis):
            continue
        each = [_least_cells(space, axis, integrand) for integrand in integrands]
        exact = [cells for cells in each if cells is not None and cells <= grid.cells]
        if not exact or len(exact) < len(each):
            continue
        cells = fast_length(max(exact))
        if cells != grid.cells:
            grids[axis] = grid.with_cells(cells)
    return space.on_grids(grids) if grids else space


def _on_sphere(space: Space, sphere: Sphere, integrands: Sequence[Integrand]) -> Space:
    """`space` on the least exact Gauss grid, which for a high power is finer than its own."""
    highest = space.modes[0] - 1
    degrees = [2 * highest]
    for polynomial, noise, has_parities in integrands:
        # Across a pole, a derivative in latitude changes its sign, and so does cos(lat).
        if polynomial is None or not has_parities or any(m.parities[1] for m in polynomial):
            return space
        power = max((monomial.degree for monomial in polynomial), default=0)
        of_noise = 0 if noise is None else noise.power * (noise.modes[0] - 1)
        degrees.append((power + 1) * highest + of_noise)
    grids = [basis.exact_nodes(max(degrees)) for basis in sphere.bases]
    return space.on_grids(dict(enumerate(grids)))


def _least_cells(space: Space, axis: int, integrand: Integrand) -> int | None:
    """The fewest cells along an axis that project the integrand exactly, if any number does."""
    basis = space.domain.bases[axis]
    polynomial = integrand.polynomial
    noise = integrand.noise
    if polynomial is None or not _fits_the_period(basis, axis, integrand):
        return None
    assert isinstance(basis, Interval)
    own = basis._highest_harmonic(space.modes[axis])
    degree = max((monomial.degree for monomial in polynomial), default=0)
    of_product = (degree + 1) * own
    of_any_factor = own
    if noise is not None:
        bases = [cast(Interval, domain.bases[axis]) for domain in noise.domains]
        of_noise = max(each._highest_harmonic(noise.modes[axis]) for each in bases)
        of_product += noise.power * of_noise
        of_any_factor = max(own, of_noise)
    # The fast transforms need a grid that resolves each factor by itself.
    return max(of_product, 2 * of_any_factor) // basis._lengths_per_period + 1


def _fits_the_period(basis: Modes, axis: int, integrand: Integrand) -> bool:
    """Whether the integrand is periodic along the axis, or mirrored at walls as the modes are."""
    noises: set[type] = {Constant}
    if integrand.noise is not None:
        noises = {type(domain.bases[axis]) for domain in integrand.noise.domains}
    if type(basis) is Periodic:
        return noises <= {Periodic, Constant}
    if not integrand.has_parities or not {type(basis), *noises} <= _PARITIES.keys():
        return False
    own = _PARITIES[type(basis)]
    return all(
        (own * monomial.degree + monomial.parities[axis] + _PARITIES[noise]) % 2 == own
        for monomial in integrand.polynomial or ()
        for noise in noises
    )
