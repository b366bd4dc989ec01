"""The drift F. Each operator is free of a resolution until `_bind` gives it a space."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _validate
from .._bases.space import Space
from .._errors import InputError
from .._module import Part, pick_form, placed, shaped
from .._types import Number, Scalar, Values, Vector
from . import derivatives as spatial
from .state import State


class Drift(Part):
    def _is_local(self) -> bool:
        """Whether F needs nothing but the values at each point."""
        return False

    def _bind(self, space: Space) -> nn.Module:
        """A module from a `State` to P_N F."""
        raise NotImplementedError


class AffineDrift(Drift):
    """F(u) = constant + slope·u, with no transform in the step. `constant` may depend on x."""

    constant: Any
    slope: Tensor

    def __init__(self, constant: Number | Callable[..., Any] = 0.0, slope: Number = 0.0) -> None:
        super().__init__()
        self._keep("constant", constant, functions=True)
        self._keep("slope", slope)

    def _is_local(self) -> bool:
        return True

    def _bind(self, space: Space) -> nn.Module:
        fine = space.for_setup(refined=True)
        offset = fine.sample("AffineDrift: constant", self.constant)
        slope = space.per_field("AffineDrift: slope", self.slope)
        if fine.boundary is not None:
            each = len(offset) // space.fields
            offset = offset + fine.per_field("AffineDrift: slope", self.slope, each) * fine.boundary
        return Affine(space.encode(space.place(fine.project(offset))), slope)


class Affine(nn.Module):
    def __init__(self, offset: Tensor, slope: Tensor) -> None:
        super().__init__()
        self.offset, self.slope = offset, slope

    def forward(self, state: State) -> Vector:
        return self.offset + self.slope * state.y


class PointwiseDrift(Drift):
    """F(u)(x) = f(t, x, u(x)), or f(u(x)).

    `derivatives=("dx", "dy invlap")` passes those derivatives of u as further arguments.
    `outer` ("dx", "dy", "dz" or "lap") differentiates the result, as in ∂ₓ(u²) and Δ(u³).
    """

    def __init__(
        self,
        function: Callable[..., Any],
        derivatives: Sequence[str] = (),
        outer: str | None = None,
    ) -> None:
        super().__init__()
        names = [derivatives] if isinstance(derivatives, str) else list(derivatives)
        self.derivatives = tuple(spatial.parse(name) for name in names)
        rest = "".join(f", {name.replace(' ', '_')}_u" for name in names)
        forms = {3 + len(names): f"f(t, x, u{rest})", 1 + len(names): f"f(u{rest})"}
        self.takes_t_x = pick_form("PointwiseDrift", function, forms) == 3 + len(names)
        self.function = function
        self.outer = outer and _validate.choice("outer", outer, (*spatial.AXES, "lap"))

    def _is_local(self) -> bool:
        return not self.derivatives and not self.outer

    def _bind(self, space: Space) -> nn.Module:
        return _Flux(self, space) if self.outer in spatial.AXES else _Pointwise(self, space)


class _Pointwise(nn.Module):
    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__()
        if drift.outer == "lap" and space.boundary is not None:
            raise InputError("outer='lap' needs zero Dirichlet values: set left=0, right=0.")
        self.space, self.takes_t_x = space, drift.takes_t_x
        self.function = placed(drift.function, space.place)
        self.inner = [spatial.BoundDerivative(d, space) for d in drift.derivatives]
        self.laplacian = space.laplacian() if drift.outer == "lap" else None

    def evaluate(self, t: Scalar, x: Tensor, *inputs: Values) -> Values:
        fields = [self.space.unpack(values) for values in inputs]
        result = self.function(t, x, *fields) if self.takes_t_x else self.function(*fields)
        return self.space.pack("PointwiseDrift's function", result, inputs[0])

    def inputs(self, state: State) -> list[Values]:
        return [state._on_grid(self.space), *[derivative(state.y) for derivative in self.inner]]

    def forward(self, state: State) -> Vector:
        result = self.space.project(self.evaluate(state.t, self.space.x, *self.inputs(state)))
        return result if self.laplacian is None else self.laplacian * result


class _Flux(_Pointwise):
    """∂f/∂x by the chain rule, which needs no boundary terms on any basis."""

    def __init__(self, drift: PointwiseDrift, space: Space) -> None:
        super().__init__(drift, space)
        axis = spatial.AXES.index(str(drift.outer))
        inputs = (spatial.parse(""), *drift.derivatives)
        self.slopes = [spatial.BoundDerivative(d.along(axis), space) for d in inputs]
        self.direction = torch.zeros_like(space.x)
        self.direction[axis if space.box.dimensions > 1 else slice(None)] = 1

    def forward(self, state: State) -> Vector:
        def flux(x: Tensor, *inputs: Values) -> Values:
            return self.evaluate(state.t, x, *inputs)

        tangents = (self.direction, *[slope(state.y) for slope in self.slopes])
        slope = torch.func.jvp(flux, (self.space.x, *self.inputs(state)), tangents)[1]
        return self.space.project(slope)


class GeneralDrift(Drift):
    """F as a function f(y) or f(t, y) of coefficients, from (paths, modes) to (paths, modes)."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.takes_t = pick_form("GeneralDrift", function, {1: "f(y)", 2: "f(t, y)"}) == 2
        self.function = function

    def _bind(self, space: Space) -> nn.Module:
        return _General(placed(self.function, space.place), self.takes_t)


class _General(nn.Module):
    def __init__(self, function: Callable[..., Tensor], takes_t: bool) -> None:
        super().__init__()
        self.function, self.takes_t = function, takes_t

    def forward(self, state: State) -> Vector:
        result = self.function(state.t, state.y) if self.takes_t else self.function(state.y)
        return shaped("GeneralDrift's function", result, state.y.shape, state.y)


class Sum(nn.Module):
    def __init__(self, terms: Sequence[nn.Module]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(terms)

    def forward(self, state: State) -> Vector:
        parts = [term(state) for term in self.terms]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(state.y)
