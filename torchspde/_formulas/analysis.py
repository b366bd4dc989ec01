"""The `Facts` of lowered formulas."""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._core.errors import InputError
from .._operators.derivatives import COORDINATES
from .._operators.facts import Facts, Slopes
from .._operators.locations import Location
from .calculus import partial_derivative
from .context import Context
from .evaluation import Evaluation
from .linearity import nonlinear_term
from .parameters import Parameter, is_python, rows_of
from .spelling import spell
from .tree import (
    ZERO,
    Add,
    At,
    Covariance,
    Delta,
    Derivative,
    Divide,
    Field,
    Integral,
    Multiply,
    Negate,
    Node,
    Number,
    Projection,
    Subtract,
    Sunset,
    contains,
    names_in,
    walk,
)


def facts_from(trees: Sequence[Node], context: Context) -> Facts:
    """`trees` have been through the chain rule."""
    for tree in trees:
        refuse_division_by_zero(tree, context.label)
    nodes = list(walk(*trees))
    names = names_in(*trees)
    has_wick_powers = any(isinstance(node, Covariance | Sunset) for node in nodes)
    has_projections = any(isinstance(node, Projection) for node in nodes)
    of_fields = [node for node in nodes if node.degree != 0]
    reads_derivatives = any(isinstance(node, Derivative) for node in of_fields)
    integrates_fields = any(isinstance(node, Integral) for node in of_fields)
    is_local = not (has_wick_powers or has_projections or reads_derivatives or integrates_fields)
    is_local = is_local and not contains(At, *trees)
    degrees = [tree.degree for tree in trees if tree.degree is not None]
    zero_fields = [tree == ZERO for tree in trees]
    if context.is_complex:
        zero_fields = [is_zero for is_zero in zero_fields for _ in range(2)]
    calls_python = any(is_python(context.parameters.get(name)) for name in names)
    slopes = _slopes(trees, context) if is_local and not calls_python else None
    present_slopes = None
    if slopes is not None:
        present_slopes = functools.partial(_present_values, slopes, context.parameters)
    return Facts(
        reads_t="t" in names or has_wick_powers,
        reads_x=has_wick_powers or has_projections or bool(names & {*COORDINATES, *context.tables}),
        reads_fields=any(tree.degree != 0 for tree in trees),
        reads_derivatives=reads_derivatives,
        is_local=is_local,
        has_wick_powers=has_wick_powers,
        degree=max(degrees) if len(degrees) == len(trees) else None,
        zero_fields=tuple(zero_fields),
        rows=max(map(rows_of, context.parameters.values()), default=1),
        slopes=present_slopes,
        is_proportional=slopes is not None and _has_no_offset(trees, context.fields),
        calls_python=calls_python,
        coupled_fields=_coupled_fields(trees, context),
    )


def _coupled_fields(trees: Sequence[Node], context: Context) -> frozenset[int]:
    """The real fields that the trees read, and those whose own tree reads one."""
    pairs = zip(context.fields, trees, strict=False)
    readers = [field for field, tree in pairs if tree.degree != 0]
    coupled = names_in(*trees).intersection(context.fields).union(readers)
    return frozenset(slot for field in coupled for slot in context.slots(field))


def is_apart(node: Node, locations: Sequence[Location]) -> bool:
    """Whether it is an integral or a point value that the fields at `locations` do not sway."""
    if isinstance(node, Integral):
        return not contains((At, Delta, Derivative), node)
    if not isinstance(node, At):
        return False

    def is_elsewhere(location: Location) -> bool:
        if not isinstance(location.position, tuple):
            return False
        own = [node.position[coordinate] for coordinate in location.coordinates]
        pairs = zip(own, location.position, strict=True)
        return any(isinstance(a, Number) and a != Number(b) for a, b in pairs)

    return all(map(is_elsewhere, locations))


def refuse_division_by_zero(tree: Node, label: str) -> None:
    """Refuse a term that is infinite everywhere. Within a function, ∞ may have a meaning."""
    waiting = [tree]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, Divide) and node.right == ZERO:
            raise InputError(
                f"{label} divides {spell(node.left)} by 0. Give the divisor, or the parameter that "
                "stands there, another value."
            )
        if isinstance(node, Divide):
            waiting.append(node.left)
        elif isinstance(node, Add | Subtract | Multiply | Negate):
            waiting.extend(node.operands)


def _slopes(trees: Sequence[Node], context: Context) -> Evaluation | None:
    """Each tree's derivative by its own field, if the tree is that slope·field + offset(x)."""
    if context.is_complex or len(trees) != len(context.fields) or contains(Integral, *trees):
        return None
    slopes = []
    for tree, field in zip(trees, context.fields, strict=True):
        others = set(context.fields) - {field}
        if tree.degree not in (0, 1) or tree.reads({"t", *others}):
            return None
        slopes.append(partial_derivative(tree, Field(field)))
    uniform = context.parameters.keys() - context.tables
    return Evaluation(slopes) if names_in(*slopes) <= uniform else None


def _has_no_offset(trees: Sequence[Node], fields: Sequence[str]) -> bool:
    return all(nonlinear_term(tree, fields) is None for tree in trees)


def _present_values(slopes: Evaluation, parameters: Mapping[str, Parameter]) -> Slopes:
    tensors = {n: value.double() for n, value in parameters.items() if isinstance(value, Tensor)}
    devices = [tensor.device for tensor in tensors.values() if tensor.device.type != "cpu"]
    device = devices[0] if devices else torch.device("cpu")
    values = slopes.by_name({name: tensor.to(device) for name, tensor in tensors.items()})
    columns = [torch.as_tensor(value, dtype=torch.float64, device=device) for value in values]
    table = torch.cat(torch.broadcast_tensors(*torch.atleast_1d(columns)), -1)
    return table[0] if table.dim() == 2 and len(table) == 1 else table
