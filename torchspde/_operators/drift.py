"""The drift F. Each operator is free of a resolution until `bound_to` gives it a space."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._bases.space import Space
from .._core import validate
from .._core.functions import Call, form_of, shaped
from .._core.module import Part, placed
from .._core.types import Number, Vector
from . import derivatives as spatial
from .divergence import Divergence
from .inputs import input_of
from .pointwise import GridFunction
from .state import State
from .wall_terms import Forcing, projected_lift


class Drift(Part):
    # Whether every step evaluates F on the grid.
    uses_grid: ClassVar[bool] = False

    def is_local(self) -> bool:
        """Whether F needs nothing but the values at each point."""
        return False

    @property
    def _has_wick_powers(self) -> bool:
        return False

    def bound_to(self, space: Space) -> nn.Module:
        """A module from a `State` to P_N F."""
        raise NotImplementedError


class AffineDrift(Drift):
    """F(u) = constant + slope·u, with no transform in the step.

    Args:
        constant: a number, one for each field or path, or a function of x.
        slope: a number, or one for each field or path.
    """

    constant: Any
    slope: Tensor

    def __init__(self, constant: Number | Callable[..., Any] = 0.0, slope: Number = 0.0) -> None:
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
        moves = space.walls is not None and space.walls.moves
        offset = space.coefficients_of(
            "AffineDrift: constant", self.constant, self.slope * (not moves)
        )
        affine = Affine(space.encode(space.place(offset)), slope)
        if not moves:
            return affine
        lift = projected_lift(space)
        return Sum([affine, Forcing(lambda t: slope * lift(t))])


class Affine(nn.Module):
    def __init__(self, offset: Tensor, slope: Tensor) -> None:
        super().__init__()
        self.offset, self.slope = offset, slope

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

    uses_grid = True

    def __init__(
        self,
        function: Callable[..., Any],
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

    def is_local(self) -> bool:
        return not self.derivatives and not self.outer

    @property
    def _has_wick_powers(self) -> bool:
        return any(spatial.COUNTERTERM in words for words in self.words)

    def bound_to(self, space: Space) -> nn.Module:
        return _Pointwise(self, space)


class _Pointwise(nn.Module):
    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__()
        self.space, label = space, "PointwiseDrift's function"
        self.f = GridFunction(label, drift.function, drift.form, space, drift.inputs)
        self.inner = [input_of(words, space) for words in drift.words]
        self.outer = drift.outer and Divergence(drift.outer, self.f, drift.words, space)

    def forward(self, state: State) -> Vector:
        inputs = [state._on_grid(self.space), *[to(state.y, state.t) for to in self.inner]]
        values = self.f(state.t, *inputs)
        return self.outer(state, inputs, values) if self.outer else self.space.project(values)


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
        return _General(Call("GeneralDrift's function", function, ("t", "y"), self.form))


class _General(nn.Module):
    def __init__(self, call: Call) -> None:
        super().__init__()
        self.call = call

    def forward(self, state: State) -> Vector:
        return shaped(self.call.label, self.call(state.t, state.y), state.y.shape, state.y)


class Sum(nn.Module):
    def __init__(self, terms: Sequence[nn.Module]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(terms)

    def forward(self, state: State) -> Vector:
        parts = [term(state) for term in self.terms]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(state.y)
