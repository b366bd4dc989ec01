"""The drift F. Each operator is free of a resolution until `bound_to` gives it a space."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from .._bases.product_rule import Cofactor
from .._bases.space import Space
from .._core import validate
from .._core.functions import Call, shaped
from .._core.module import Part, placed
from .._core.signatures import form_of
from .._core.types import Number, Vector
from .._core.wording import call_text, function_text, nested, value_text
from . import derivatives as spatial
from .divergence import Divergence
from .exact_grids import may_change_grid
from .facts import Facts, facts_of
from .inputs import CovarianceInput, Inputs, extra_inputs_of
from .pointwise import GridFunction, coordinates_for
from .state import State
from .wall_terms import Forcing, projected_lift

_POINTWISE = "PointwiseDrift's function"


class Drift(Part):
    """A term of F."""

    # Whether every step evaluates F on the grid.
    uses_grid: ClassVar[bool] = False

    def is_local(self) -> bool:
        """Whether F needs nothing but the values at each point."""
        return False

    @property
    def _has_wick_powers(self) -> bool:
        return False

    def _parts(self, space: Space) -> list["Drift"]:
        """Terms with the same sum, each of which is bound to a grid of its own."""
        return [self]

    def bound_to(self, space: Space) -> nn.Module:
        """A module from a `State` to P_N F."""
        raise NotImplementedError

    def _describe(self) -> str:
        """What `print(problem)` shows."""
        return function_text(self)


class AffineDrift(Drift):
    """F(u) = constant + slope·u, with no transform in the step.

    Args:
        constant: a number, one for each field or path, or a function of x.
        slope: a number, or one for each field or path.
    """

    constant: Tensor | Callable[..., object]
    slope: Tensor

    def __init__(self, constant: Number | Callable[..., object] = 0.0, slope: Number = 0.0) -> None:
        super().__init__()
        if callable(constant):
            fix = "For a term in t or u, use PointwiseDrift."
            form_of("AffineDrift: constant", constant, [("x",)], fix)
        self._keep("constant", constant, functions=True)
        self._keep("slope", slope)

    def is_local(self) -> bool:
        return True

    def bound_to(self, space: Space) -> nn.Module:
        slope = space.per_field("AffineDrift: slope", self.slope)
        # The offset includes slope·lift, unless the lift moves.
        of_lift = torch.zeros_like(self.slope) if _walls_move(space) else self.slope
        offset = space.coefficients_of("AffineDrift: constant", self.constant, of_lift)
        return _affine(space.encode(space.place(offset)), slope, space)

    def _describe(self) -> str:
        text = f"{value_text(self.slope)}*u + {call_text(self.constant, 'x')}"
        return text.replace("*u + -", "*u - ", 1)


def _walls_move(space: Space) -> bool:
    return space.walls is not None and space.walls.moves


def _affine(offset: Tensor, slope: Tensor, space: Space) -> nn.Module:
    """offset + slope·y, and slope·lift too where the walls' data move."""
    affine = BoundAffine(offset, slope)
    if not _walls_move(space):
        return affine
    lift = projected_lift(space)
    return Sum([affine, Forcing(lambda t: slope * lift(t))])


class BoundAffine(nn.Module):
    """offset + slope·y, on the state itself."""

    def __init__(self, offset: Tensor, slope: Tensor) -> None:
        super().__init__()
        self.offset = offset
        self.slope = slope

    def forward(self, state: State) -> Vector:
        return self.offset + self.slope * state.y


class PointwiseDrift(Drift):
    """F(u)(x) = f(t, x, u(x)), or f(u(x)).

    Args:
        function: f, as `f(t, x, u)` or `f(u)`. In a system it returns a value for each field.
        derivatives: such as `("dx", "dy invlap")`. These derivatives of u become further arguments
            of f. The last word acts first. "counterterm" and "counterterm dx" pass the variances
            that Wick powers of u and of ∂u/∂x subtract.
        outer: "dx", "dy", "dz" or "lap" differentiates the result, as in ∂ₓ(u²) and Δ(u³).
    """

    def __init__(
        self,
        function: Callable[..., object],
        derivatives: Sequence[str] = (),
        outer: str | None = None,
    ) -> None:
        super().__init__()
        self.words, self.inputs = spatial.parse_all(derivatives)
        self.derivatives = tuple(map(spatial.counted, self.words))
        fix = "Give its other parameters defaults. In a system, the fields are u[0], u[1], …."
        forms = [("t", "x", *self.inputs), self.inputs]
        self.form = form_of("PointwiseDrift", function, forms, fix)
        self.takes_t_x = len(self.form) > len(self.inputs)
        self.function = function
        self.outer = outer and validate.choice("outer", outer, (*spatial.AXES, "lap"))

    @property
    def uses_grid(self) -> bool:  # type: ignore[override]
        """Whether every step evaluates F on the grid. An affine formula does not need to."""
        return self._affine_facts() is None

    def is_local(self) -> bool:
        facts = facts_of(self.function)
        if self.derivatives or self.outer or extra_inputs_of(self.function):
            return False
        return facts is None or facts.is_local

    @property
    def _has_wick_powers(self) -> bool:
        listed = any(spatial.COUNTERTERM in words for words in self.words)
        extra = extra_inputs_of(self.function)
        facts = facts_of(self.function)
        if facts is None:
            return listed or any(isinstance(each, CovarianceInput) for each in extra)
        return listed or facts.has_wick_powers

    def _affine_facts(self) -> Facts | None:
        """The function's facts, if F is slope·u + offset(x)."""
        facts = facts_of(self.function)
        is_affine = facts is not None and facts.is_affine and not self.outer and not self.words
        return facts if is_affine else None

    def _spares_grid(self, space: Space) -> bool:
        """Whether F is affine, and is applied to the coefficients."""
        facts = self._affine_facts()
        is_affine = facts is not None and facts.rows in (1, space.paths.count)
        # Only where P_N returns a series unchanged, to rounding, is P_N(slope·u) just slope·y.
        return is_affine and space.domain.projects_exactly and space.bounds is None

    def _parts(self, space: Space) -> list[Drift]:
        """A polynomial and a source f(x) apart, so that the source is projected only once."""
        facts = facts_of(self.function)
        if facts is None or self.outer or self._spares_grid(space) or not may_change_grid(space):
            return [self]
        parts = self.function._without_source()  # type: ignore[attr-defined]
        if parts is None or facts.rows not in (1, space.paths.count):
            return [self]
        return [PointwiseDrift(parts.rest, parts.rest.derivatives), _Source(parts.source)]

    def bound_to(self, space: Space) -> nn.Module:
        if self._spares_grid(space):
            return self._without_grid(space)
        return BoundPointwiseDrift(self, space)

    def _without_grid(self, space: Space) -> nn.Module:
        """An affine F, whose offset is projected once, with the run's own quadrature."""
        facts = self._affine_facts()
        assert facts is not None and facts.slopes is not None
        slope = space.place(facts.slopes())
        if space.fields > 1:
            slope = slope.repeat_interleave(math.prod(space.modes), dim=-1)
        offset = _projected_at_zero(self.function, space)
        if space.walls is not None and not _walls_move(space):
            offset = offset + slope * projected_lift(space)(space.place(0.0))
        return _affine(offset, slope, space)

    def _describe(self) -> str:
        pairs = zip(self.inputs[1:], self.words, strict=True)
        spelled = {name: nested(words, "u") for name, words in pairs}
        arguments = [spelled.get(name, name) for name in self.form]
        around = nested([self.outer] if self.outer else [], "{}")
        return call_text(self.function, *arguments, around=around)


def _projected_at_zero(function: Callable[..., object], space: Space) -> Vector:
    """The projection of a formula in x and u for u = 0, with a row for each path if it has such."""
    coefficients = space.by_factors(_POINTWISE, function)
    if coefficients is not None:
        return space.place(coefficients)
    facts = facts_of(function)
    assert facts is not None
    if space.domain.samples_profiles:
        # No formula is projected there, so the source is read as finely as an initial value.
        def source(x: Tensor) -> object:
            return function(x.new_zeros(()), x, x.new_zeros(space.fields, 1, 1).squeeze(0))

        return space.place(space.coefficients_of(_POINTWISE, source))
    t = space.place(0.0)
    zeros = t.expand(facts.rows, space.fields * math.prod(space.points))
    formula = space.projected_formula(_POINTWISE, function, Cofactor.MODE) or function
    values = formula(t, coordinates_for(function, space), space.unpack(zeros))
    return space.project(space.pack(_POINTWISE, values, zeros)).squeeze(0)


class _Source(Drift):
    """The terms of a formula that read only x and parameters."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__()
        self.function = function

    def bound_to(self, space: Space) -> nn.Module:
        return BoundAffine(_projected_at_zero(self.function, space), space.place(0.0))


class BoundPointwiseDrift(nn.Module):
    """P_N f, or P_N of a derivative of f, from f's values on the grid."""

    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__()
        self.space = space
        facts = facts_of(drift.function)
        is_zero = [False] * space.fields if facts is None else facts.zero_fields
        self._project = space.projection(
            frozenset(n for n in range(space.fields) if not is_zero[n])
        )
        self.inputs = Inputs(drift.function, drift.words, space)
        form = self.inputs.extend(drift.form)
        # A first derivative turns the sines that test f into cosines, as a second sine would.
        cofactor = Cofactor.PRODUCT if drift.outer in spatial.AXES else Cofactor.MODE
        self.f = GridFunction(_POINTWISE, drift.function, form, space, self.inputs.names, cofactor)
        self.outer = Divergence(drift.outer, self.f, self.inputs, space) if drift.outer else None

    def forward(self, state: State) -> Vector:
        sources = self.inputs.sources(state.t, state.y)
        arguments = [state._on_grid(self.space), *self.inputs.after_solution(sources)]
        values = self.f(state.t, *arguments)
        if self.outer is None:
            return self._project(values)
        return self.outer(state.t, sources, arguments, values)


class GeneralDrift(Drift):
    """F as a function of the coefficients.

    Args:
        function: `f(y)` or `f(t, y)`, from (paths, modes) to (paths, modes).
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.form = form_of("GeneralDrift", function, [("y",), ("t", "y")])
        self.takes_t = "t" in self.form
        self.function = function

    def bound_to(self, space: Space) -> nn.Module:
        function = placed(self.function, space.place)
        return BoundGeneralDrift(Call("GeneralDrift's function", function, ("t", "y"), self.form))

    def _describe(self) -> str:
        return "on coefficients y, " + call_text(self.function, *self.form)


class BoundGeneralDrift(nn.Module):
    """A user's function of the coefficients, whose result is checked."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self.call = call

    def forward(self, state: State) -> Vector:
        return shaped(self.call.label, self.call(state.t, state.y), state.y.shape, state.y)


class Sum(nn.Module):
    """The sum of bound terms of F."""

    def __init__(self, terms: Sequence[nn.Module]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(terms)

    def forward(self, state: State) -> Vector:
        parts = [term(state) for term in self.terms]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(state.y)
