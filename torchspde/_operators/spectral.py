"""Operators that multiply each mode by a number: any symbol, and Poisson's equation with walls."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases.box import Box, domain_of
from .._bases.grids import Grid, Nodes
from .._bases.space import Space
from .._core.errors import InputError
from .._core.types import Coeffs, PerMode, Scalar
from .derivatives import Words, inverse
from .linear import variables_of
from .series_inputs import BoundOperator, SeriesOperator, space_beside

OnModes = Annotated[Tensor, "[paths] *modes"]
# From the values of some of lap, dx, dy and dz to that of a symbol.
SymbolFunction = Callable[[Mapping[str, Tensor]], OnModes]
_ROUNDING = 1e-12


class SpectralOperator(SeriesOperator):
    """A `symbol` in the `variables`, on the Laplacian's modes between a field's walls.

    `odd_parts` lists the sets of axes along which a part of it may be odd. Errors call it `label`.
    """

    has_modes_of_field = True

    def __init__(
        self,
        label: str,
        symbol: SymbolFunction,
        variables: Sequence[str],
        odd_parts: Sequence[Words],
    ) -> None:
        self.label = label
        self.symbol = symbol
        self.variables = variables
        self.odd_parts = odd_parts

    def series_space(self, space: Space, field: int, parts: int) -> Space:
        if parts == space.fields and space.walls is None and space.domain.is_laplacian:
            return space
        own = space.domain.of_field(field).with_laplacian_modes().without_conditions()
        series = space_beside(space, own, parts)
        # Two values that a `Dirichlet` axis holds are data too.
        series.walls = None
        return series.on_grids(dict(enumerate(space.grids)))

    def grids(self, series: Space, exact: Space) -> list[Grid | Nodes]:
        return exact.grids

    def bound_to(self, series: Space) -> BoundOperator:
        eigenvalues = variables_of(series)
        for word in set(self.variables) - eigenvalues.keys():
            raise InputError(
                f"{self.label} uses {word}, but only the modes of a box have a wavenumber along "
                "each axis. Write the symbol in lap, and the derivative around it."
            )
        arguments = {
            word: eigenvalues[word][0] if word == "lap" else (eigenvalues[word][0] + 0j).sqrt()
            for word in self.variables
        }
        factors = [self._factor(arguments, odd, series) for odd in self.odd_parts]
        return lambda coefficients, t: [factor * coefficients for factor in factors]

    def _factor(self, arguments: Mapping[str, Tensor], odd: Words, series: Space) -> PerMode:
        """The part of the symbol that is odd along just these axes, over its derivatives."""
        axes = sorted({word for part in self.odd_parts for word in part})
        terms = []
        for signs in itertools.product((1, -1), repeat=len(axes)):
            flipped = {w: sign * arguments[w] for w, sign in zip(axes, signs, strict=True)}
            sign = math.prod(s for w, s in zip(axes, signs, strict=True) if w in odd)
            terms.append(sign * self.symbol({**arguments, **flipped}))
        values = torch.stack(torch.broadcast_tensors(*terms)) + 0j
        part = values.mean(0) * (-1j) ** len(odd)
        if not values.isfinite().all():
            raise InputError(
                f"{self.label} is not finite at every wavenumber. Write a fractional power as "
                "(-lap)^s, and move its pole off the modes' eigenvalues."
            )
        if (part.imag.abs() > _ROUNDING * values.abs().amax(0)).any():
            raise InputError(
                f"{self.label} would make a real function complex. Write it with real factors of "
                "the derivatives, and with abs(dx) for the size of a wavenumber."
            )
        factor = part.real * series.place.setup(torch.ones(series.modes))
        for word in odd:
            factor = factor * inverse(arguments[word].imag)
        flat = factor.flatten(-len(series.modes))
        return series.place(torch.cat([flat] * series.fields, -1))


class PoissonOperator(SeriesOperator):
    """From f to the ψ with Δψ = f and the `walls` of a box or a mesh, with their data.

    Where the walls leave a constant free, f counts without the mean that they cannot balance, and
    ψ has the mean 0.
    """

    def __init__(self, walls: Box) -> None:
        self.walls = walls

    def series_space(self, space: Space, field: int, parts: int) -> Space:
        domain = domain_of(self.walls)
        if parts == 2 and domain.has_conditions:
            # The data are real.
            domain = domain.with_conditions([domain.conditions[0], ()])
        return space_beside(space, domain, parts)

    def bound_to(self, series: Space) -> BoundOperator:
        eigenvalues = series.laplacian()
        factor = inverse(eigenvalues)
        if series.walls is None:
            return lambda source, t: [factor * source]
        lift = series.walls.lift
        values = lift.on(series.axis_points, series.place)
        laplacian = lift.on(series.axis_points, series.place, (), 1)

        def of_lift(amplitudes: Tensor) -> Coeffs:
            mean = torch.where(eigenvalues == 0, series.to_coefficients(values(amplitudes)), 0.0)
            return factor * series.to_coefficients(laplacian(amplitudes)) + mean

        taken_by_lift = series.walls.through(of_lift)

        def solve(source: Coeffs, t: Scalar) -> list[Coeffs]:
            return [factor * source - taken_by_lift(t)]

        return solve
