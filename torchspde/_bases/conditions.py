"""What a wall prescribes."""

from collections.abc import Callable
from typing import Annotated, ClassVar, NamedTuple

from torch import Tensor

from .._core.errors import InputError
from .._core.module import Part
from .._core.signatures import Form, form_of, parameter_names
from .._core.stored import stored_as
from .grids import EXACT

WallFunction = Callable[..., object]
WallNumber = Annotated[Tensor, "[paths 1]"] | float


class RobinForm(NamedTuple):
    """A condition as coefficient·u + ∂u/∂n = factor·g, or as u = factor·g if that is None."""

    coefficient: WallNumber | None
    factor: WallNumber


def _form_of_data(owner: str, g: WallFunction) -> Form:
    """Which of t and x the function takes. A single argument must say so by its name."""
    fix = "For data that read the solution, give ts.equation a wall such as {flux: u^4}."
    form = form_of(owner, g, [("t",), ("x",), ("t", "x")], fix)
    # A table's own argument is called x, but one along a single axis is as likely a time series.
    is_series = len(getattr(g, "periods", ())) == 1
    if len(form) == 1 and (is_series or parameter_names(g)[:1] not in (["t"], ["time"], ["x"])):
        raise InputError(
            f"{owner} cannot tell whether {g!r:.60} is a function of the time or the position. "
            "Write lambda t: g(t), lambda x: g(x) or lambda t, x: ..."
        )
    return form


class Condition(Part):
    """A kind of wall, with its data g."""

    g: Tensor | WallFunction
    # Whether g is the total flux, which the drift's flux is part of.
    is_flux: ClassVar[bool] = False
    # The condition in words, if its true data are among the equation's terms and g is 0.
    _living: str | None = None
    # For such a condition that only diffusion holds against an inflow, c·L/D.
    _peclet: float = 0.0

    def __init__(self, g: float | Tensor | WallFunction = 0.0) -> None:
        super().__init__()
        self.form: Form = ()
        if callable(g):
            self.form = _form_of_data(type(self).__name__, g)
        self._keep("g", g, functions=True)

    @property
    def is_zero(self) -> bool:
        g = self.g
        return isinstance(g, Tensor) and not g.requires_grad and not g.is_meta and not g.any()

    def _robin_form(self, outward: float = 1.0) -> RobinForm:
        """The condition in one form for all kinds. `outward` is −1 at the start of an axis."""
        raise NotImplementedError

    # A released name, which the package no longer uses.

    def ratio_and_factor(self, outward: float) -> RobinForm:
        return self._robin_form(outward)


class Value(Condition):
    """A wall at which u = g.

    Args:
        g: a number, a tensor, or a function whose arguments are named t, x or both. x is as in a
            drift, on the wall.
    """

    def _robin_form(self, outward: float = 1.0) -> RobinForm:
        return RobinForm(coefficient=None, factor=1.0)


class Slope(Condition):
    """A wall at which the derivative along the axis is g. On a `Mesh` it is the outward one.

    Args:
        g: a number, a tensor, or a function of t, x or both.
    """

    def _robin_form(self, outward: float = 1.0) -> RobinForm:
        return RobinForm(coefficient=0.0, factor=outward)


class Flux(Condition):
    """A wall through which g leaves in a unit of time, by the linear part and the drift together.

    Args:
        g: a number, a tensor, or a function of t, x or both. At 0 the mass is kept.
    """

    is_flux = True

    def _robin_form(self, outward: float = 1.0) -> RobinForm:
        return RobinForm(coefficient=0.0, factor=-1.0)


class Robin(Condition):
    """A wall at which a·u + b·∂u/∂n = g, where n points outward.

    Args:
        a: one number, or one for each path in a tensor shaped (paths, 1). It may be an
            `nn.Parameter`.
        b: likewise.
        g: a number, a tensor, or a function of t, x or both.
    """

    a: Tensor | Callable[[], Tensor]
    b: Tensor | Callable[[], Tensor]

    def __init__(
        self, a: float | Tensor, b: float | Tensor, g: float | Tensor | WallFunction = 0.0
    ) -> None:
        super().__init__(g)
        for name, value in {"a": a, "b": b}.items():
            # A formula in tensors that learn is worked out anew for each solve.
            self._keep(name, value, functions=hasattr(value, "as_text"))
        self._robin_form()

    def _number(self, name: str) -> Annotated[Tensor, "[paths 1]"]:
        """The present value of a or b."""
        given = getattr(self, name)
        value = EXACT(given() if callable(given) else given)
        if value.numel() == 1:
            return value.reshape(())
        if value.dim() < 2 or value.numel() != len(value):
            raise InputError(
                f"Robin: {name} has shape {tuple(value.shape)}. Give one number, or one for each "
                "path in a tensor shaped (paths, 1)."
            )
        return value.reshape(-1, 1)

    def _robin_form(self, outward: float = 1.0) -> RobinForm:
        a = self._number("a")
        b = self._number("b")
        if a.dim() and b.dim() and len(a) != len(b):
            raise InputError(
                f"Robin: a has values for {len(a)} paths, and b for {len(b)}. Give as many."
            )
        if b.all():
            return RobinForm(coefficient=a / b, factor=1 / b)
        if b.any():
            raise InputError(
                "Robin: b is 0 for some paths only, which makes theirs another kind of wall. Give "
                "them a small b such as 1e-9, or solve them apart."
            )
        if not a.all():
            raise InputError("Robin: a=0 with b=0 fixes nothing. Give a b other than 0.")
        if b.requires_grad:
            raise InputError("Robin: b=0 has no gradient in b. Give a b other than 0.")
        return RobinForm(coefficient=None, factor=1 / a)


@stored_as("Wall")
class Wall(NamedTuple):
    """A condition at one end of an axis: `side` is 0 where it starts. A mesh has only side 1."""

    axis: int
    side: int
    condition: Condition


def checked_wall(label: str, wall: object) -> Condition:
    """A user's condition, or `Value(0)` if they gave none."""
    if wall is None:
        return Value()
    if not isinstance(wall, Condition):
        raise InputError(
            f"{label}={wall!r:.60} is not valid: give a ts.Value, ts.Slope, ts.Robin or ts.Flux."
        )
    return wall
