"""What a formula shows about itself, so that nobody has to find it out by trial."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from torch import Tensor

Slopes = Annotated[Tensor, "[paths] fields"]


@dataclass(frozen=True)
class Facts:
    """What is certain about a function f(t, x, u, …) that gives one value for each field.

    A complex field counts as two real ones.

    Attributes:
        reads_t: Whether it has the time.
        reads_x: Whether it has a coordinate, a table or anything else that is tied to a place.
        reads_fields: Whether it has a field in any form.
        reads_derivatives: Whether it has a derivative of a field.
        is_local: Whether its value at a point needs only t, x and the fields at that point.
        has_wick_powers: Whether it reads the linear solution, through `wick` or `sunset`.
        degree: Its degree as a polynomial in the fields and their derivatives, if it is one.
        zero_fields: For each field, whether its value is the plain number 0.
        rows: The number of paths that its parameters have values for. It is 1 if all share them.
        slopes: If each field's value is slope·(that field) + offset(x), with a slope that is free
            of t and x, a function that gives the slopes for the parameters' present values. They
            are in float64 and have gradients.
        is_proportional: Whether there are `slopes` and no offset.
        calls_python: Whether it calls a user's function, which may do what the rest denies.
        coupled_fields: The fields that it reads, and those whose value reads one, if known.
    """

    reads_t: bool
    reads_x: bool
    reads_fields: bool
    reads_derivatives: bool
    is_local: bool
    has_wick_powers: bool
    degree: int | None
    zero_fields: tuple[bool, ...]
    rows: int
    slopes: Callable[[], Slopes] | None
    is_proportional: bool
    calls_python: bool = False
    coupled_fields: frozenset[int] | None = None

    @property
    def is_additive(self) -> bool:
        """Whether it is the same for every solution."""
        return not self.reads_fields

    @property
    def is_affine(self) -> bool:
        """Whether it has `slopes`."""
        return self.slopes is not None


def facts_of(function: object) -> Facts | None:
    """The facts of a formula or of one of its methods. A Python function has None.

    So has a formula that calls one, since it needs the same trials.
    """
    owner = getattr(function, "__self__", function)
    if not type(owner).__module__.startswith("torchspde."):
        return None
    facts = getattr(owner, "facts", None)
    return None if facts is None or facts.calls_python else facts
