"""The coefficients of a formula in x, from its factors along the axes of a box."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated

import torch
from torch import Tensor

from .._bases.product_rule import Cofactor
from .._bases.separable import Factor, FactorProjection, Slab
from .._bases.space import Space
from .._bases.transforms import side_by_side
from .._core.complex_pairs import Pair, by_part
from .._operators.derivatives import COORDINATES
from .._operators.table import Table
from .context import Context
from .evaluation import Evaluation, FormulaValue
from .linearity import total
from .lowering import Lowered
from .profile_values import ProfileProjection, profile_parts
from .separation import Separation
from .tree import (
    ONE,
    Add,
    Divide,
    Field,
    FunctionCall,
    Multiply,
    Name,
    Negate,
    Node,
    Subtract,
    contains,
    times,
    walk,
)

Axes = tuple[int, ...]
# A product of sums is multiplied out only as far as this.
_MOST_PRODUCTS = 16


class _ByFactors:
    """Projects trees of x and parameters on the modes of `space`.

    Args:
        separation: That of the trees.
        space: Whose quadrature gives the result.
        named: The grid values of the other names, such as those of projected profiles.
    """

    def __init__(
        self, separation: Separation, space: Space, named: Mapping[Node, FormulaValue]
    ) -> None:
        self._separation = separation
        self._space = space
        self._named = named
        self._points = space.axis_points
        self._all_axes = tuple(range(len(space.modes)))

    def _axes(self, node: Node) -> Axes:
        """Those along which a tree varies."""
        if node.reads(self._separation.of_place - set(COORDINATES)):
            return self._all_axes
        axes = {COORDINATES.index(name) for name in node.names if name in COORDINATES}
        for name in node.names:
            value = self._named.get(Name(name))
            part = value.re if isinstance(value, Pair) else value
            if isinstance(part, Tensor):
                sizes = part.shape[-len(self._all_axes) :]
                axes |= {axis for axis, size in enumerate(sizes) if size > 1}
        return tuple(sorted(axes))

    def _products(self, node: Node) -> list[list[Node]]:
        """The factors of each term of a tree. What varies along one axis alone stays whole."""
        products = [[node]]
        if len(self._axes(node)) < 2:
            return products
        match node:
            case Add(left, right):
                products = self._products(left) + self._products(right)
            case Subtract(left, right):
                products = self._products(left) + self._products(Negate(right))
            case Negate(operand):
                products = [[-ONE, *factors] for factors in self._products(operand)]
            case Multiply(left, right):
                seconds = self._products(right)
                products = [first + second for first in self._products(left) for second in seconds]
                return products if len(products) <= _MOST_PRODUCTS else [[node]]
            case Divide(left, right) if not self._axes(right):
                products = [[*factors, Divide(ONE, right)] for factors in self._products(left)]
        return products

    def _grouped(self, factors: Sequence[Node]) -> dict[Axes, Node]:
        """The factors, multiplied together until no two share an axis."""
        groups: dict[Axes, Node] = {}
        for factor in factors:
            own = self._axes(factor)
            for axes in [axes for axes in groups if axes == own or set(axes) & set(own)]:
                factor = times(groups.pop(axes), factor)
            groups[self._axes(factor)] = factor
        return groups

    def _values(self, evaluation: Evaluation, slab: Slab) -> Factor:
        def cut(part: Tensor) -> Tensor:
            sizes = part.shape[-len(slab) :]
            own = [
                some if size > 1 else slice(None) for some, size in zip(slab, sizes, strict=True)
            ]
            return self._space.place.setup(part[(..., *own)])  # type: ignore[index]

        named = {name: by_part(cut, value) for name, value in self._named.items()}
        points = [along[some] for along, some in zip(self._points, slab, strict=True)]
        parts = profile_parts(evaluation, self._separation, self._space.place.setup, points, named)
        return torch.complex(*parts) if len(parts) > 1 else parts[0]

    def _of_factor(self, projection: FactorProjection, axes: Axes, tree: Node) -> Factor:
        return projection.of_factor(axes, functools.partial(self._values, Evaluation([tree])))

    def coefficients(self, tree: Node, field: int) -> Factor:
        """Those of a tree in the modes of a real `field`. They are complex if the tree is."""
        projection = self._space.factor_projection(field)
        terms = [self._grouped(factors) for factors in self._products(tree)]
        # Terms that cannot be taken apart share one pass over the grid.
        whole = [term for term in terms if self._all_axes in term]
        terms = [term for term in terms if self._all_axes not in term]
        if whole:
            trees = [functools.reduce(times, term.values()) for term in whole]
            terms.append({self._all_axes: total(trees)})
        result = None
        for term in terms:
            factors = {axes: self._of_factor(projection, axes, own) for axes, own in term.items()}
            product = projection.of_product(factors)
            result = product if result is None else result + product
        assert result is not None
        return result


def coefficients_by_factors(
    lowered: Lowered, context: Context, space: Space, label: str
) -> Annotated[Tensor, "[paths] size"] | None:
    """The projection of formulas at t = 0 and u = 0, or None if that needs the whole grid."""
    if not _has_factors(lowered.trees, context, space):
        return None
    projection = ProfileProjection(lowered._separation, space, label)
    trees = projection.renamed(lowered.trees, Cofactor.MODE)
    zero = space.place.setup(0.0).reshape([1] * len(space.modes))
    named: dict[Node, FormulaValue] = dict.fromkeys([Name("t"), *map(Field, context.fields)], zero)
    by_factors = _ByFactors(lowered._separation, space, named | projection.values)
    parts = []
    for tree, field in zip(trees, context.fields, strict=True):
        own = by_factors.coefficients(tree, context.slots(field)[0])
        if context.is_complex:
            parts += [own.real, own.imag] if own.is_complex() else [own, torch.zeros_like(own)]
        else:
            parts.append(own)
    return side_by_side([part.flatten(1) for part in parts]).squeeze(0)


def _has_factors(trees: Sequence[Node], context: Context, space: Space) -> bool:
    """Whether the trees read nothing but names, and give a value for each field and path."""
    tensors = [value for value in context.parameters.values() if isinstance(value, Tensor)]
    shapes = [(), (1,), (1, 1), (space.paths.count, 1)]
    tables = [value for value in context.parameters.values() if isinstance(value, Table)]
    if any(tensor.shape not in shapes for tensor in tensors) or any(t._rows for t in tables):
        return False
    if contains(FunctionCall, *trees):
        return False
    if context.real_fields != space.fields or len(trees) != len(context.fields):
        return False
    if not context.is_complex and any(map(context.chain_rule.is_complex, trees)):
        return False
    return all(isinstance(node, Name) for node in walk(*trees) if node.is_input)
