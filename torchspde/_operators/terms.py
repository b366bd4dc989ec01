"""Noise with derivatives around it or in its factor, as in ∂ₓ(b dW) and ∂ₓu dW."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._bases.space import Space
from .._bases.wall_data import mesh_of
from .._core import validate
from .._core.functions import Form, form_of
from .._core.stored import stored_as
from .._core.types import Coeffs, Columns, Increments, LinearMap, Scalar, Values, Vector
from .._noise.covariance import BoundNoise
from . import derivatives as spatial
from .bound import BoundDiffusion
from .diffusion import Diffusion
from .inputs import input_of
from .pointwise import GridFunction
from .state import State


@stored_as("Term")
class Term(NamedTuple):
    """outer(function·dW). Field i has the noise of the field `sources[i]`, by default its own."""

    function: Callable[..., Any]
    form: Form
    words: tuple[spatial.Words, ...]
    outer: str | None
    sources: tuple[int, ...] | None = None


@stored_as("Terms", "terms")
class Terms(Diffusion):
    """A sum of `Term`s. An outer "div" sums over the axes, with an independent noise for each."""

    def __init__(self, terms: Sequence[Term], additive: bool = False) -> None:
        super().__init__()
        self.terms, self._additive = tuple(terms), additive

    @property
    def additive(self) -> bool:
        return self._additive

    @property
    def differentiates(self) -> bool:
        return any(term.outer or term.words for term in self.terms)

    def noise_copies(self, coordinates: int) -> int:
        return coordinates if any(term.outer == "div" for term in self.terms) else 1

    def needs_grid(self, scalar_noise: bool) -> bool:
        return True

    def widths(self, size: int, noise_size: int) -> tuple[int, int]:
        held = size * sum(3 if term.outer == "div" else 1 for term in self.terms)
        return held, held * (1 if self.additive else noise_size)

    def bound_to(self, space: Space, noise: BoundNoise) -> BoundDiffusion:
        return (_AdditiveTerms if self.additive else _BoundTerms)(self.terms, space, noise)


class DifferentialDiffusion(Terms):
    """B(u)w = outer(b·w), where b may also read derivatives of u.

    Conserved noise is `DifferentialDiffusion(torch.sqrt, outer="dx")`, and transport noise is
    `DifferentialDiffusion(lambda u, ux: 0.3 * ux, ["dx"])`.

    Args:
        function: b, with the arguments of a `PointwiseDrift`'s function.
        derivatives: those of u that become further arguments of b, as in `PointwiseDrift`.
        outer: "dx", "dy" or "dz" differentiates the product with the noise, and lets none of it
            through a wall. "div" sums over the axes, with an independent noise for each.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        derivatives: Sequence[str] = (),
        outer: str | None = None,
    ) -> None:
        words, inputs = spatial.parse_all(derivatives)
        form = form_of("DifferentialDiffusion", function, [("t", "x", *inputs), inputs])
        outer = outer and validate.choice("outer", outer, (*spatial.AXES, "div"))
        super().__init__([Term(function, form, words, outer)])
        # As an attribute, a module's parameters join the problem's.
        self.function = function


def _by_parts(word: str | None, space: Space) -> LinearMap:
    """f to −⟨f, ∂eᵢ⟩, which is ⟨∂f, eᵢ⟩ if nothing crosses a wall."""
    if word is None:
        return space.to_coefficients
    axis = spatial.axis_of(word, space)
    analysis = space.analysis(tuple(int(word == each) for each in spatial.AXES))
    if space.box.is_scattered or not (grid := space.grids[axis]).closed:
        return analysis
    halves = [np.ones(size) for size in space.points]
    halves[axis] = grid.weights / grid.weights[1]
    on_mesh = mesh_of(halves).reshape(len(halves), -1).prod(0)
    weights = space.place(np.tile(on_mesh, space.fields))
    return lambda values: analysis(values * weights)


class _BoundTerms(BoundDiffusion):
    """It works on coefficients. An evaluation, like the noise, has each term's grid values."""

    def __init__(self, terms: Sequence[Term], space: Space, noise: BoundNoise) -> None:
        super().__init__(noise.size)
        self.terms, self.space, self.to_noise = terms, space, noise
        needed = dict.fromkeys(words for term in terms for words in ((), *term.words))
        self.inputs = {words: input_of(words, space) for words in needed}
        self.factors: list[tuple[GridFunction, Sequence[spatial.Words], int]] = []
        self.projections: list[LinearMap] = []
        self.channels: list[int] = []
        for term in terms:
            names, label = spatial.names_of(term.words), "The diffusion's function"
            outers = spatial.AXES[: space.box.coordinates] if term.outer == "div" else [term.outer]
            function = GridFunction(label, term.function, term.form, space, names)
            self.factors.append((function, ((), *term.words), len(outers)))
            for copy, outer in enumerate(outers):
                self.projections.append(_by_parts(outer, space))
                sources = term.sources or range(space.fields)
                self.channels += [copy * space.fields + field for field in sources]

    def forward(self, t: Scalar, u: Coeffs) -> Values:
        values = {words: to(u, t) for words, to in self.inputs.items()}
        parts = [[f(t, *(values[w] for w in words))] * count for f, words, count in self.factors]
        return torch.cat([part for copies in parts for part in copies], -1)

    def noise(self, increments: Increments) -> Values:
        values, count = self.to_noise(increments), len(self.to_noise.boxes)
        if self.channels == list(range(count)):
            return values
        by_channel = values.chunk(count, -1)
        return torch.cat([by_channel[channel] for channel in self.channels], -1)

    def times(self, b: Values, dW: Values) -> Coeffs:
        products = (b * dW).chunk(len(self.projections), -1)
        terms = [project(f) for project, f in zip(self.projections, products, strict=True)]
        return sum(terms[1:], terms[0])

    def unprojected(self) -> BoundDiffusion | None:
        if any(term.outer or term.words for term in self.terms):
            return None
        return _UnprojectedTerms(self.terms, self.space, self.to_noise)

    def columns(self, b: Values) -> Columns:
        return self.times(b, self.noise_modes(b))

    def own_columns(self, t: Scalar, us: Columns) -> Columns:
        return self.columns(self.by_column(lambda u: self(t, u), us))


class _UnprojectedTerms(_BoundTerms):
    """Terms without derivatives, from grid values to grid values."""

    def __init__(self, terms: Sequence[Term], space: Space, noise: BoundNoise) -> None:
        super().__init__(terms, space, noise)
        self.to_values = self.inputs[()]
        self.inputs, self.projections = {(): lambda u, t: u}, [lambda f: f] * len(terms)

    def argument(self, state: State) -> Values:
        return self.to_values(state.y, state.t)


class _AdditiveTerms(_BoundTerms):
    def derivative(self, t: Scalar, u: Coeffs, v: Coeffs) -> Values:
        return torch.zeros_like(self(t, u))

    def column_derivatives(self, t: Scalar, u: Coeffs, b: Values) -> Vector:
        return torch.zeros_like(u)

    def column_differences(self, t: Scalar, u: Coeffs, b: Values, scale: Scalar) -> Vector:
        return torch.zeros_like(u)
