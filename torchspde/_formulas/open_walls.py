"""Walls that do not suit a linear part which has no diffusion there, or a singular one.

Near a wall, at the distance s, let the terms be a·∂²u/∂s² + b·∂u/∂s + c·u. A value can be held
there unless s·b/a tends to 1 or more, as it does at the centre of a disc and where a flow leaves.
"""

from typing import NamedTuple

import numpy as np
import torch

from .._bases.conditions import Slope, Value
from .._bases.domain import Domain
from .._core.errors import InputError, warn
from .._operators.derivatives import AXES, COORDINATES
from .calculus import partial_derivative
from .coefficient_values import ComplexValues, values_across, values_in
from .context import Context
from .products import order_of
from .scope import Scope
from .tree import Derivative, Field, Node

# The distance from a wall at which the coefficients are read, as a share of the length.
_NEAR = 1e-8
_NEGLIGIBLE = 1e-3


class Coefficients(NamedTuple):
    """Those of the second derivative along an axis, of the first, and of the field."""

    a: Node
    b: Node
    c: Node


def coefficients_in(
    entry: Node, name: str, word: str, scope: Scope, domain: Domain
) -> Coefficients:
    """Those of the field `name` in its linear terms `entry`, along the axis of `word`."""
    context = Context("problem.linear", domain, (name,), scope.tensors(entry), scope.is_complex)
    expanded = context.chain_rule(entry)
    u = Field(name)
    slope = Derivative(u, word)
    terms = (Derivative(slope, word), Derivative(u, "lap"), slope, u)
    along, in_laplacian, b, c = (partial_derivative(expanded, term) for term in terms)
    return Coefficients(along + in_laplacian, b, c)


class OpenWalls:
    """The walls of one `field` of a box, whose derivatives are all among its own terms `entry`."""

    def __init__(self, label: str, entry: Node, field: int, scope: Scope, domain: Domain) -> None:
        self._label = label
        self._entry = entry
        self._name = scope.fields[field]
        self._slot = field * scope.parts
        self._scope = scope
        self._domain = domain
        self._held_outflows: list[str] = []
        self._free_inflows: list[str] = []

    def check(self) -> None:
        """Refuse an order that the walls cannot serve, and warn of each wall that is ill-posed."""
        for axis, extent in enumerate(self._domain.extents):
            order = order_of(self._entry, [self._name], [AXES[axis]])
            if extent.periodic or order < 1:
                continue
            if order > 2 and order % 2:
                raise InputError(
                    f"{self._label} has the order {order} in {COORDINATES[axis]}, which needs more "
                    "conditions at one wall than at the other. Make that axis periodic, or add a "
                    "small term of the next order, such as -1e-3*lap(lap(u))."
                )
            if order > 2:
                continue
            try:
                found = coefficients_in(
                    self._entry, self._name, AXES[axis], self._scope, self._domain
                )
            except InputError:
                # A diffusivity that jumps has no derivative, and is not judged.
                continue
            for side in range(2):
                self._judge(found, axis, side)
        self._warn()

    def _largest(self, tree: Node) -> ComplexValues:
        return values_in(tree, self._scope, self._domain).abs().amax(-1, keepdim=True)

    def _judge(self, coefficients: Coefficients, axis: int, side: int) -> None:
        low, high, _ = self._domain.extents[axis]
        inward = -1 if side else 1
        s = _NEAR * (high - low)
        position = np.array([(low, high)[side] + inward * s])
        a, b, c = (
            values_across(tree, self._scope, self._domain, axis, position) for tree in coefficients
        )
        b = inward * b
        has_flow = b.abs() > _NEGLIGIBLE * self._largest(coefficients.b)
        ratio = torch.where(a == 0, b.real * torch.inf, (s * b / a).real)
        has_sink = (s * c).abs() > _NEGLIGIBLE * b.abs()
        condition = self._domain.condition_at(self._slot, axis, side)
        place = f"{COORDINATES[axis]} = {(low, high)[side]:g}"
        if isinstance(condition, Value) and (has_flow & ~has_sink & (ratio > 0.999)).any():
            self._held_outflows.append(place)
        if isinstance(condition, Slope) and (has_flow & (a == 0) & (b.real < 0)).any():
            self._free_inflows.append(place)

    def _warn(self) -> None:
        if self._held_outflows:
            warn(
                f"{self._label} cannot hold {self._name} at a value at "
                f"{' or '.join(self._held_outflows)}: nothing diffuses in from there, as at a "
                "centre, a pole or an outflow. The solution is wrong once it differs from that "
                "value beside the wall. Make that wall neumann, which leaves it free."
            )
        if self._free_inflows:
            warn(
                f"{self._label} carries {self._name} in at "
                f"{' and '.join(self._free_inflows)} with no diffusion, and a slope does not say "
                "what comes in. Give that wall a value or a flux."
            )
