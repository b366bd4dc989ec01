"""The squares of coefficients in shells of the wavenumber's length: their sum and their mean."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._bases.axis import Rows
from .._bases.domain import Domain
from .._core.errors import InputError
from .._core.functions import Call, shaped
from .._formulas.functions import FunctionOfNames
from .._formulas.grammar import Vocabulary
from .._formulas.scope import Scope
from .formula_values import scope_for
from .quantities import FieldChoice, Quantity
from .saved_paths import SavedPaths
from .second_moments import Features, SecondMoment

Weight = str | float | Callable[[Tensor], Tensor] | None
ByMode = Annotated[Tensor, "paths|1 modes"]
# Wavenumbers that differ by less than this share of their size are the same.
_ROUNDING = 1e-9


class PowerSpectrum(NamedTuple):
    """The mean `power` in the shell around each of `wavenumbers`."""

    wavenumbers: Annotated[Tensor, "shells"]
    power: Annotated[Tensor, "[times] [fields] shells"]


class StructureFactor(NamedTuple):
    """The mean square of a coefficient in each shell, whose modes have the mean `wavenumbers`."""

    wavenumbers: Annotated[Tensor, "shells"]
    values: Annotated[Tensor, "[times] [fields] shells"]


def weight_function(weight: Weight, scope: Scope) -> Callable[[Tensor], Tensor]:
    """A spectrum's weight as a function of k."""
    if callable(weight):
        return weight
    tree = scope.parse("weight", weight, Vocabulary(["k"]))
    return FunctionOfNames(tree, ["k"], scope.tensors(tree))


class ShellSums(SecondMoment):
    """The sum over each shell of the squared coefficients, times a `weight` in k."""

    def __init__(
        self, solution: SavedPaths, when: Rows, field: FieldChoice = None, weight: Weight = None
    ) -> None:
        super().__init__(solution, when, field)
        self._weight = weight
        self._modes = solution._modes
        self._width = solution._domain.least_wavenumber()
        middles = [self._middles(each.domain(solution)).flatten() for each in self.quantities]
        self._shells = torch.cat(middles).unique()
        self.axis = self._shells

    def _wavenumbers(self, domain: Domain) -> ByMode:
        squares = domain.squared_wavenumbers(self._modes).flatten(-domain.mode_axes)
        return torch.atleast_2d(squares.detach().sqrt().abs())

    def _middles(self, domain: Domain) -> ByMode:
        """The middle of each mode's shell. On a sphere each degree is a shell already."""
        k = self._wavenumbers(domain)
        return k if domain.radius is not None else (k / self._width + 0.5).floor() * self._width

    def _by_shell(self, numbers: Annotated[Tensor, "paths times modes"], domain: Domain) -> Tensor:
        shells = torch.searchsorted(self._shells, self._middles(domain).contiguous())
        index = shells[:, None].to(numbers.device).expand(numbers.shape)
        zeros = numbers.new_zeros(*numbers.shape[:2], len(self._shells))
        return zeros.scatter_add(-1, index, numbers)

    def _weights(self, solution: SavedPaths, domain: Domain) -> ByMode:
        """Each mode's weight. One that is infinite at k = 0 drops that mode, as `invlap` does."""
        function = self._weight
        if not callable(function):
            function = weight_function(function, scope_for("weight", function, solution))
        k = self._wavenumbers(domain).to(solution.coefficients.device)
        shape = (len(solution.coefficients), k.shape[-1])

        def at(wavenumbers: Tensor) -> Tensor:
            return shaped("weight", Call("weight", function, ("k",))(wavenumbers), shape, k)

        is_dropped = (k == 0) & ~at(k).isfinite()
        # A pole that is only masked afterwards would still make gradients NaN.
        weights = torch.where(is_dropped, 0.0, at(torch.where(is_dropped, self._width, k)))
        if not weights.isfinite().all():
            where = k.expand(shape)[~weights.isfinite()][0]
            raise InputError(f"weight is not finite at k={where:g}. Give one that is, for k > 0.")
        return weights

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        squares = quantity.coefficients(solution._picked(times=self.when)).abs().square()
        domain = quantity.domain(solution)
        if self._weight is not None:
            squares = squares * self._weights(solution, domain)[:, None].to(squares)
        return self._by_shell(squares, domain)


class _OccupiedShells(NamedTuple):
    """The shells in which a quantity has modes, with the number and the mean |k| of those."""

    positions: Annotated[Tensor, "occupied"]
    counts: Annotated[Tensor, "occupied"]
    wavenumbers: Annotated[Tensor, "occupied"]


class ShellMeans(ShellSums):
    """The mean over each shell of the squared coefficients, at the mean wavenumber of its modes.

    Fields with different walls have different wavenumbers, and each has NaN at those of the others.
    """

    def __init__(self, solution: SavedPaths, when: Rows, field: FieldChoice = None) -> None:
        super().__init__(solution, when, field)
        self._occupied = {
            each: self._occupied_by(each.domain(solution)) for each in self.quantities
        }
        k = torch.cat([each.wavenumbers for each in self._occupied.values()]).unique()
        self.axis = torch.cat([k[:1], k[1:][k.diff() > _ROUNDING * k[1:]]])

    def _occupied_by(self, domain: Domain) -> _OccupiedShells:
        k = self._wavenumbers(domain)[:, None]
        counts = self._by_shell(torch.ones_like(k), domain).mean((0, 1))
        totals = self._by_shell(k, domain).mean((0, 1))
        positions = counts.nonzero()[:, 0]
        return _OccupiedShells(positions, counts[positions], (totals / counts)[positions])

    def features(self, quantity: Quantity, solution: SavedPaths) -> Features:
        sums = super().features(quantity, solution)
        positions, counts, wavenumbers = self._occupied[quantity]
        columns = torch.searchsorted(self.axis, wavenumbers, right=True) - 1
        means = sums.new_full((*sums.shape[:2], len(self.axis)), torch.nan)
        means[..., columns] = sums[..., positions] / counts.to(sums)
        return means
