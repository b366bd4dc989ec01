"""Calling a user's function, and checking what it returns."""

import dis
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import networks, torch_internals
from .errors import InputError
from .phrases import first_line
from .roots import FiniteRoots, is_differentiated
from .signatures import Form, ignores_argument
from .tensors import as_real, require_real
from .types import Shape, UserFunction

_MISUSES = (TypeError, RuntimeError, NotImplementedError, ValueError, IndexError, AttributeError)
_TORCH_ONLY = "Write it in torch operations, such as torch.cos for np.cos"
_HOW_TO_INDEX = (
    "Axes and fields count from 0. In one dimension x is the coordinate itself, and with one "
    "field u is."
)
# The fix for an error whose message holds these words.
_FIXES = {
    "xor": "Write a power as u**3: in Python, ^ is not a power.",
    "Boolean value": "Choose point by point with torch.where(condition, a, b) or torch.clamp.",
    "Python scalars": "It gets whole tensors: use torch.sin for math.sin, and so on.",
    "to Scalar": "It gets whole tensors: use torch.sin for math.sin, and so on.",
    "data pointer": f"This run differentiates it. {_TORCH_ONLY}.",
    "requires grad": f"This run differentiates it. {_TORCH_ONLY}.",
    "numpy": f"{_TORCH_ONLY}, or wrap each NumPy array in torch.as_tensor(...).",
    "Concatenation": f"{_TORCH_ONLY}, or wrap each NumPy array in torch.as_tensor(...).",
    "must match the size": "The grid depends on modes and quadrature, so a table fits it only by "
    "chance: interpolate, as in ts.Table(points, values)(x). A value for each path needs that "
    "many paths.",
    "out of bounds": _HOW_TO_INDEX,
    "unpack": _HOW_TO_INDEX,
    "cannot be multiplied": "A layer acts along the last axis, which is the grid's. To apply a "
    "network at each point, stack its inputs there: net(torch.stack([u[0], u[1]], -1))[..., 0].",
    "same dtype": "Make its constants in the run's dtype, as in matrix.to(u).",
}


class Misread(InputError):
    """A function runs, but not as its author can have meant."""


def _raised_on_purpose(error: Exception) -> bool:
    """Whether `error` comes from a `raise` statement outside PyTorch and NumPy."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or last.tb_frame.f_globals.get("__name__", "").startswith(("torch", "numpy")):
        return False
    return last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _write_counts(arguments: Sequence[Tensor]) -> list[int | None] | None:
    """How often each argument has been changed in place, if that is known of them all."""
    if torch.compiler.is_compiling():
        return None
    counts = [torch_internals.write_count(argument) for argument in arguments]
    return None if None in counts else counts


class Call:
    """A user's function, called with every argument of `offered` and given those of its `form`.

    What PyTorch or NumPy raise inside it becomes a message that names the function and the fix.
    One that writes into its arguments, as in `x -= 0.5`, gets copies of them. Its roots have finite
    gradients at 0, and a network in it that does not fit the arguments is made to.
    """

    def __init__(
        self, label: str, function: UserFunction, offered: Form, form: Form | None = None
    ) -> None:
        self.label = label
        self.function = function
        self.form = offered if form is None else form
        self.positions = tuple(offered.index(name) for name in self.form)
        # Whether it changes its arguments. None until a call has shown that.
        self._writes: bool | None = None
        # The roots that it took when it was first watched for them. A formula minds its own.
        self._roots = FiniteRoots() if hasattr(function, "as_text") else None
        # What is called, which is `function` itself unless a network in it needs help.
        self._fitted = function

    def may_read(self, name: str) -> bool:
        """False if the function is not given this argument, or if its code never names it."""
        return name in self.form and not ignores_argument(self.function, self.form.index(name))

    def __call__(self, *offered: Tensor) -> Any:
        arguments = [offered[position] for position in self.positions]
        before = _write_counts(arguments)
        needs_copies = before is None or self._writes is not False
        if needs_copies:
            arguments = [argument.clone() for argument in arguments]
            before = _write_counts(arguments)
        result = self._result(arguments)
        if before is not None and not self._writes:
            self._writes = before != _write_counts(arguments)
            if self._writes and not needs_copies:
                raise Misread(
                    f"{self.label} changed one of its arguments in place. Write u = u * 2 for "
                    "u *= 2, and so on."
                )
        return result

    def _result(self, arguments: list[Tensor]) -> object:
        try:
            return self._with_finite_roots(arguments)
        except _MISUSES as error:
            if type(error) not in _MISUSES or _raised_on_purpose(error):
                raise
            refitted = self._refitted(str(error))
            if refitted is None:
                raise InputError(self._explained(error, arguments)) from error
        self._fitted = refitted
        return self._result(arguments)

    def _with_finite_roots(self, arguments: list[Tensor]) -> object:
        if not self._may_differentiate_a_root(arguments):
            return self._fitted(*arguments)
        with FiniteRoots() as roots:
            result = self._fitted(*arguments)
        if self._roots is None:
            self._roots = roots
        return result

    def _may_differentiate_a_root(self, arguments: list[Tensor]) -> bool:
        roots = self._roots
        if roots is not None and not roots.took_one:
            return False
        if roots is None and torch.compiler.is_compiling():
            return False
        may_learn = roots is None or roots.needed_gradients
        return (may_learn and torch.is_grad_enabled()) or any(map(is_differentiated, arguments))

    def _refitted(self, complaint: str) -> UserFunction | None:
        """The function in a form that meets PyTorch's `complaint`, if that is yet to be tried."""
        if self._fitted is not self.function:
            return None
        if "cannot be multiplied" in complaint:
            return networks.point_by_point(self.function) if len(self.form) == 1 else None
        if re.search("type|device", complaint):
            return networks.in_place_of_arguments(self.function)
        return None

    def _explained(self, error: Exception, arguments: list[Tensor]) -> str:
        text = first_line(error, 160)
        fix = next((fix for sign, fix in _FIXES.items() if sign.lower() in text.lower()), "")
        shapes = ", ".join(
            f"{role} {tuple(np.shape(argument))}"
            for role, argument in zip(self.form, arguments, strict=True)
        )
        return (
            f"{self.label} failed with {type(error).__name__}: {text.rstrip('.')}. It was given "
            f"the shapes {shapes}. {fix}".strip()
        )


def for_each_path(value: Tensor, shape: Shape, like: Tensor) -> Tensor:
    """`value.expand(shape)`, tied to `like` so that a traced step knows it as one for all paths."""
    return (value + like.new_zeros(())).expand(shape)


def _broadcasts_to(given: Shape, wanted: Shape) -> bool:
    sizes = zip(reversed(given), reversed(wanted), strict=False)
    return len(given) <= len(wanted) and all(size in (1, full) for size, full in sizes)


def shaped(label: str, value: object, shape: Shape, like: Tensor) -> Tensor:
    """A user function's result, broadcast to `shape`, with the dtype and device of `like`."""
    if isinstance(value, (int, float)):
        return like.new_full((), value).expand(shape)
    if not isinstance(value, Tensor) and isinstance(value, (np.ndarray, np.generic, complex)):
        value = as_real(f"The result of {label}", value)
    if not isinstance(value, Tensor):
        raise InputError(f"{label} returned {type(value).__name__}: return a tensor or a number.")
    if value.device != like.device:
        value = value.to(like.device)
    if value.shape != shape:
        if not _broadcasts_to(value.shape, shape):
            raise InputError(
                f"{label} returned shape {tuple(value.shape)}: return shape {tuple(shape)}, "
                "or one that broadcasts to it."
            )
        value = for_each_path(value, shape, like)
    if value.dtype == like.dtype:
        return value
    require_real(f"The result of {label}", value)
    return value.to(like.dtype)


@torch.no_grad()
def require_coordinate(
    label: str, of_x: Callable[[Tensor], Tensor], x: Tensor, name: str = "x"
) -> None:
    """Refuse x[0] where x has one axis: it is then the first point, not the first coordinate.

    Such a function changes everywhere with the first points, and nowhere with the others. The
    spacing x[1] − x[0] and the offset x − x[0] do not.
    """
    if x.dim() > 1 or len(x) < 2 or x.is_meta:
        return
    first_points = torch.arange(len(x), device=x.device) < min(3, len(x) - 1)
    shift = (x[1] - x[0]) / 4
    unshifted = of_x(x)

    def changes_with(points: Tensor) -> Tensor:
        change = (of_x(x + shift * points) - unshifted).abs()
        return change > 1e3 * torch.finfo(x.dtype).eps * unshifted.abs()

    if changes_with(first_points)[..., -1].any() and not changes_with(~first_points).any():
        raise Misread(
            f"{label} uses {name}[0] or the like, but this domain has one dimension, where "
            f"{name}[0] is the first {'grid point' if name == 'x' else 'mode'}. Write {name} "
            "itself, or give a ts.Box of several axes."
        )
