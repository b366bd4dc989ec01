"""Inputs that a linear operator makes of an expression, as in invlap(u^2) or conv(w, u).

The expression is evaluated on a grid and projected on some modes, the operator acts on its
coefficients, and each input is a derivative of the resulting series.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from .._bases.domain import Domain
from .._bases.grids import Grid, Nodes
from .._bases.product_rule import Cofactor
from .._bases.some_fields import ToZeros
from .._bases.space import Space
from .._bases.transforms import side_by_side
from .._core.types import Coeffs, Scalar, Shape, Values
from .derivatives import BoundDerivative, Words
from .exact_grids import Integrand, exact_space
from .inputs import BoundSeries, InnerFormula, Input, Inputs, InputSource, Reader
from .pointwise import GridFunction
from .usage import polynomial_of

# From an expression's coefficients and the time of the walls' data to those of each part.
BoundOperator = Callable[[Coeffs, Scalar], list[Coeffs]]


class SeriesOperator(ABC):
    """A linear operator on the coefficients of a function.

    Attributes:
        odd_parts: Its result is a sum of series, each under these derivatives. So it can be odd
            along an axis, and still take each mode to a multiple of itself.
        has_modes_of_field: Whether its modes have the walls of a field.
    """

    odd_parts: Sequence[Words] = ((),)
    has_modes_of_field = False

    @abstractmethod
    def series_space(self, space: Space, field: int, parts: int) -> Space:
        """The modes that it acts in, for so many real `parts`, beside a `field` of `space`."""

    def grids(self, series: Space, exact: Space) -> list[Grid | Nodes]:
        """Where the expression is evaluated. `exact` projects it on the fields' own modes."""
        extents = map(series.domain.extent_along, range(len(series.modes)))
        triples = zip(extents, series.grids, exact.grids, strict=True)
        return [given if extent.periodic else own for extent, own, given in triples]

    @abstractmethod
    def bound_to(self, series: Space) -> BoundOperator:
        """It on the coefficients of `series`."""


def space_beside(space: Space, domain: Domain, parts: int, modes: Shape | None = None) -> Space:
    """A space on another domain, with the paths and the placement of `space`."""
    return Space(domain, parts, modes or space.modes, "galerkin", space.place, paths=space.paths)


@dataclass(frozen=True, eq=False)
class OperatorOn(InputSource):
    """The coefficients that an `operator` makes of an expression.

    Attributes:
        operator: What acts on it.
        formula: The expression, for a grid with these spacings, in its first values.
        field: The real field whose walls it takes, unless the operator has its own.
        parts: 2 if it is complex, and else 1.
        is_field: Whether it is just that field.
    """

    operator: SeriesOperator
    formula: Callable[[Sequence[float]], InnerFormula]
    field: int
    parts: int
    is_field: bool

    def bound_to(self, space: Space) -> BoundSeries:
        if space.on_grid:
            # A source is given coefficients, whatever the state is.
            space = copy.copy(space)
            space.on_grid = False
        series = self.operator.series_space(space, self.field, self.parts)
        projected = self._projection(space, series)
        apply = self.operator.bound_to(series)

        def coefficients(t: Scalar, y: Coeffs, since: Scalar) -> Coeffs:
            results = apply(projected(t, y, since), since)
            return results[0] if len(results) == 1 else side_by_side(results)

        return BoundSeries(coefficients, series)

    def _projection(
        self, space: Space, series: Space
    ) -> Callable[[Scalar, Coeffs, Scalar], Coeffs]:
        """The expression's coefficients in `series`, with the arguments of a bound source."""
        has_same_modes = series.domain == space.domain.of_field(self.field)
        if self.is_field and has_same_modes and series.modes == space.modes and not space.walls:
            first = self.field * math.prod(space.modes)
            return lambda t, y, since: y.narrow(-1, first, series.size)

        formula = self.formula(())
        exact = exact_space(space, [Integrand(polynomial_of(formula))])
        grids = self.operator.grids(series, exact)
        there = exact if grids == exact.grids else exact.seen_on(dict(enumerate(grids)))
        if all(isinstance(grid, Grid) for grid in grids):
            formula = self.formula([grid.spacing for grid in grids])  # type: ignore[union-attr]
        inputs = Inputs(formula, (), exact)
        read = inputs.on(there)
        cofactor = Cofactor.MODE if has_same_modes else Cofactor.PRODUCT
        label = "The argument of invlap, spectral or conv"
        f = GridFunction(label, formula, ("t", "x", *inputs.names), there, inputs.names, cofactor)
        analysis = series.domain.analysis(series.modes, grids, space.place)
        size = self.parts * math.prod(there.points)
        return lambda t, y, since: analysis(f(t, *read(inputs.sources(t, y, since)))[..., :size])


@dataclass(frozen=True)
class SeriesInput(Input):
    """A derivative of an operator's `result`. It stands in the first real fields."""

    words: Words
    result: OperatorOn

    @property
    def source(self) -> InputSource:
        return self.result

    def reader(self, space: Space, target: Space) -> Reader:
        there = space.seen_on(dict(enumerate(target.grids)))
        odd_parts = self.result.operator.odd_parts
        derivatives = [BoundDerivative((*self.words, *odd), space, there) for odd in odd_parts]
        others = ToZeros((target.fields - space.fields) * math.prod(target.points))

        def read(coefficients: Coeffs, t: Scalar) -> Values:
            pairs = zip(derivatives, coefficients.chunk(len(derivatives), -1), strict=True)
            terms = [derivative(own, t) for derivative, own in pairs]
            values = sum(terms[1:], terms[0])
            return torch.cat([values, others(values)], -1) if others.size else values

        return read

    def slope(self, word: str) -> list[Input]:
        return [replace(self, words=(word, *self.words))]

    def order(self, word: str) -> int:
        return self.words.count(word)

    def is_even(self, word: str) -> bool:
        operator = self.result.operator
        is_odd = any(word in odd for odd in operator.odd_parts)
        return operator.has_modes_of_field and not is_odd and super().is_even(word)
