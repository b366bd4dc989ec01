"""What a function on the grid is given after t and x.

Every input is flat grid values with a part for each field. A Python function gets the solution and
the derivatives that it lists. A formula gets its `extra_inputs` too. A new kind of input, such as
a value at a point, is one more subclass of `Input`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from .._bases.grids import Grid
from .._bases.lattice_space import LatticeSpace
from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core.complex_pairs import Real
from .._core.errors import InputError
from .._core.functions import for_each_path
from .._core.signatures import Form
from .._core.types import Coeffs, Scalar, Values, Vector
from .derivatives import COUNTERTERM, BoundDerivative, SeriesDerivative, Words, names_of
from .pointwise import coordinates_for
from .usage import usage_of

# From what an input's source gave, and the time of the walls' data, to the input's values.
Reader = Callable[[Tensor, Scalar], Values]


class InnerFormula(Protocol):
    """Real formulas within another, such as its integrands. They take u and `extra_inputs`."""

    def __call__(self, t: Scalar, x: Tensor, *inputs: Tensor) -> Sequence[Real]: ...


class SourceValues(NamedTuple):
    """All that the inputs of one evaluation are read from, on whichever grid they are wanted."""

    # The time of the walls' data and of the linear solution's variances.
    t: Scalar
    # The solution's coefficients, and then the result of each `InputSource`.
    tensors: list[Tensor]


class InputSource(ABC):
    """Something that is worked out once from the whole state, for several inputs to share."""

    @abstractmethod
    def bound_to(self, space: Space) -> Callable[[Scalar, Coeffs, Scalar], Tensor]:
        """It as a function of the time, the coefficients and the time of the walls' data."""


@dataclass(frozen=True)
class BoundSeries:
    """A bound source that gives `coefficients` in a `space` of its own, where its inputs read."""

    coefficients: Callable[[Scalar, Coeffs, Scalar], Coeffs]
    space: Space

    def __call__(self, t: Scalar, y: Coeffs, since: Scalar) -> Coeffs:
        return self.coefficients(t, y, since)


def _for_integrals(space: Space) -> tuple[Space, Space]:
    """`space` on its Galerkin grid, and at the midpoints of that."""
    arguments = (space.domain, space.fields, space.modes)
    fine = Space(*arguments, "galerkin", space.place, space.integral_modes, paths=space.paths)
    fine.walls = space.walls
    fine.free_field = space.free_field
    fine.projected_profiles = space.projected_profiles
    midpoints = {
        axis: Grid(grid.length, grid.cells, 0.5, grid.cells)
        for axis, grid in enumerate(fine.grids)
        if isinstance(grid, Grid)
    }
    return fine, fine.seen_on(midpoints)


@dataclass(frozen=True)
class IntegralsOf(InputSource):
    """The integrals of the values of a `formula`, side by side.

    They are taken at the midpoints of a Galerkin grid, so they do not depend on the quadrature.
    A lattice has only its own points.
    """

    formula: InnerFormula

    def bound_to(self, space: Space) -> Callable[[Scalar, Coeffs, Scalar], Tensor]:
        if isinstance(space, LatticeSpace):
            fine = midpoints = space.for_integrals()
        else:
            fine, midpoints = _for_integrals(space)
        inputs = Inputs(self.formula, (), fine)
        read = inputs.on(midpoints)
        x = coordinates_for(self.formula, midpoints)
        formula = midpoints.projected_formula("An integrand", self.formula, Cofactor.INTEGRAND)
        formula = cast(InnerFormula, formula)

        def integrals(t: Scalar, y: Coeffs, since: Scalar) -> Annotated[Tensor, "*batch paths n"]:
            arguments = [midpoints.unpack(u) for u in read(inputs.sources(t, y, since))]
            columns = []
            for values in formula(t, x, *arguments):
                total = midpoints.integrate(values, x).flatten(-len(space.modes))
                columns.append(for_each_path(total, (*y.shape[:-1], 1), y))
            return torch.cat(columns, -1)

        return integrals


class Input(ABC):
    """One argument of a function on the grid."""

    @property
    def source(self) -> InputSource | None:
        """What it is read from. None stands for the solution's coefficients."""
        return None

    @abstractmethod
    def reader(self, space: Space, target: Space) -> Reader:
        """How to get its values on the grid of `target`."""

    @abstractmethod
    def slope(self, word: str) -> list["Input"]:
        """Inputs with the same source whose sum is its derivative along an axis."""

    @abstractmethod
    def order(self, word: str) -> int:
        """How often it differentiates the modes along an axis, not counting Laplacians."""

    def is_even(self, word: str) -> bool:
        """Whether it is mirrored at the walls of an axis as the fields' modes are."""
        return self.order(word) % 2 == 0


@dataclass(frozen=True)
class DerivativeInput(Input):
    """A derivative of the solution."""

    words: Words

    def reader(self, space: Space, target: Space) -> Reader:
        if isinstance(target, LatticeSpace) and not self.words:
            return target.values_of
        return BoundDerivative(self.words, space, target)

    def slope(self, word: str) -> list[Input]:
        return [replace(self, words=(word, *self.words))]

    def order(self, word: str) -> int:
        return self.words.count(word)


@dataclass(frozen=True)
class IntegralInput(Input):
    """One of some `integrals`, at every point."""

    integrals: IntegralsOf
    index: int

    @property
    def source(self) -> InputSource:
        return self.integrals

    def reader(self, space: Space, target: Space) -> Reader:
        size = target.fields * math.prod(target.points)
        return lambda row, t: row.narrow(-1, self.index, 1).expand(*row.shape[:-1], size)

    def slope(self, word: str) -> list[Input]:
        return []

    def order(self, word: str) -> int:
        return 0


@dataclass(frozen=True)
class CovarianceInput(Input):
    """The covariance at each point of two derivatives of the linear solution.

    They are those of each field with itself, unless `fields` names two different ones.
    """

    first: Words
    second: Words
    fields: tuple[int, int] | None = None

    def reader(self, space: Space, target: Space) -> Reader:
        first = SeriesDerivative(self.first, space, target)
        second = (
            first if self.second == self.first else SeriesDerivative(self.second, space, target)
        )
        if space.free_field is None:
            raise InputError("wick cannot be used here. Use it in the drift or in a functional.")
        if first.projects or second.projects:
            raise InputError(
                "wick cannot take invlap of an odd derivative between walls, whose modes are not "
                "independent. Subtract its variance yourself."
            )
        by_mode = self._by_mode(space)
        scale = math.prod(each.scale for each in (first, second) if each.scale is not None)
        sample = by_mode(space.place(1e-3)).detach().unflatten(-1, (-1, *space.modes))
        to_values = target.variance_synthesis(first.orders, second.orders, sample)

        def read(y: Coeffs, t: Scalar) -> Values:
            values = to_values(by_mode(t) * scale)
            return for_each_path(values, (*y.shape[:-1], values.shape[-1]), y)

        return read

    def _by_mode(self, space: Space) -> Callable[[Scalar], Tensor]:
        """The covariances of the modes, for each field, as a function of the time."""
        assert space.free_field is not None
        if self.fields is None:
            return space.free_field.variances()
        between = space.free_field.covariances(*self.fields)
        if between is None:
            zeros = space.place(torch.zeros(space.size))
            return lambda t: zeros
        return lambda t: torch.cat([between(t)] * space.fields, -1)

    def slope(self, word: str) -> list[Input]:
        return [
            replace(self, first=(word, *self.first)),
            replace(self, second=(word, *self.second)),
        ]

    def order(self, word: str) -> int:
        return (*self.first, *self.second).count(word)


@dataclass(frozen=True)
class SunsetInput(Input):
    """The second constant of Φ⁴₃ that these `fields` share, at every point."""

    fields: tuple[int, ...]

    def reader(self, space: Space, target: Space) -> Reader:
        if space.free_field is None:
            raise InputError("sunset cannot be used here. Use it in the drift or in a functional.")
        constant = space.place(space.free_field.sunset(self.fields))
        size = target.fields * math.prod(target.points)
        return lambda y, t: for_each_path(constant, (*y.shape[:-1], size), y)

    def slope(self, word: str) -> list[Input]:
        return []

    def order(self, word: str) -> int:
        return 0


def input_for(words: Words) -> Input:
    """What a function is given for a derivative that it lists."""
    if words[:1] == (COUNTERTERM,):
        return CovarianceInput(words[1:], words[1:])
    return DerivativeInput(words)


def extra_inputs_of(function: object) -> Sequence[Input]:
    """What a formula takes after its listed derivatives. A Python function takes nothing more."""
    is_ours = type(function).__module__.startswith("torchspde.")
    return getattr(function, "extra_inputs", ()) if is_ours else ()


def fields_read(functions: Sequence[object], number: int, space: Space) -> frozenset[int]:
    """The fields of which any of the functions reads its input of this `number`, 0 being u."""
    fields: frozenset[int] = frozenset()
    for function in functions:
        usage = usage_of(function)
        fields |= frozenset(range(space.fields)) if usage is None else usage.fields[number]
    return fields


class Inputs:
    """All the inputs of a `function` that lists these `derivatives`, bound to a space.

    An input may be 0 for a field of which neither it nor any of the `others` reads that input.

    Attributes:
        each: The inputs. The first is the solution itself.
        names: Theirs, as the function's arguments.
    """

    def __init__(
        self,
        function: object,
        derivatives: Sequence[Words],
        space: Space,
        others: Sequence[object] = (),
    ) -> None:
        extra = extra_inputs_of(function)
        self.each = [DerivativeInput(()), *map(input_for, derivatives), *extra]
        self._extra_names = tuple(f"input_{number}" for number in range(len(extra)))
        self.names = (*names_of(derivatives), *self._extra_names)
        self._fields = [fields_read([function, *others], n, space) for n in range(len(self.each))]
        self._space = space.reading(self._fields[0])
        # What is projected on the way is no concern of the function's own grid.
        whole = space.whole
        distinct = list(dict.fromkeys(each.source for each in self.each))
        self._bound_sources = [source.bound_to(whole) for source in distinct if source is not None]
        self._positions = [distinct.index(each.source) for each in self.each]
        homes = [b.space if isinstance(b, BoundSeries) else whole for b in self._bound_sources]
        # The space of each input's source.
        self._homes = [[whole, *homes][position] for position in self._positions]
        self._readers = [
            self.each[number].reader(self._homes[number], space.reading(self._fields[number]))
            for number in range(1, len(self.each))
        ]

    def extend(self, form: Form) -> Form:
        """A function's own arguments, followed by those that only a formula takes."""
        return (*form, *self._extra_names)

    def sources(self, t: Scalar, y: Vector, since: Scalar | None = None) -> SourceValues:
        """The sources for the state `y`. A path that stopped `since` keeps that time's data."""
        since = t if since is None else since
        coefficients = self._space.decode(y) if len(self.each) > 1 else y
        results = [source(t, coefficients, since) for source in self._bound_sources]
        return SourceValues(since, [coefficients, *results])

    def after_solution(self, sources: SourceValues) -> list[Values]:
        """All inputs but the first, which a `State` has already."""
        return [
            read(sources.tensors[self._positions[number + 1]], sources.t)
            for number, read in enumerate(self._readers)
        ]

    def __call__(self, t: Scalar, y: Vector, since: Scalar | None = None) -> list[Values]:
        sources = self.sources(t, y, since)
        return [self._space.values(y, sources.t), *self.after_solution(sources)]

    def on(self, target: Space, slope: str | None = None) -> Callable[[SourceValues], list[Values]]:
        """All inputs on another grid, or else their derivatives by the word `slope`."""
        summands = [[each] if slope is None else each.slope(slope) for each in self.each]
        readers = [
            [term.reader(home, target.reading(fields)) for term in terms]
            for terms, home, fields in zip(summands, self._homes, self._fields, strict=True)
        ]

        def read(sources: SourceValues) -> list[Values]:
            results: list[Values] = []
            for number, own in enumerate(readers):
                source = sources.tensors[self._positions[number]]
                terms = [reader(source, sources.t) for reader in own]
                results.append(sum(terms[1:], terms[0]) if terms else torch.zeros_like(results[0]))
            return results

        return read
