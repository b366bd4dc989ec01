"""The terms of a diffusion that a delta multiplies. Their products with the noise lie on nodes."""

import math
from collections.abc import Callable, Sequence
from typing import cast

from ..._bases.space import Space
from ..._core.types import Coeffs, Increments, LinearMap, Scalar, Values
from ..._noise.covariance import BoundNoise
from ..locations import Strength
from ..point_values import AtSite
from ..sites import Site
from .factors import Factor, side_by_side
from .noise_maps import NoiseMap, NoiseOfField, OnGrid
from .term_sum import TermSum
from .terms import Term

OfState = Callable[[Scalar, Coeffs], Values]


class _Factors(Factor):
    """Several factors side by side."""

    def __init__(self, parts: Sequence[OfState], additive: bool) -> None:
        self._parts = parts
        self.additive = additive
        if isinstance(parts[0], Factor):
            self.functions = parts[0].functions

    def __call__(self, t: Scalar, u: Coeffs) -> Values:
        return side_by_side([part(t, u) for part in self._parts])


class _Noises(NoiseMap):
    """Several maps of one noise side by side."""

    def __init__(self, parts: Sequence[NoiseMap]) -> None:
        super().__init__(parts[0].noise)
        self._parts = parts

    def __call__(self, increments: Increments) -> Values:
        return side_by_side([part(increments) for part in self._parts])


def _factor_on_nodes(formula: Strength, site: Site) -> OfState:
    strength = AtSite(formula, site)

    def factor(t: Scalar, y: Coeffs) -> Values:
        where = site.whereabouts(t, y)
        return site.scattered(strength(t, y, where), where)

    return factor


def _size(space: Space) -> int:
    return space.fields * math.prod(space.points)


def with_point_terms(
    inside: TermSum | None, terms: Sequence[Term], space: Space, noise: BoundNoise, additive: bool
) -> TermSum:
    """The sum of the `terms` that have a location, and of those on the grid `inside`, if any."""
    factors: list[OfState] = []
    noises: list[NoiseMap] = []
    outers: list[LinearMap] = []
    sizes = []
    if inside is not None:
        factors.append(inside.factor)
        noises.append(inside.noise_map)
        outers += inside.outers
        sizes += [_size(space)] * inside.term_count
    for term in terms:
        assert term.location is not None
        strength = cast(Strength, term.function)
        site = Site.for_delta(term.location, space, strength.facts.reads_x, noise.modes)
        sources = [NoiseOfField(term.noise_words, term.source_of(n)) for n in range(space.fields)]
        factors.append(_factor_on_nodes(strength, site))
        noises.append(OnGrid(sources, noise.seen_on(site.nodes), site.nodes))
        outers.append(site.analysis(term.outer_words))
        sizes.append(_size(site.nodes))
    noise_map = _Noises(noises)
    noise_map.noise = noise
    noise_map.on_grid = inside is not None
    return TermSum(
        _Factors(factors, additive),
        noise_map,
        space,
        term_count=len(outers),
        outers=outers,
        term_sizes=sizes,
    )
