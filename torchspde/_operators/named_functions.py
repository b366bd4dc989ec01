"""The functions that a formula may call by name: a user's own, and data in time."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, ClassVar, cast

import torch
from torch import Tensor, nn

from .._core import networks
from .._core.complex_pairs import Pair, Real
from .._core.errors import InputError
from .._core.functions import Call, shaped
from .._core.module import Part, Placement, placed
from .._core.threads import jvp
from .._core.types import Shape, UserFunction
from .._core.wording import function_text
from .table import Table

# The points on each axis of the grid on which a function is tried.
_TRIAL_POINTS = 5


class NamedFunction(Part):
    """A function of real tensors that broadcast against each other. `forward` is its value."""

    # Whether it is a user's code, about which only trials can tell anything.
    is_python: ClassVar[bool] = False

    @property
    def rows(self) -> int:
        """The number of paths that it has values for. It is 1 if all share them."""
        return 1

    def evaluate(self, orders: Shape, *arguments: Real | Pair) -> Tensor | Pair:
        """Its value, or its partial derivative of these `orders` in the arguments."""
        reals = [argument for argument in arguments if not isinstance(argument, Pair)]
        if len(reals) < len(arguments):
            return self._of_complex(orders, *map(Pair.of, arguments))
        tensors = _as_tensors(*reals)
        if any(orders):
            self._require_derivative(orders)
        return self._derivative(orders, *tensors)

    def _derivative(self, orders: Shape, *arguments: Tensor) -> Tensor:
        if not any(orders):
            return self(*arguments)
        place = next(number for number, order in enumerate(orders) if order)
        lower = (*orders[:place], orders[place] - 1, *orders[place + 1 :])

        def of_one(moved: Tensor) -> Tensor:
            return self._derivative(lower, *arguments[:place], moved, *arguments[place + 1 :])

        # A broadcast view cannot carry a tangent.
        point = arguments[place].clone()
        return jvp(of_one, (point,), (torch.ones_like(point),))[1]

    def _require_derivative(self, orders: Shape) -> None:
        """Refuse a derivative that it does not have."""

    def _of_complex(self, orders: Shape, *arguments: Pair) -> Pair:
        raise NotImplementedError


def _as_tensors(*values: Real) -> list[Tensor]:
    """All in the dtype and on the device of the one with the most axes."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    like = tensors[0] if tensors else torch.zeros((), dtype=torch.float64)
    for tensor in tensors:
        if tensor.dim() > like.dim():
            like = tensor
    return [
        value.to(like) if isinstance(value, Tensor) else like.new_full((), value)
        for value in values
    ]


class PythonFunction(NamedFunction):
    """A user's `function` of grid values, which formulas call as `name`.

    It gets its arguments in one shape, whose last `axes` are the grid's. A network from n numbers
    to one is applied at each point.
    """

    is_python = True

    def __init__(self, name: str, function: UserFunction, axes: int) -> None:
        super().__init__()
        self.name = name
        self.function = function
        self.axes = axes

    @functools.cached_property
    def _calls(self) -> dict[int, Call]:
        """By the number of arguments. Each remembers what the function needed when first called."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        derived = ("_calls", "_verdicts")
        return {name: value for name, value in vars(self).items() if name not in derived}

    @property
    def _label(self) -> str:
        return f"The function {self.name}"

    def _called(self, *arguments: Tensor) -> object:
        count = len(arguments)
        if count not in self._calls:
            function: Callable[..., object] = self.function
            if isinstance(function, nn.Module):
                takes_one = len(inspect.signature(function.forward).parameters) == 1
                stacks = takes_one and networks.inputs_of(function) == count
                function = functools.partial(_of_module, function, stacks)
            names = tuple(f"argument {number + 1}" for number in range(count))
            self._calls[count] = Call(self._label, function, names)
        return self._calls[count](*arguments)

    def forward(self, *arguments: Tensor) -> Tensor:
        arguments = torch.broadcast_tensors(*arguments)
        like = arguments[0]
        return shaped(self._label, self._called(*arguments), tuple(like.shape), like)

    def _of_complex(self, orders: Shape, *arguments: Pair) -> Pair:
        if any(orders):
            raise InputError(
                f"{self._label} has a complex argument, so the chain rule cannot differentiate it. "
                "Give it the real and imaginary parts, as in f(re(u), im(u))."
            )
        reals = [part for argument in arguments for part in (argument.re, argument.im)]
        parts = torch.broadcast_tensors(*_as_tensors(*reals))
        wholes = [torch.complex(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
        result = torch.as_tensor(self._called(*wholes)).to(wholes[0])
        return Pair(result.real, result.imag)

    def _require_derivative(self, orders: Shape) -> None:
        if not self._is_pointwise(len(orders)):
            raise InputError(
                f"{self._label} reads other points than its own, so the chain rule cannot "
                "differentiate it. Make the derivative the outermost one of a whole term of the "
                f"drift, as in dx({self.name}(u)), or take it inside the function."
            )

    @functools.cached_property
    def _verdicts(self) -> dict[int, bool]:
        return {}

    def _is_pointwise(self, count: int) -> bool:
        """Whether its value at one point stays the same when all others change."""
        if count not in self._verdicts:
            shape = (1, *[_TRIAL_POINTS] * self.axes)
            numbers = torch.arange(_TRIAL_POINTS**self.axes, dtype=torch.float64, device="cpu")
            middle = len(numbers) // 2
            first = 0.5 + 0.1 * numbers.sin()
            second = torch.where(numbers == middle, first, first + 0.3 * numbers.cos().abs())
            with torch.no_grad():
                results = [self(*[each.reshape(shape)] * count) for each in (first, second)]
            before, after = (result.flatten()[middle] for result in results)
            self._verdicts[count] = torch.allclose(before, after, 1e-5, 0, equal_nan=True)
        return self._verdicts[count]

    def as_text(self) -> str:
        return function_text(self.function)


def _of_module(module: nn.Module, stacks: bool, *arguments: Tensor) -> object:
    """The module at the arguments. With `stacks` it gets them along a last axis."""
    like = arguments[0].real
    function = placed(module, Placement(like.dtype, like.device))
    if not stacks:
        return function(*arguments)
    result = function(torch.stack(arguments, -1))
    return result[..., 0] if result.dim() > like.dim() else result


class TimeSeries(NamedFunction):
    """Data that are linear between their times, as a function of t or of t and the coordinates.

    Args:
        in_time: The table over the times.
        in_space: For data that vary in space too, their table, with a row for each time.
    """

    def __init__(self, in_time: Table, in_space: Table | None = None) -> None:
        super().__init__()
        self.in_time = in_time
        self.in_space = in_space

    @property
    def values(self) -> Tensor:
        return (self.in_time if self.in_space is None else self.in_space).values

    @property
    def times(self) -> Tensor:
        return cast(Tensor, self.in_time.x)

    def _shares(self, t: Tensor) -> Annotated[Tensor, "*t times"]:
        """The weight of each time. A search for the two that count could not be fused."""
        knots, order = self.times.to(t.device).sort()
        (period,) = self.in_time.periods
        gaps = knots.diff()
        span = knots[-1] - knots[0]
        # Beyond its ends it keeps their values, or goes over to its first again.
        beyond = span.new_full((), torch.inf)
        if period:
            beyond = (period - span).clamp(min=1e-9 * period)
        before = torch.cat([beyond[None], gaps])
        after = torch.cat([gaps, beyond[None]])
        place = order.argsort()
        knots, rises, falls = (each[place].to(t) for each in (knots, 1 / before, 1 / after))

        def hats(time: Tensor) -> Tensor:
            offsets = time[..., None] - knots
            return (1 + torch.minimum(offsets * rises, -offsets * falls)).clamp(0, 1)

        if not period:
            return hats(t)
        first = knots.amin()
        within = first + torch.remainder(t - first, period)
        return hats(within) + hats(within - period)

    def forward(self, t: Tensor, *coordinates: Tensor) -> Tensor:
        if self.in_space is None:
            values = self.values.to(t)
        else:
            x = torch.stack(torch.broadcast_tensors(*coordinates))
            values = self.in_space._at(x if len(coordinates) > 1 else x[0]).movedim(0, -1)
        return (self._shares(t) * values).sum(-1)

    def _require_derivative(self, orders: Shape) -> None:
        if max(orders) > 1:
            raise InputError(
                f"The {self.as_text()} is linear between its points, so its second derivative has "
                "a delta function in it. Give its slope as data of their own."
            )

    def as_text(self) -> str:
        times = self.times
        text = f"series of {len(times)} times from {times.min():.7g} to {times.max():.7g}"
        (period,) = self.in_time.periods
        if period:
            text += f" with period {period:.7g}"
        return text if self.in_space is None else f"{text}, in a {self.in_space.as_text()}"
