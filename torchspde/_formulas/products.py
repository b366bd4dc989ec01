"""A formula that is linear in one field, multiplied out into a sum of products."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .._operators.derivatives import AXES
from .tree import (
    ONE,
    ZERO,
    Add,
    At,
    Derivative,
    Divide,
    Field,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Subtract,
    peeled,
    times,
)

_LAP = Name("lap")


def product_of(factors: Sequence[Node], divisors: Sequence[Node] = ()) -> Node:
    return functools.reduce(times, [ONE, *factors]) / functools.reduce(times, [ONE, *divisors])


class Product(NamedTuple):
    """core·∏factors/∏divisors, where only the `core` has the field: it is u, or dx(D*u_x)."""

    core: Node
    factors: tuple[Node, ...] = ()
    divisors: tuple[Node, ...] = ()

    @property
    def tree(self) -> Node:
        return product_of([*self.factors, self.core], self.divisors)

    @property
    def coefficient(self) -> Node:
        return product_of(self.factors, self.divisors)

    def times(self, factors: Sequence[Node], divisors: Sequence[Node] = ()) -> "Product":
        """This product with more factors and divisors. Those that are equal cancel."""
        above = [*self.factors, *factors]
        below = []
        for divisor in (*self.divisors, *divisors):
            if divisor in above:
                above.remove(divisor)
            else:
                below.append(divisor)
        return Product(self.core, tuple(above), tuple(below))

    def weighted(self, weight: "Product | None") -> "Product":
        """This product times the coefficient of `weight`, if there is one."""
        return self if weight is None else self.times(weight.factors, weight.divisors)

    def reading(self, names: Collection[str]) -> "Product":
        """The same with only the factors and divisors that have any of these names."""
        factors = tuple(each for each in self.factors if each.reads(names))
        divisors = tuple(each for each in self.divisors if each.reads(names))
        return Product(self.core, factors, divisors)


def _multiplied_out(node: Node, field: str) -> list[Product]:
    """Its products, whose core is 1 where they lack the field."""
    is_operator = node.reads({field, "lap"})
    match node:
        case Add(left, right) if is_operator:
            return _multiplied_out(left, field) + _multiplied_out(right, field)
        case Subtract(left, right) if is_operator:
            return _multiplied_out(left, field) + _multiplied_out(Negate(right), field)
        case Negate(operand):
            return [each.times([Number(-1.0)]) for each in _multiplied_out(operand, field)]
        case Multiply(left, right):
            return [
                first.times(second.factors, second.divisors)._replace(
                    core=times(first.core, second.core)
                )
                for first in _multiplied_out(left, field)
                for second in _multiplied_out(right, field)
            ]
        case Divide(left, right):
            below = Product(ONE, (right,))
            if "lap" not in right.names:
                (below,) = _multiplied_out(right, field)
            above = _multiplied_out(left, field)
            return [each.times(below.divisors, below.factors) for each in above]
        case Power(base, _) if field in node.names:
            return _multiplied_out(base, field)
        case Power(base, Number(exponent)) if exponent < 0:
            return [Product(ONE, divisors=(base ** Number(-exponent),))]
    return [Product(node) if field in node.names else Product(ONE, (node,))]


def products_in(tree: Node, field: str) -> list[Product]:
    """The products whose sum is `tree`. One without the field acts on it, as `lap - x` does."""
    products = []
    for each in [] if tree == ZERO else _multiplied_out(tree, field):
        core = Field(field) if each.core == ONE else each.core
        for _ in range(each.factors.count(_LAP)):
            core = Derivative(core, "lap")
        factors = tuple(factor for factor in each.factors if factor != _LAP)
        products.append(Product(core, factors, each.divisors))
    return products


def order_of(node: Node, fields: Collection[str], words: Collection[str] = AXES) -> float:
    """How often it differentiates any of the `fields` by the `words`: −∞ if it reads none."""
    if not node.reads(fields) or isinstance(node, At):
        return -math.inf
    if isinstance(node, Field):
        return 0
    inner = max(order_of(operand, fields, words) for operand in node.operands)
    if isinstance(node, Derivative):
        orders = {"lap": 2, "invlap": -2} | dict.fromkeys(words, 1)
        return inner + orders.get(node.word, 0)
    return inner


class DiffusionTerm(NamedTuple):
    """g·∂ₐ(D·∂ᵦu), where g and D are the coefficients of `outer` and `inner`."""

    outer: Product
    inner: Product
    a: str
    b: str

    @property
    def coefficient(self) -> Node:
        """g·D."""
        return self.outer.times(self.inner.factors, self.inner.divisors).coefficient


class Diffusions(NamedTuple):
    """The `terms` of that form in a product, and the `rest` of it."""

    terms: list[DiffusionTerm]
    rest: list[Product]


def diffusions_in(product: Product, field: str, axes: Sequence[str]) -> Diffusions:
    """Those of a product, in which lap(u) counts as the second derivatives along these `axes`."""
    u = Field(field)
    terms = []
    rest = []
    match product.core:
        case Derivative(operand, "lap") if operand == u:
            terms = [DiffusionTerm(product, Product(Derivative(u, a)), a, a) for a in axes]
        case Derivative(operand, a) if a in AXES:
            for inner in products_in(operand, field):
                words, innermost = peeled(inner.core)
                if innermost == u and len(words) == 1 and words[0] in AXES:
                    terms.append(DiffusionTerm(product, inner, a, words[0]))
                else:
                    rest.append(product._replace(core=Derivative(inner.tree, a)))
    return Diffusions(terms, rest if terms else [product])
