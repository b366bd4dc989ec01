"""Where a delta sits or a value is read, free of any resolution, and the formulas for that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .._bases.space import Space
from .._core.complex_pairs import Pair, Real
from .._core.stored import stored_as
from .._core.types import Coeffs, Scalar, Values
from . import derivatives
from .facts import Facts
from .inputs import Inputs


class SiteFormula(Protocol):
    """Formulas that take u, any derivatives that they list, and their `extra_inputs`."""

    def __call__(self, t: Scalar, x: Tensor, *inputs: Tensor) -> Sequence[Real | Pair]: ...

    def evaluated(self, t: Scalar, x: Tensor, *inputs: Tensor) -> Sequence[Real | Pair]: ...


class Strength(SiteFormula, Protocol):
    """The formulas that multiply a delta, with a value for each field."""

    @property
    def facts(self) -> Facts: ...

    def degree_at(self, locations: Sequence["Location"]) -> int | None: ...


@stored_as("Location", "label", "coordinates", "position", "moves")
@dataclass(frozen=True)
class Location:
    """The points at which some `coordinates` have given values, and the others have any.

    Attributes:
        label: What errors call the formula that it stands in.
        coordinates: The numbers of those that are pinned, in order.
        position: Their values, or formulas for them that are the same at all points.
        moves: Whether those read the time or the fields.
    """

    label: str
    coordinates: tuple[int, ...]
    position: tuple[float, ...] | SiteFormula
    moves: bool = False


def arguments_on(
    formula: SiteFormula, space: Space, target: Space
) -> Callable[[Scalar, Coeffs], list[Values]]:
    """The map from the time and the coefficients to a formula's inputs on the grid of `target`."""
    listed = [derivatives.parse(text) for text in getattr(formula, "derivatives", ())]
    inputs = Inputs(formula, listed, space)
    read = inputs.on(target)
    return lambda t, y: read(inputs.sources(t, y))
