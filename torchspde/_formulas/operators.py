"""The operators that `spectral`, `conv` and a potential with its own walls stand for."""

import functools
import itertools
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from .._bases.box import Box
from .._bases.domain import Domain
from .._bases.interval_product import IntervalProduct
from .._bases.sampling import SpatialProfile
from .._core.errors import InputError
from .._core.module import Placement
from .._core.phrases import first_line
from .._operators.convolution import ConvolutionOperator, offsets_along
from .._operators.derivatives import AXES, COORDINATES
from .._operators.series_inputs import SeriesOperator
from .._operators.spectral import OnModes, PoissonOperator, SpectralOperator
from .._operators.table import Table
from .evaluation import evaluate
from .parameters import Parameter, beside
from .profile_values import spatial_profile
from .separation import Separation
from .spelling import spell
from .tree import (
    Add,
    Apply,
    BoundVariable,
    Convolution,
    Divide,
    FunctionCall,
    Multiply,
    Name,
    Negate,
    Node,
    Number,
    Power,
    Projection,
    Spectral,
    Subtract,
    substituted,
    walk,
)

EVEN = frozenset([0])
_EITHER = frozenset([0, 1])
_EVEN_FUNCTIONS = ("abs", "cos", "cosh")
_ODD_FUNCTIONS = ("sin", "tan", "asin", "atan", "sinh", "tanh", "erf", "sign", "re", "im")


def parities(node: Node, name: str, tables: Collection[str] = ()) -> frozenset[int]:
    """Whether a tree may have a part that is even in a variable (0), and one that is odd (1)."""
    if not node.reads([name, *tables]):
        return EVEN
    if isinstance(node, Name):
        return _EITHER if node.name in tables else frozenset([1])
    first, *others = (parities(operand, name, tables) for operand in node.operands)
    if all(each == EVEN for each in (first, *others)):
        return EVEN
    match node:
        case Add() | Subtract() | Negate():
            return first.union(*others)
        case Multiply() | Divide():
            return frozenset(a ^ b for a in first for b in others[0])
        case Power(_, Number(exponent)) if exponent % 1 == 0 and first != _EITHER:
            return first if exponent % 2 else EVEN
        case Apply(function, _) if function in _EVEN_FUNCTIONS and first != _EITHER:
            return EVEN
        case Apply(function, _) if function in _ODD_FUNCTIONS:
            return first
    return _EITHER


def with_names(definition: Node) -> Node:
    """A symbol or a kernel as a formula of its own, in which its variables are names."""
    bound = [node for node in walk(definition) if isinstance(node, BoundVariable)]
    return substituted(definition, {node: Name(node.name) for node in bound})


def operator_of(
    node: Projection, separation: Separation, domain: Domain, label: str, has_steps: bool
) -> SeriesOperator:
    """That of a node with a real definition. `has_steps` says whether its operand jumps."""
    definition = with_names(node.definition)
    if isinstance(node, Spectral):
        variables = [word for word in ("lap", *AXES) if word in definition.names]
        choices = [[(word,) * n for n in sorted(parities(definition, word))] for word in AXES]
        odd_parts = [sum(words, ()) for words in itertools.product(*choices)]
        symbol = functools.partial(symbol_at, definition, separation.parameters, domain.mode_axes)
        label = f"{label}: the symbol {spell(definition)}"
        return SpectralOperator(label, symbol, variables, odd_parts)
    if isinstance(node, Convolution):
        return convolution_with(definition, separation, domain, label, has_steps)
    assert isinstance(definition, FunctionCall)
    walls = separation.parameters[definition.function.name]
    assert isinstance(walls, Box)
    return PoissonOperator(walls)


def symbol_at(
    symbol: Node, parameters: Mapping[str, Parameter], axes: int, arguments: Mapping[str, Tensor]
) -> OnModes:
    """A symbol's values, for `arguments` that end in so many axes of modes."""
    like = next(iter(arguments.values()), torch.zeros((), dtype=torch.float64)).real
    values = {name: beside(parameters[name], like, axes) for name in symbol.names - set(arguments)}
    try:
        result = evaluate(symbol, {**values, **arguments})
    except RuntimeError as error:
        raise InputError(
            f"The symbol {spell(symbol)} cannot be evaluated: {first_line(error, 100)}. In it, dx "
            "is the imaginary number i*k. Write abs(dx) for the size of k."
        ) from None
    return result if isinstance(result, Tensor) else like.new_tensor(result)


def convolution_with(
    kernel: Node, separation: Separation, domain: Domain, label: str, has_steps: bool = False
) -> ConvolutionOperator:
    """The convolution with a real formula in the offsets x, y and z."""
    label = f"{label}: the kernel {spell(kernel)}"
    if not isinstance(domain, IntervalProduct):
        raise InputError(
            f"{label} needs an interval or a box. Elsewhere, give a function of the Laplacian, "
            "such as spectral(exp(w^2*lap/2), u) for a Gaussian of width w."
        )
    held = {name: separation.parameters.get(name) for name in kernel.names}
    tables = {name: value for name, value in held.items() if isinstance(value, Table)}
    for (name, table), axis in itertools.product(tables.items(), range(domain.coordinates)):
        reach = offsets_along(domain.extents[axis], False, 0.0).reach
        if not table.periods[axis]:
            table._require_within(axis, -reach, reach, f"{label}: {name}")
    is_even = [parities(kernel, name, tables) == EVEN for name in COORDINATES[: domain.coordinates]]

    def profile(place: Placement) -> SpatialProfile:
        return spatial_profile(kernel, separation, place)

    return ConvolutionOperator(label, profile, is_even, domain, has_steps)
