"""What schemes, checks and the theory may ask of a diffusion before it has a resolution."""

from collections.abc import Callable
from typing import ClassVar

from ..._bases.space import Space
from ..._core.module import Part
from ..._core.wording import function_text
from ..._noise.covariance import BoundNoise
from .binding import bind_terms
from .bound import BoundDiffusion
from .terms import Term


class Diffusion(Part):
    """A diffusion B. Each property is true only where that is known without a trial.

    A subclass lists its `_terms`, and the rest follows from them. One that `takes_coefficients`
    has no terms on the grid, and binds itself.
    """

    # Whether each field has one factor times its own noise: (B(u)w)(x) = b(x, u(x))·w(x).
    pointwise: ClassVar[bool] = False
    # Whether it is given as a function of the coefficients, and not of values on the grid.
    takes_coefficients: ClassVar[bool] = False
    # What messages call its function.
    _label: ClassVar[str] = "The diffusion's function"

    def _terms(self) -> tuple[Term, ...]:
        return ()

    def _describe(self) -> str:
        """Its line in the text of an equation."""
        return function_text(self)

    def _holds_for_each_term(self, holds: Callable[[Term], bool]) -> bool:
        terms = self._terms()
        return bool(terms) and all(map(holds, terms))

    @property
    def is_zero(self) -> bool:
        """Whether B is 0, so that the equation is deterministic."""
        return self._holds_for_each_term(lambda term: term.is_zero)

    @property
    def additive(self) -> bool:
        """Whether B does not depend on the solution."""
        return self._holds_for_each_term(lambda term: not term.reads_solution)

    @property
    def proportional(self) -> bool:
        """Whether B(u)w = σ·u·w, where σ is a number or one for each path."""
        return self.pointwise and self._holds_for_each_term(lambda term: term.is_proportional)

    @property
    def constant_in_time(self) -> bool:
        """Whether B does not depend on the time."""
        return not any(term.reads_time for term in self._terms())

    @property
    def differentiates(self) -> bool:
        """Whether B has a derivative: around a product, in its factor or of the noise."""
        return any(term.differentiates for term in self._terms())

    def _has_one_noise_for_each_field(self, fields: int) -> bool:
        """Whether no field is driven by several noises, as one with a complex noise is."""
        sources: list[set[int]] = [set() for _ in range(fields)]
        for term in self._terms():
            for field in term.driven_fields(fields):
                sources[field].add(term.source_of(field))
        return all(len(own) <= 1 for own in sources)

    @property
    def commutes_by_form(self) -> bool:
        """Whether its form alone shows that the noise commutes, for any number of fields."""
        return self.additive or self.proportional

    @property
    def has_given_derivative(self) -> bool:
        """Whether the user gave B′, which then replaces automatic differentiation."""
        return getattr(self, "derivative", None) is not None

    @property
    def python_functions(self) -> tuple[Callable[..., object], ...]:
        """Its functions that are not formulas, which only trials can tell anything about."""
        functions = (term.function for term in self._terms() if term.is_python)
        return tuple(function for function in functions if callable(function))

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        """B at the resolution of `space`."""
        return bind_terms(self._label, self._terms(), space, noise, self.pointwise, self.additive)

    def noise_copies(self, coordinates: int) -> int:
        """How many independent noises it takes for each field."""
        return coordinates if any(term.is_divergence for term in self._terms()) else 1

    def needs_grid(self, scalar_noise: bool) -> bool:
        """Whether every step evaluates B on the grid."""
        if self.takes_coefficients:
            return False
        if self.pointwise and self.additive:
            return not self.constant_in_time
        return not (scalar_noise and self.proportional)

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        """Numbers held per path for one evaluation, and for one evaluation per column."""
        # A divergence has up to three axes.
        held = size * sum(3 if term.is_divergence else 1 for term in self._terms())
        return held, held if self.additive else held * noise_size

    def setup_numbers(self, size: int, noise_size: int) -> int:
        """Numbers held for all paths together."""
        return 0
