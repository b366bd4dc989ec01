"""What the names in some formulas stand for, and how their integrals are taken."""

import enum
import functools
from collections.abc import Mapping
from dataclasses import dataclass

from .._bases.domain import Domain
from .._operators.derivatives import AXES
from .._operators.table import Table
from .calculus import ChainRule, partial_derivative
from .identities import with_laplacians
from .parameters import Parameter
from .spherical import SphereChainRule
from .tree import (
    Node,
)


class IntegralRule(enum.Enum):
    """How `integral(...)` gets its value."""

    # From the grid values that the formula is called with.
    ON_GRID = enum.auto()
    # As an input, from the coefficients, so that the formula may be called at any points.
    FROM_STATE = enum.auto()
    # At Gauss points, for a formula that has no field and may be called at any points.
    BY_GAUSS = enum.auto()


@dataclass(frozen=True, eq=False)
class Context:
    """What the names in some formulas stand for. Errors call the formulas `label`."""

    label: str
    domain: Domain
    fields: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    is_complex: bool

    @property
    def tables(self) -> set[str]:
        return {name for name, value in self.parameters.items() if isinstance(value, Table)}

    @functools.cached_property
    def chain_rule(self) -> ChainRule:
        if self.domain.radius is not None:
            return SphereChainRule(self.label, self.domain.radius, self.tables, self.is_complex)
        domain = self.domain
        return ChainRule(
            self.label,
            domain.coordinates,
            self.tables,
            self.is_complex,
            lap_is_laplacian=domain.knows_its_operator,
            can_invert=domain.is_laplacian,
        )

    def gathered(self, tree: Node) -> Node:
        """The tree with lap(f) for a sum of second derivatives, where the modes have only `lap`."""
        domain = self.domain
        if not (domain.has_paired_points and domain.knows_its_operator):
            return tree
        return with_laplacians(tree, AXES[: domain.coordinates], partial_derivative)

    def slots(self, field: str) -> range:
        """The numbers of the real fields that make up one field."""
        parts = 2 if self.is_complex else 1
        first = parts * self.fields.index(field)
        return range(first, first + parts)

    @property
    def real_fields(self) -> int:
        return 2 * len(self.fields) if self.is_complex else len(self.fields)
