"""Users' functions: which arguments they take, how they are called, and what they may return."""

import dis
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .errors import InputError, warn
from .isolation import refuse_batched

# The names of a function's arguments, such as ("t", "x", "u").
Form = tuple[str, ...]
# Within a step, `isinstance` takes tuples: the compiler of PyTorch 2.9 cannot trace `list | tuple`.
LISTS = (list, tuple)
_MEANINGS = {"t": "t", "time": "t", "x": "x", "u": "u"}
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_MISUSES = (TypeError, RuntimeError, NotImplementedError, ValueError, IndexError, AttributeError)
_TORCH_ONLY = "Write it in torch operations, such as torch.cos for np.cos"
_PARTS = (
    "Axes and fields count from 0. In one dimension x is the coordinate itself, and with one "
    "field u is."
)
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
    "out of bounds": _PARTS,
    "unpack": _PARTS,
    "same dtype": "Make its constants in the run's dtype, as in matrix.to(u).",
}


class Misread(InputError):
    """A function runs, but not as its author can have meant."""


def _spelled(form: Sequence[str]) -> str:
    return f"f({', '.join(form)})"


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # Built-ins such as torch.sin have no signature.
        return inspect.signature(lambda value: value)


def parameter_names(function: Callable[..., Any]) -> list[str]:
    return list(_signature(function).parameters)


def keeps_default(function: Callable[..., Any], axes: int) -> str | None:
    """A constant, like p in f(j, p=2), among the parameters that would get mode numbers."""
    for parameter in list(_signature(function).parameters.values())[1:axes]:
        is_number = parameter.default is not parameter.empty and parameter.default is not None
        if is_number and parameter.name[0] not in "ijklmn":
            return parameter.name
    return None


def _meanings(names: Sequence[str], form: Form) -> list[str | None]:
    """What each parameter's name says that it is."""
    if "y" in form:
        return [{"y": "y", "t": "t", "time": "t"}.get(name) for name in names]
    if "u" not in form or "u" in names:
        return [_MEANINGS.get(name) for name in names]
    # Elsewhere the solution is often called y, or x.
    at_u = names[form.index("u")] if form.index("u") < len(names) else None
    own = {} if at_u != "x" else {"y": "u"} if "y" in names else {"x": "u"}
    return [(_MEANINGS | own).get(name) for name in names]


def _by_name(names: Sequence[str], forms: Sequence[Form]) -> Form | None:
    """t and x go by name, in any order, and the other parameters are the rest in theirs."""
    whole = max(forms, key=len)
    meanings = _meanings(names, whole)
    if "u" in whole and "u" not in names and "y" not in names:
        meanings = [_MEANINGS.get(name) for name in names]
    rest = [role for role in whole if role not in ("t", "x", *meanings)]
    if meanings.count(None) != len(rest):
        return None
    form = tuple(meaning or rest.pop(0) for meaning in meanings)
    return form if form and len(set(form)) == len(form) and set(form) <= set(whole) else None


def form_of(
    owner: str, function: Any, forms: Sequence[Form], fix: str = "", named: bool = True
) -> Form:
    """The arguments that `function` takes, in its own order.

    Parameters with defaults keep them where the forms allow it, and a parameter that is named
    t, x or u gets nothing else. Without `named`, the function could be given nothing else anyway.
    """
    wanted = f"{owner} needs a function {' or '.join(map(_spelled, forms))}"
    if not callable(function):
        raise InputError(f"{wanted}, not {function!r}.")
    signature = _signature(function)
    everything = signature.parameters.values()
    positional = [p for p in everything if p.kind in _POSITIONAL]
    names = [p.name if named else "" for p in positional]
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in everything)
    filled = sum(p.default is p.empty for p in positional)
    roles = {role for form in forms for role in form}
    shortest = min(forms, key=len)
    while filled < len(names) and names[filled] in roles:
        complete = filled == len(shortest) and names[0] not in roles - set(shortest)
        partial = len(names) < max(map(len, forms))
        default = positional[filled].default
        # t=0 or t=None stands in for the time, and t=2 is a constant.
        if complete and partial and isinstance(default, int | float) and default:
            warn(
                f"{owner} leaves {positional[filled]} at its default. If it is the time or the "
                "position, drop the default. If it is a constant, give it another name."
            )
            break
        filled += 1
    if not any(p.kind is p.KEYWORD_ONLY and p.default is p.empty for p in everything):
        for form in forms if open_ended else sorted(forms, key=len):
            pairs = zip(_meanings(names[: len(form)], form), form, strict=False)
            fits = filled <= len(form) and (open_ended or len(form) <= len(names))
            if fits and all(meaning in (None, role) for meaning, role in pairs):
                _warn_if_misnamed(owner, function, names, form)
                return form
        if (by_name := _by_name(names[:filled], forms)) is not None:
            return by_name
        if filled == 1 and shortest in (("u",), ("y",)):
            _warn_if_misnamed(owner, function, names, shortest)
            return shortest
    raise InputError(f"{wanted}, and this one is f{signature}. {fix}".strip())


def _warn_if_misnamed(owner: str, function: Any, names: Sequence[str], form: Form) -> None:
    own = inspect.isfunction(function) and not str(function.__module__).startswith("torch.")
    suspects = {"u": ("t", "time", "x"), "y": ("t", "time")}.get("".join(form), ())
    if own and names and names[0] in suspects:
        whole = "f(t, x, u)" if form == ("u",) else "f(t, y)"
        warn(
            f"{owner} calls f({names[0]}) with the solution. If {names[0]} is the time or the "
            f"position, write {whole}. If it is the solution, name it {form[0]}."
        )


def _raised_on_purpose(error: Exception) -> bool:
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or last.tb_frame.f_globals.get("__name__", "").startswith(("torch", "numpy")):
        return False
    return last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def _versions(arguments: Sequence[Tensor]) -> list[int] | None:
    """Counts of writes, where PyTorch keeps them."""
    if torch.compiler.is_compiling() or any(a.is_inference() for a in arguments):
        return None
    return [a._version for a in arguments]


class Call:
    """A user's function, called with every argument of `offered` and given those of its `form`.

    What PyTorch or NumPy raise inside it becomes a message that names the function and the fix.
    One that writes into its arguments, as in `x -= 0.5`, gets copies of them.
    """

    def __init__(
        self, label: str, function: Callable[..., Any], offered: Form, form: Form | None = None
    ) -> None:
        self.label, self.function, self.form = label, function, offered if form is None else form
        self.positions = tuple(offered.index(name) for name in self.form)
        self._writes: bool | None = None

    def __call__(self, *offered: Tensor) -> Any:
        arguments = [offered[position] for position in self.positions]
        before = _versions(arguments)
        if copied := before is None or self._writes is not False:
            arguments = [argument.clone() for argument in arguments]
            before = _versions(arguments)
        result = self._result(arguments)
        if before is not None and not self._writes:
            self._writes = before != _versions(arguments)
            if self._writes and not copied:
                raise Misread(
                    f"{self.label} changed one of its arguments in place. Write u = u * 2 for "
                    "u *= 2, and so on."
                )
        return result

    def _result(self, arguments: list[Tensor]) -> Any:
        try:
            return self.function(*arguments)
        except _MISUSES as error:
            if type(error) not in _MISUSES or _raised_on_purpose(error):
                raise
            raise InputError(self._explained(error, arguments)) from error

    def _explained(self, error: Exception, arguments: list[Any]) -> str:
        text = (str(error).strip().splitlines() or [""])[0][:160]
        fix = next((fix for sign, fix in _FIXES.items() if sign.lower() in text.lower()), "")
        shapes = (f"{n} {tuple(np.shape(a))}" for n, a in zip(self.form, arguments, strict=True))
        return (
            f"{self.label} failed with {type(error).__name__}: {text.rstrip('.')}. It was given "
            f"the shapes {', '.join(shapes)}. {fix}".strip()
        )


def require_real(label: str, value: Any) -> None:
    if value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value):
        raise InputError(
            f"{label} is complex, and fields are real by default. With ts.equation(complex=True), "
            "formulas and initial values may be complex, and all else comes in parts: a + i*b."
        )


def as_real(label: str, value: Any) -> Tensor:
    """Numbers as a tensor. One that is real already stays as it is, and all else is float64."""
    if not isinstance(value, Tensor) and not _holds_tensors(value):
        value = np.asarray(value)
        require_real(label, value)
        if value.dtype.kind not in "biufO" or (value.dtype.hasobject and None in value):
            raise TypeError
        return torch.from_numpy(value.astype(np.float64, order="C"))
    if not isinstance(value, Tensor):
        # `as_tensor` would cut a list's tensors off from their gradients.
        parts = [as_real(label, item).double() for item in value]
        device = max((part.device for part in parts), key=lambda where: where.type != "cpu")
        if any(part.dim() > 1 and part.shape[-1] == 1 for part in parts):
            parts = list(torch.broadcast_tensors(*parts))
        return torch.stack([part.to(device) for part in parts])
    require_real(label, value)
    refuse_batched(value)
    return value if value.is_floating_point() else value.double()


def _holds_tensors(value: Any) -> bool:
    listed = isinstance(value, LISTS)
    return isinstance(value, Tensor) or (listed and any(map(_holds_tensors, value)))


def for_each_path(value: Tensor, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """`value.expand(shape)`. Tied to `like`, it is known to a traced step as the same for all."""
    return (value + like.new_zeros(())).expand(shape)


def shaped(label: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A user function's result, broadcast to `shape`."""
    if isinstance(value, (int, float)):
        return like.new_full((), value).expand(shape)
    if not isinstance(value, Tensor) and isinstance(value, (np.ndarray, np.generic, complex)):
        value = as_real(f"The result of {label}", value)
    if not isinstance(value, Tensor):
        raise InputError(f"{label} returned {type(value).__name__}: return a tensor or a number.")
    if value.device != like.device:
        value = value.to(like.device)
    if value.shape != shape:
        pairs = zip(reversed(value.shape), reversed(shape), strict=False)
        if value.dim() > len(shape) or any(got not in (1, wanted) for got, wanted in pairs):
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
    first = torch.arange(len(x), device=x.device) < min(3, len(x) - 1)
    shift = (x[1] - x[0]) / 4

    def moved(points: Tensor) -> Tensor:
        change = (of_x(x + shift * points) - plain).abs()
        return change > 1e3 * torch.finfo(x.dtype).eps * plain.abs()

    plain = of_x(x)
    if moved(first)[..., -1].any() and not moved(~first).any():
        raise Misread(
            f"{label} uses {name}[0] or the like, but this domain has one dimension, where "
            f"{name}[0] is the first {'grid point' if name == 'x' else 'mode'}. Write {name} "
            "itself, or give a ts.Box of several axes."
        )
