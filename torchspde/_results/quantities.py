"""What `field=` stands for: a field, a part of a complex one, a formula, or a list of those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.grids import Grids
from .._bases.lattice import Lattice
from .._core import validate
from .._core.errors import InputError
from .._core.module import Placement
from .._core.types import LinearMap
from .formula_values import ScalarValues, SolutionFormula
from .saved_paths import SavedPaths

FieldChoice = str | int | Sequence[str | int] | None
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Quantity:
    """One real or complex number at each point.

    Attributes:
        name: that of the field, or the formula.
        slots: the positions of its parts among the real fields. A formula has none.
        walls_of: the real field in whose modes it is expanded.
    """

    name: str
    slots: tuple[int, ...]
    walls_of: int

    def domain(self, solution: SavedPaths) -> Domain:
        """The domain that has its modes."""
        return solution._domain.of_field(self.walls_of)

    def _among(self, fields: Annotated[Tensor, "paths times [fields] ..."], axes: int) -> Tensor:
        """Its own part of an array for all real fields, which ends in so many axes."""
        by_field = fields.reshape(*fields.shape[:2], -1, *fields.shape[-axes:])
        parts = [by_field[:, :, slot] for slot in self.slots]
        return torch.complex(*parts) if len(parts) == 2 else parts[0]

    def values(self, solution: SavedPaths, grids: Grids) -> ScalarValues:
        """Its values on the product of the `grids`."""
        if not self.slots:
            return SolutionFormula("field", self.name, solution).on(grids)
        return self._among(solution._split()._expansion.on(grids), len(grids))

    def _projection(self, solution: SavedPaths) -> tuple[Grids, LinearMap]:
        """The grids on which a formula is taken, and the map from there to its coefficients."""
        domain = solution._domain
        modes = solution._modes
        place = Placement(solution.coefficients.real.dtype, solution.coefficients.device)
        if solution._bounds is None:
            grids = domain.grids(modes, "galerkin")
            return grids, self.domain(solution).analysis(modes, grids, place)
        # Like the fields themselves, it is the series through its values on the lattice.
        lattice = Lattice(domain, modes)
        of_all = lattice.analysis(place)
        count = len(domain.by_field)
        return lattice.grids, lambda f: of_all(f.tile(count)).chunk(count, -1)[
            self.walls_of % count
        ]

    def coefficients(self, solution: SavedPaths) -> Annotated[Tensor, "paths times modes"]:
        """Those of a field, or of a formula's projection on as many modes."""
        modes = solution._modes
        if self.slots:
            return self._among(solution._split().coefficients, len(modes)).flatten(2)
        grids, analysis = self._projection(solution)
        values = self.values(solution, grids).flatten(2)
        # Maps take the paths on the last axis but one.
        values = values.transpose(0, 1)
        if values.is_complex():
            return torch.complex(analysis(values.real), analysis(values.imag)).transpose(0, 1)
        return analysis(values).transpose(0, 1)


def _quantity(solution: SavedPaths, field: object) -> Quantity:
    names = solution._joined().field_names
    real_names = solution._split().field_names
    parts = len(real_names) // len(names)
    if not isinstance(field, str):
        field = names[validate.count("field", field, 0, len(names) - 1)]
    if field in names:
        first = parts * names.index(field)
        return Quantity(field, tuple(range(first, first + parts)), first)
    if field in real_names:
        return Quantity(field, (real_names.index(field),), real_names.index(field))
    words = solution._names.used_by("field", field)
    try:
        SolutionFormula("field", field, solution)
    except InputError as error:
        if not field.isidentifier():
            raise
        raise InputError(
            f"field={field!r} is no field (the choices are: {', '.join(names)}), and no formula "
            f"either. {str(error).removeprefix('field: ')}"
        ) from None
    read = [number for number, name in enumerate(names) if name in words]
    return Quantity(field, (), parts * min(read, default=0))


def quantities_of(solution: SavedPaths, field: FieldChoice) -> list[Quantity]:
    """Those that a user's `field` stands for. None stands for all fields."""
    if field is None:
        field = solution._joined().field_names
    listed: Sequence[object] = field if validate.is_list(field) else [field]  # type: ignore[assignment]
    if len(listed) == 0:
        raise InputError(f"field={field!r} is empty: give at least one field or formula.")
    return [_quantity(solution, each) for each in listed]


def in_batches(solution: SavedPaths, numbers: int) -> Iterator[SavedPaths]:
    """The solution in batches of paths, for work that takes so many `numbers` for each path."""
    paths = len(solution.coefficients)
    size = max(_NUMBERS_AT_ONCE // numbers, 1)
    if size >= paths:
        return iter([solution])
    return (solution._picked(slice(first, first + size)) for first in range(0, paths, size))
