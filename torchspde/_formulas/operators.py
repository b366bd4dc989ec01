"""The operators that `spectral`, `conv` and a potential with its own walls stand for."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor

from .._bases.box import Box, box_of, domain_of
from .._bases.domain import Domain
from .._bases.interval_product import IntervalProduct
from .._bases.sampling import SpatialProfile
from .._core.complex_pairs import Pair, Real
from .._core.errors import InputError
from .._core.module import Placement
from .._core.phrases import first_line
from .._core.types import Shape
from .._operators.convolution import ConvolutionOperator, offsets_along
from .._operators.derivatives import AXES, COORDINATES
from .._operators.named_functions import NamedFunction
from .._operators.series_inputs import SeriesOperator
from .._operators.spectral import OnModes, PoissonOperator, SpectralOperator
from .._operators.table import Table
from .calculus import ComplexTest
from .evaluation import evaluate
from .parameters import Parameter, beside, rows_of
from .profile_values import spatial_profile
from .released import from_stored, to_stored
from .separation import Separation
from .spelling import spell
from .symbols import EVEN, parities, with_names, without_poles
from .tree import (
    Convolution,
    FunctionCall,
    Node,
    Projection,
    Spectral,
)


def operator_of(
    node: Projection, separation: Separation, domain: Domain, label: str, has_steps: bool
) -> SeriesOperator:
    """That of a node with a real definition. `has_steps` says whether its operand jumps."""
    definition = with_names(node.definition)
    if isinstance(node, Spectral):
        variables = [word for word in ("lap", *AXES) if word in definition.names]
        choices = [[(word,) * n for n in sorted(parities(definition, word))] for word in AXES]
        odd_parts = [sum(words, ()) for words in itertools.product(*choices)]
        label = f"{label}: the symbol {spell(definition)}"
        symbol = functools.partial(_symbol_at, label, without_poles(definition), separation, domain)
        return SpectralOperator(label, symbol, variables, odd_parts)
    if isinstance(node, Convolution):
        return convolution_with(definition, separation, domain, label, has_steps)
    assert isinstance(definition, FunctionCall)
    walls = separation.parameters[definition.function.name]
    assert isinstance(walls, Box)
    return PoissonOperator(walls)


def _symbol_at(
    label: str,
    symbol: Node,
    separation: Separation,
    domain: Domain,
    arguments: Mapping[str, Tensor],
) -> OnModes:
    parameters = separation.parameters
    axes = domain.mode_axes
    like = next(iter(arguments.values()), torch.zeros((), dtype=torch.float64)).real
    values = {name: beside(parameters[name], like, axes) for name in symbol.names - set(arguments)}
    try:
        result = evaluate(symbol, {**values, **arguments})
    except RuntimeError as error:
        raise InputError(
            f"{label} cannot be evaluated: {first_line(error, 100)}. In it, dx "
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
        reach = offsets_along(domain.extents[axis], False).reach
        if not table.periods[axis]:
            table._require_within(axis, -reach, reach, f"{label}: {name}")
    is_even = [parities(kernel, name, tables) == EVEN for name in COORDINATES[: domain.coordinates]]

    def profile(place: Placement) -> SpatialProfile:
        return spatial_profile(kernel, separation, place)

    return ConvolutionOperator(label, profile, is_even, domain, has_steps)


class KernelSymbol(NamedFunction):
    """What the convolution with a `kernel` in the offsets multiplies a mode of periodic axes by.

    It is a function of dx, dy and dz, which are i·k. For a complex kernel it takes one real part.
    """

    def __init__(self, kernel: Node, parameters: Mapping[str, Parameter], domain: Domain) -> None:
        super().__init__()
        self.values = dict(parameters)
        self.box = box_of(domain)
        self.kernel = to_stored(kernel)

    @property
    def rows(self) -> int:
        return max(map(rows_of, self.values.values()), default=1)

    def evaluate(self, orders: Shape, *arguments: Real | Pair) -> Tensor:
        separation = Separation(self.values, ComplexTest(False), into_integrals=False)
        kernel = from_stored(self.kernel)
        operator = convolution_with(kernel, separation, domain_of(self.box), "problem.linear")
        slopes = torch.broadcast_tensors(*cast(Sequence[Tensor], arguments))
        # An axis along which the kernel is even is given as |k|.
        return operator.symbol([each.imag if each.is_complex() else each for each in slopes])

    def as_text(self) -> str:
        return f"the Fourier transform of {spell(from_stored(self.kernel))}"
