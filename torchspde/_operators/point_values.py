"""What a formula is at a site: the strength of a delta, or a value that `at` reads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch

from .._bases.space import Space
from .._core.complex_pairs import Pair, Real
from .._core.functions import shaped
from .._core.types import Coeffs, Scalar, Values
from . import derivatives
from .inputs import Input, Reader
from .locations import Location, SiteFormula, arguments_on
from .sites import Site, Whereabouts
from .usage import usage_of


class AtSite:
    """A formula at the points of a `site`, as a function of the time and the coefficients."""

    def __init__(self, formula: SiteFormula, site: Site) -> None:
        self.site = site
        self._formula = formula
        usage = usage_of(formula)
        assert usage is not None
        self._takes_points = usage.takes_points
        self._input_count = len(usage.fields)
        self._read = None
        if any(usage.fields):
            self._read = arguments_on(formula, site.space, site.nodes)

    def _inputs(self, t: Scalar, y: Coeffs, where: Whereabouts) -> list[Values]:
        if self._read is not None:
            return [self.site.gathered(values, where) for values in self._read(t, y)]
        size = self.site.space.fields * math.prod(self.site.points.points)
        return [y.new_zeros(()).expand(*y.shape[:-1], size)] * self._input_count

    def results(self, t: Scalar, y: Coeffs, where: Whereabouts) -> Sequence[Real | Pair]:
        """What the formula returns."""
        x = self.site.coordinates(where) if self._takes_points else y.new_zeros(())
        arguments = [self.site.points.unpack(values) for values in self._inputs(t, y, where)]
        return self._formula(t, x, *arguments)

    def __call__(self, t: Scalar, y: Coeffs, where: Whereabouts) -> Values:
        """The flat values of a formula that has one for each field."""
        return self.site.points.pack(self.site.location.label, self.results(t, y, where), y)


@dataclass(frozen=True)
class PointInput(Input):
    """One real `formula` at a `location`. It is the same all along the pinned axes.

    `along` gives its derivative by a word whose axis is free.
    """

    formula: SiteFormula
    location: Location
    along: Callable[[str], "PointInput"] = field(compare=False)

    def reader(self, space: Space, target: Space) -> Reader:
        site = Site(self.location, space, target.grids)
        at_site = AtSite(self.formula, site)

        def read(y: Coeffs, t: Scalar) -> Values:
            where = site.whereabouts(t, y)
            (result,) = at_site.results(t, y, where)
            batch = y.shape[:-1]
            values = shaped(self.location.label, result, (*batch, *site.points.points), y)
            values = values.flatten(len(batch))
            if self.location.moves and where.inside is not None:
                values = torch.where(where.inside > 0, values, math.nan)
            if values.shape[-1] == 1:
                return values.expand(*batch, target.fields * math.prod(target.points))
            values = values.unflatten(-1, (1, *site.points.points))
            return values.expand(*batch, target.fields, *target.points).flatten(len(batch))

        return read

    def slope(self, word: str) -> list[Input]:
        return [self.along(word)] if self.order(word) else []

    def order(self, word: str) -> int:
        # Along a free axis the formula may have any parity, so it counts as odd.
        return 0 if derivatives.AXES.index(word) in self.location.coordinates else 1
