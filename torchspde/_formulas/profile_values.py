"""Trees in which the profiles that a grid does not resolve are replaced by their projections."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from .._bases.adaptive import Samples
from .._bases.features import kinks_of
from .._bases.grids import Points
from .._bases.guides import Guide
from .._bases.product_rule import Cofactor
from .._bases.sampling import SamplingError, SpatialProfile
from .._bases.space import Space
from .._core.complex_pairs import Pair
from .._core.module import Placement
from .._core.threads import jvp
from .._core.types import Shape
from .._operators.derivatives import AXES, COORDINATES
from .._operators.named_functions import NamedFunction
from .._operators.table import Table
from .evaluation import Evaluation, FormulaValue
from .jumps import find_jump, switching_functions
from .linearity import total
from .parameters import beside, is_python, rows_of
from .separation import SeparatedTerm, Separation
from .tree import (
    ONE,
    Apply,
    Derivative,
    Divide,
    Integral,
    Name,
    Node,
    Number,
    Power,
    contains,
    peeled,
    substituted,
    times,
    walk,
)

# The functions that fall off or level out once their argument is far from 0.
_LOCALISING = ("exp", "cosh", "tanh", "sigmoid", "erf")
_MOST_REMEMBERED = 64


class ProfileProjection:
    """Gives a name to each profile that the grid of `space` does not resolve.

    Attributes:
        values: The grid values of those names.
    """

    def __init__(self, separation: Separation, space: Space, label: str) -> None:
        self.values: dict[Node, FormulaValue] = {}
        self._separation = separation
        self._space = space
        self._label = label
        self._profiles: dict[Node, SpatialProfile] = {}
        self._errors: dict[Node, SamplingError | None] = {ONE: None}

    def renamed(self, trees: Sequence[Node], cofactor: Cofactor) -> list[Node]:
        """The trees with those names. One that has no such profile stays as it is written."""
        separation = self._separation
        terms = [term for tree in trees for term in separation.terms(tree)]
        unresolved = [term for term in terms if self._is_unresolved(term)]
        # All take one rule, so that w − w·u is still 0 where u is 1.
        if cofactor is not Cofactor.INTEGRAND and any(term.rest.degree != 0 for term in unresolved):
            cofactor = Cofactor.ALIASED if self._space.collocation else Cofactor.PRODUCT
        profiles = dict.fromkeys(term.profile for term in unresolved)
        names = {profile: self._name(profile, cofactor) for profile in profiles}
        return [self._with_names(tree, names) for tree in trees]

    def _with_names(self, tree: Node, names: Mapping[Node, Node]) -> Node:
        integrals: dict[Node, Node] = {
            integral: Integral(*self.renamed([integral.operand], Cofactor.INTEGRAND))
            for integral in self._separation.integrals(tree)
        }
        terms = self._separation.terms(tree)
        if any(term.profile in names for term in terms):
            tree = total([times(names.get(profile, profile), rest) for profile, rest in terms])
        return substituted(tree, integrals, into_inputs=False)

    def _is_unresolved(self, term: SeparatedTerm) -> bool:
        error = self._error(term.profile)
        if error is None:
            return False
        # In u_x/(x + 1e-6) the field vanishes where the quotient peaks, and the product is smooth.
        is_quotient = any(map(self._divides_by_x, walk(term.profile)))
        return not (is_quotient and term.rest.degree != 0 and error.reading.peaks_at_a_wall)

    def _divides_by_x(self, node: Node) -> bool:
        match node:
            case Divide(_, divisor):
                return self._separation.varies(divisor)
            case Power(base, Number(exponent)):
                return exponent < 0 and self._separation.varies(base)
        return False

    def _error(self, node: Node) -> SamplingError | None:
        if node in self._errors:
            return self._errors[node]
        space = self._space
        resolved = _resolved_profiles(tuple(space.domain.extents), space.modes, tuple(space.grids))
        if node in resolved:
            return None
        self._profiles[node] = spatial_profile(node, self._separation, space.place)
        error = space.projector.error(self._profiles[node], _rows(node, self._separation))
        self._errors[node] = error
        if error is None and node.names <= set(COORDINATES) and len(resolved) < _MOST_REMEMBERED:
            resolved.add(node)
        return error

    def _name(self, node: Node, cofactor: Cofactor) -> Node:
        """A new name, whose value is the projection of a profile."""
        space = self._space
        error = self._errors[node]
        assert error is not None
        rows = space.projector.projected(self._profiles[node], error, cofactor)
        space.projected_profiles.append(space.projector.summary(self._label, error, rows))
        parts = rows.chunk(2) if self._separation.is_complex(node) else [rows]
        values = [space.place(part.squeeze(0)).contiguous() for part in parts]
        name = Name(f"profile {len(self.values)}")
        self.values[name] = Pair(*values) if len(values) == 2 else values[0]
        return name


@functools.lru_cache(maxsize=16)
def _resolved_profiles(extents: Hashable, modes: Shape, grids: Hashable) -> set[Node]:
    """The profiles without parameters that these grids have been found to resolve."""
    return set()


def _rows(node: Node, separation: Separation) -> int:
    """How many values a profile has at a point, at most."""
    values = [separation.parameters.get(name) for name in node.names]
    counts = [value.numel() for value in values if isinstance(value, Tensor)]
    return max([1, *counts, *map(rows_of, values)])


def spatial_profile(node: Node, separation: Separation, place: Placement) -> SpatialProfile:
    """A tree in the coordinates and the parameters, with what leads to its narrow features."""

    def function(tree: Node) -> functools.partial[Samples]:
        return functools.partial(_values, Evaluation([tree]), separation, place.setup)

    switches = switching_functions(node, separation.is_complex)
    guides = [Guide(function(switch), 0.0) for switch in switches]
    for part in walk(node, into_inputs=False):
        if not isinstance(part, Apply) or separation.is_complex(part):
            continue
        if part.function in _LOCALISING and separation.varies(part):
            guides.append(Guide(function(part.arguments[0]), 1.0))
        elif part.function in ("min", "max") and separation.varies(part):
            first, second = part.arguments
            guides.append(Guide(function(first - second), 0.0))
    values = [separation.parameters.get(name) for name in sorted(node.names)]
    by_table = [kinks_of(value) for value in values if isinstance(value, Table)]
    kinks = [np.concatenate(along) for along in zip(*by_table, strict=True)]
    has_jump = bool(switches) and find_jump(node, separation.varies, separation.is_complex)
    # A table's slope jumps at its points.
    jumps = bool(has_jump) or contains(Derivative, node)
    return SpatialProfile(function(node), guides, kinks, jumps, any(map(is_python, values)))


def _table_slope(table: Table, x: Tensor, axes: Sequence[int]) -> Tensor:
    """A table's derivative along some axes, which is exact however close x is to a point."""
    if not axes:
        return table._at(x)
    direction = torch.zeros_like(x)
    direction[axes[0] if len(table.names) > 1 else slice(None)] = 1
    return jvp(lambda moved: _table_slope(table, moved, axes[1:]), (x,), (direction,))[1]


def _values(
    evaluation: Evaluation, separation: Separation, place: Placement, points: Points
) -> Samples:
    """A profile on the product of the `points`. Imaginary parts follow the real ones."""
    parts = profile_parts(evaluation, separation, place, points, {})
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def profile_parts(
    evaluation: Evaluation,
    separation: Separation,
    place: Placement,
    points: Points,
    named: Mapping[Node, FormulaValue],
) -> list[Samples]:
    """A profile's real part there, and any imaginary one. Some of its inputs may be `named`."""
    axes = len(points)
    # Each coordinate has only its own axis, so a factor in one of them costs little.
    coordinates = [place(x).reshape(-1, *[1] * (axes - 1 - axis)) for axis, x in enumerate(points)]

    def value_of(node: Node) -> FormulaValue:
        if node in named:
            return named[node]
        words, inner = peeled(node)
        assert isinstance(inner, Name)
        if inner.name not in separation.parameters:
            return coordinates[COORDINATES.index(inner.name)]
        value = separation.parameters[inner.name]
        if isinstance(value, NamedFunction):
            return beside(value, coordinates[0], axes)
        if not isinstance(value, Table):
            return beside(place(value), coordinates[0], axes)
        x = torch.stack(torch.broadcast_tensors(*coordinates)) if axes > 1 else coordinates[0]
        return _table_slope(value, x, [AXES.index(word) for word in words])

    (result,) = evaluation([value_of(node) for node in evaluation.inputs])
    parts = [result.re, result.im] if isinstance(result, Pair) else [result]
    tensors = torch.broadcast_tensors(*map(place, parts))
    return [tensor[(None,) * (axes + 1 - tensor.dim())] for tensor in tensors]
