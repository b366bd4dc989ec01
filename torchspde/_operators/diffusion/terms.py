"""One term of a diffusion, free of any resolution, and what is known about it."""

import copyreg
from collections.abc import Callable
from typing import NamedTuple, SupportsIndex

from torch import Tensor

from ..._core.signatures import Form
from ..._core.stored import stored_as
from ..derivatives import AXES, Words
from ..facts import Facts, facts_of
from ..inputs import extra_inputs_of
from ..locations import Location


class TimesSolution(NamedTuple):
    """The factor σ·u, with one σ or one for each path."""

    sigma: Tensor


@stored_as("Term")
class Term(NamedTuple):
    """outer(function(t, x, u, *derivatives) · dW), for every field.

    Attributes:
        function: The factor. A tensor stands for a constant.
        form: The arguments that it takes.
        words: The derivatives of u among them.
        outer: The derivatives around the product, such as "dx" or "lap dy". The last acts first,
            and may be "div", which sums over the axes with an independent noise for each.
        sources: For each field, the field whose noise it has. By default that is its own.
        noise_words: The derivatives of dW inside the product.
        location: Where a delta sits that multiplies the product, if one does.
    """

    function: Callable[..., object] | Tensor | TimesSolution
    form: Form
    words: tuple[Words, ...] = ()
    outer: str | None = None
    sources: tuple[int, ...] | None = None
    noise_words: Words = ()
    location: Location | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        # Keys hash this, and the released ones have no `noise_words` and no `location`.
        fields: tuple[object, ...] = self
        if self.location is None:
            fields = self[:-1] if self.noise_words else self[:-2]
        return copyreg.__newobj__, (Term, *fields), None, None, None  # type: ignore[attr-defined]

    @property
    def facts(self) -> Facts | None:
        """Those of the factor, if it is a formula."""
        return facts_of(self.function)

    @property
    def is_python(self) -> bool:
        """Whether the factor is a function that only trials can tell anything about."""
        return callable(self.function) and self.facts is None

    @property
    def is_zero(self) -> bool:
        """Whether the factor is the constant 0."""
        factor = self.function
        return isinstance(factor, Tensor) and not factor.is_meta and not factor.any()

    @property
    def reads_time(self) -> bool:
        facts = self.facts
        if self.location is not None and self.location.moves:
            return True
        return "t" in self.form and (facts is None or facts.reads_t)

    @property
    def reads_solution(self) -> bool:
        facts = self.facts
        return "u" in self.form and (facts is None or facts.reads_fields)

    @property
    def is_proportional(self) -> bool:
        """Whether the factor is σ·u, with one σ for all fields, times and places."""
        if isinstance(self.function, TimesSolution):
            return True
        facts = self.facts
        return facts is not None and facts.is_proportional and len(facts.zero_fields) == 1

    @property
    def outer_words(self) -> Words:
        return tuple(self.outer.split()) if self.outer else ()

    @property
    def is_divergence(self) -> bool:
        """Whether it takes an independent noise for each axis."""
        return "div" in self.outer_words

    @property
    def differentiates(self) -> bool:
        """Whether it has a derivative: around the product, in the factor or of the noise.

        A delta counts as that of a step.
        """
        if self.outer or self.words or self.noise_words or self.location:
            return True
        # A formula may ask for more than the derivatives that are written in it.
        return bool(extra_inputs_of(self.function))

    def has_odd_outer_derivative(self, axis: int) -> bool:
        """Whether the derivatives around the product are of odd order along this axis."""
        if self.location is not None:
            return False
        return self.is_divergence or self.outer_words.count(AXES[axis]) % 2 == 1

    def driven_fields(self, fields: int) -> list[int]:
        """The fields whose factor is not known to be 0."""
        facts = self.facts
        return [field for field in range(fields) if facts is None or not facts.zero_fields[field]]

    def source_of(self, field: int) -> int:
        """The field whose noise drives `field` in this term."""
        return field if self.sources is None else self.sources[field]
