"""What a wall prescribes."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._core.errors import InputError
from .._core.functions import Form, form_of, parameter_names
from .._core.module import Part
from .._core.stored import stored_as
from .grids import EXACT

Data = float | Tensor | Callable[..., Any]


def _form_of_data(owner: str, g: Callable[..., Any]) -> Form:
    """One argument could be the time or the position, so its name must say which."""
    form = form_of(owner, g, [("t",), ("x",), ("t", "x")])
    # A table's own argument is called x, but one along a single axis is as likely a time series.
    is_series = len(getattr(g, "periods", ())) == 1
    if len(form) == 1 and (is_series or parameter_names(g)[:1] not in (["t"], ["time"], ["x"])):
        raise InputError(
            f"{owner} cannot tell whether {g!r:.60} is a function of the time or the position. "
            "Write lambda t: g(t), lambda x: g(x) or lambda t, x: ..."
        )
    return form


class Condition(Part):
    """r·u + ∂u/∂n = factor·g, or u = factor·g where r is None."""

    g: Any
    # Whether g is the total flux, which the drift's flux is part of.
    is_flux: ClassVar[bool] = False

    def __init__(self, g: Data = 0.0) -> None:
        super().__init__()
        self.form: Form = ()
        if callable(g):
            self.form = _form_of_data(type(self).__name__, g)
        self._keep("g", g, functions=True)

    @property
    def is_zero(self) -> bool:
        g = self.g
        return isinstance(g, Tensor) and not g.requires_grad and not g.is_meta and not g.any()

    def ratio_and_factor(self, outward: float) -> tuple[Tensor | float | None, Tensor | float]:
        """`outward` is −1 where the normal points against the axis."""
        raise NotImplementedError


class Value(Condition):
    """A wall at which u = g.

    Args:
        g: a number, a tensor, or a function whose arguments are named t, x or both. x is as in a
            drift, on the wall.
    """

    def ratio_and_factor(self, outward: float) -> tuple[None, float]:
        return None, 1.0


class Slope(Condition):
    """A wall at which the derivative along the axis is g. On a `Mesh` it is the outward one.

    Args:
        g: a number, a tensor, or a function of t, x or both.
    """

    def ratio_and_factor(self, outward: float) -> tuple[float, float]:
        return 0.0, outward


class Flux(Condition):
    """A wall through which g leaves in a unit of time, by the linear part and the drift together.

    Args:
        g: a number, a tensor, or a function of t, x or both. At 0 the mass is kept.
    """

    is_flux = True

    def ratio_and_factor(self, outward: float) -> tuple[float, float]:
        return 0.0, -1.0


class Robin(Condition):
    """A wall at which a·u + b·∂u/∂n = g, where n points outward.

    Args:
        a: one number, which may be an `nn.Parameter`.
        b: likewise.
        g: a number, a tensor, or a function of t, x or both.
    """

    a: Any
    b: Any

    def __init__(self, a: float | Tensor, b: float | Tensor, g: Data = 0.0) -> None:
        super().__init__(g)
        for name, value in {"a": a, "b": b}.items():
            # A formula in tensors that learn is worked out anew for each solve.
            self._keep(name, value, functions=hasattr(value, "as_text"))
        self.ratio_and_factor(1.0)

    def ratio_and_factor(self, outward: float) -> tuple[Tensor | None, Tensor]:
        a, b = (EXACT(value() if callable(value) else value) for value in (self.a, self.b))
        if a.numel() != 1 or b.numel() != 1:
            raise InputError(
                "Robin: a and b shape the basis, so each must be one number for all paths. "
                "Only g may differ from path to path."
            )
        a, b = a.reshape(()), b.reshape(())
        if b == 0 and (a == 0 or b.requires_grad):
            reason = "fixes nothing" if a == 0 else "has no gradient in b"
            raise InputError(f"Robin: a={a:g} with b=0 {reason}. Give a b other than 0.")
        return (None, 1 / a) if b == 0 else (a / b, 1 / b)


@stored_as("Wall")
class Wall(NamedTuple):
    """A condition at one end of an axis: `side` is 0 where it starts. A mesh has only side 1."""

    axis: int
    side: int
    condition: Condition
