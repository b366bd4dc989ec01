"""Jumps of the solution at the events of a Poisson clock, free of any resolution."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np
import torch
from torch import Tensor, nn

from .._core.errors import InputError
from .._core.module import Part, Placement, placed
from .._core.signatures import signature_of
from .._core.stored import stored_as
from .._core.types import Number, UserFunction
from .._core.wording import function_text, value_text
from .drift import AffineDrift, Drift, PointwiseDrift
from .named_functions import NamedFunction

# By name, what the events under way have: "t", "uniform", "normal", and in "x0" their points'
# coordinates along a first axis. Each is shaped to meet grid values with a row for each event.
Marks = Mapping[str, Tensor]
_UNDER_WAY: contextvars.ContextVar[Marks] = contextvars.ContextVar("marks")
_ARGUMENTS = ("t", "x", "u", "normal", "uniform", "x0")
THINNING = (
    "A rate is a constant. For one that changes, give its largest value R, and multiply the size "
    "by (uniform < rate/R), which keeps just that share of the events."
)


@contextlib.contextmanager
def during(marks: Marks) -> Iterator[None]:
    """Within this, the size of a jump reads these `marks`."""
    token = _UNDER_WAY.set(marks)
    try:
        yield
    finally:
        _UNDER_WAY.reset(token)


@stored_as("EventValue", "name", "coordinate")
class EventValue(NamedFunction):
    """One of the `Marks` in a formula.

    It counts as a function of t, so that nothing takes it for a constant.
    """

    def __init__(self, name: str, coordinate: int | None = None) -> None:
        super().__init__()
        self.name = name
        self.coordinate = coordinate

    def forward(self, t: Tensor) -> Tensor:
        value = _UNDER_WAY.get()[self.name].to(t)
        return value if self.coordinate is None else value[self.coordinate]

    def as_text(self) -> str:
        return "drawn for each event"


@stored_as("ShortestOffset", "length")
class ShortestOffset(NamedFunction):
    """An offset on a circle of this `length`, taken the shorter way round."""

    def __init__(self, length: float) -> None:
        super().__init__()
        self.length = length

    def forward(self, offset: Tensor) -> Tensor:
        return offset - self.length * (offset / self.length).round()

    def as_text(self) -> str:
        return f"offset on a circle of length {self.length:.7g}"


def _argument_names(size: UserFunction) -> tuple[str, ...]:
    """Those of `_ARGUMENTS` that a Python function takes, in its own order."""
    names: list[str] = []
    for position, (name, parameter) in enumerate(signature_of(size).parameters.items()):
        if name in _ARGUMENTS and position == len(names):
            names.append(name)
        elif name in _ARGUMENTS or parameter.default is inspect.Parameter.empty:
            raise InputError(
                f"Jumps: size has the argument {name}. Name its first arguments from "
                f"{', '.join(_ARGUMENTS)}, in any order, and give any others defaults."
            )
    return tuple(names)


def _of_event(size: UserFunction, names: Sequence[str]) -> UserFunction:
    """A user's function of these `names`, as one of t, x and u."""

    def function(t: Tensor, x: Tensor, u: Tensor) -> object:
        given = {name: mark.to(x) for name, mark in _UNDER_WAY.get().items()}
        if len(given["x0"]) == 1:
            given["x0"] = given["x0"][0]
        given.update(x=x, u=u)
        return size(*[given[name] for name in names])

    return function


@stored_as("Jumps")
class Jumps(Part):
    """At each event of a Poisson clock, `size` is added to the solution. It is not compensated.

    Args:
        rate: the mean number of events in a unit of time, or a column with one for each path.
        size: a number, one for each field or path, or a function. That names its arguments from
            `t`, `x`, `u`, `normal`, `uniform` and `x0`, as in `lambda u, uniform: -u * uniform`.
            `u` is the solution just before the event, with a row for each event, and `t` is a
            column of their times. The last three are drawn for each event: a standard normal
            number, a uniform one between 0 and 1, and a uniform point, which is laid out like `x`.
    """

    rate: Tensor | Callable[[], Tensor | float]
    size: Tensor | UserFunction | nn.ModuleList

    def __init__(self, rate: Number, size: Number | UserFunction) -> None:
        super().__init__()
        if callable(rate) and not hasattr(rate, "as_text"):
            raise InputError(f"Jumps: rate is a function. {THINNING}")
        self._keep("rate", rate, functions=True)
        self._keep("size", size, functions=True)
        # Formulas come as a list of terms, and their reader says what it knows of them.
        self._names: tuple[str, ...] = ()
        if callable(size) and not isinstance(size, nn.ModuleList):
            self._names = _argument_names(size)
        self._reads_solution = "u" in self._names
        # Whether the size is the solution times a number, which may differ from event to event.
        self._is_proportional = False
        self._rates()

    def _present_rate(self) -> Tensor:
        rate = self.rate if isinstance(self.rate, Tensor) else self.rate()
        return torch.as_tensor(rate, dtype=torch.float64)

    def _rate_is_differentiated(self) -> bool:
        rate = self._present_rate()
        has_tangent = torch.autograd.forward_ad.unpack_dual(rate).tangent is not None
        return has_tangent or (rate.requires_grad and torch.is_grad_enabled())

    def _rates(self) -> Annotated[np.ndarray, "paths|1"]:
        """The rate of each path, or the one that they share."""
        rate = self._present_rate()
        if rate.numel() > 1 and rate.shape[1:] != (1,):
            raise InputError(
                f"The rate of jumps has shape {tuple(rate.shape)}: give one number, or a tensor "
                "shaped (paths, 1). For a rate of its own, give a field a clock of its own."
            )
        rates = np.zeros(1) if rate.is_meta else np.array(rate.flatten().tolist())
        for value in rates[~(np.isfinite(rates) & (rates >= 0))]:
            raise InputError(f"The rate of jumps is {value:g}: give a finite one of at least 0.")
        return rates

    def _terms(self, place: Placement) -> list[Drift]:
        """The size as a sum of terms, each of which binds to a space as one of the drift does."""
        if isinstance(self.size, nn.ModuleList):
            return [term for term in self.size if isinstance(term, Drift)]
        if isinstance(self.size, Tensor):
            return [AffineDrift(self.size)]
        return [PointwiseDrift(_of_event(placed(self.size, place), self._names))]

    def _describe(self) -> str:
        if isinstance(self.size, nn.ModuleList):
            size = " + ".join(term._describe() for term in self.size if isinstance(term, Drift))
        else:
            size = function_text(self.size) if callable(self.size) else value_text(self.size)
        return f"rate {value_text(self.rate)}, size {size}"
