"""Samples of a coefficient of the linear part, by which to judge what kind it is."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.grids import EXACT, PointArray, Points, product_of
from .._bases.interval_product import IntervalProduct
from .._core.complex_pairs import Pair
from .context import IntegralRule
from .functions import Formulas
from .scope import Scope
from .tree import Node

ComplexValues = Annotated[Tensor, "paths|1 points"]
# By the number of axes, the samples along each.
_SAMPLES = {1: 256, 2: 32, 3: 16}
_NEGLIGIBLE = 1e-10


@torch.no_grad()
def values_at(tree: Node, scope: Scope, domain: Domain, points: Points) -> ComplexValues:
    """Those of a formula in x on the product of `points`."""
    x = EXACT(product_of(points))
    shape = [along.shape[-1] for along in points]
    tensors = scope.tensors(tree)
    rule = IntegralRule.BY_GAUSS
    formula = Formulas([tree], (), domain, tensors, scope.is_complex, "problem.linear", rule)
    value = Pair.of(formula.evaluated(EXACT(0.0), x)[0])
    zeros = EXACT(np.zeros(shape))
    parts = torch.broadcast_tensors(EXACT(value.re) + zeros, EXACT(value.im) + zeros)
    return torch.complex(*parts).reshape(-1, zeros.numel())


def _inside(domain: Domain) -> list[PointArray]:
    modes = domain.limit_modes([_SAMPLES[domain.mode_axes]] * domain.mode_axes)
    return domain.result_points(modes)


def values_across(
    tree: Node, scope: Scope, domain: Domain, axis: int, positions: PointArray
) -> ComplexValues:
    """Those on the slices of a box at some `positions` along an axis."""
    points = _inside(domain)
    points[axis] = positions
    return values_at(tree, scope, domain, points)


def values_in(tree: Node, scope: Scope, domain: Domain) -> ComplexValues:
    """Those at points that cover the inside of the domain."""
    return values_at(tree, scope, domain, _inside(domain))


def values_along(tree: Node, scope: Scope, domain: Domain) -> ComplexValues:
    """Those on an interval, from just inside of one end to just inside of the other."""
    (extent,) = domain.extents
    shares = np.linspace(0, 1, _SAMPLES[1] + 1).clip(1e-12, 1 - 1e-12)
    return values_at(tree, scope, domain, [extent.low + (extent.high - extent.low) * shares])


def is_complex(values: ComplexValues) -> bool:
    return bool((values.imag.abs() > 1e-14 * values.real.abs()).any())


def is_negligible(values: ComplexValues) -> Tensor:
    """Where a coefficient counts as 0, beside its largest size."""
    return values.abs() <= _NEGLIGIBLE * values.abs().amax(-1, keepdim=True)


def is_positive(tree: Node, scope: Scope, domain: Domain) -> bool:
    """Whether a coefficient is real and stays above 0, at the walls of a box too."""
    samples = [values_in(tree, scope, domain)]
    if isinstance(domain, IntervalProduct):
        for axis, (low, high, _) in enumerate(domain.extents):
            samples.append(values_across(tree, scope, domain, axis, np.array([low, high])))
    values = torch.cat(samples, -1)
    return not is_complex(values) and bool(((values.real > 0) & ~is_negligible(values)).all())
