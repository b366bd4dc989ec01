"""Checks of user input, with messages that name the value and the fix."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TypeVar, cast

import numpy as np
import torch

from .errors import InputError
from .types import Auto, Shape

Choice = TypeVar("Choice", bound=str)
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def count(name: str, value: object, least: int = 1, most: int = 2**63) -> int:
    """`value` as a whole number from `least` to `most`. It may be a float such as 1e3."""
    value = as_python_scalar(value)
    whole = None
    if isinstance(value, numbers.Integral | float) and not isinstance(value, bool):
        whole = int(value) if value % 1 == 0 else None
    if whole is None or whole < least:
        raise InputError(f"{name}={value!r} is not valid: give a whole number of at least {least}.")
    if whole > most:
        raise InputError(f"{name}={value!r} is too large: give at most {most}.")
    return whole


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} is not valid: give a finite number.")
    return float(value)


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name}={value!r} is not valid: give a number above 0.")
    return number


def is_list(value: object) -> bool:
    """Whether `value` is a sequence or an array with at least one axis, and not text."""
    if isinstance(value, np.ndarray | torch.Tensor):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def as_python_scalar(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | torch.Tensor) and value.ndim == 0:
        return value.item()
    return value


def shape(name: str, value: object, dimensions: int) -> Shape:
    """One count for all axes, or one for each."""
    sizes = list(cast(Iterable[object], value)) if is_list(value) else [value] * dimensions
    if len(sizes) != dimensions:
        raise InputError(
            f"{name}={value!r} does not fit a domain with {dimensions} dimension(s): "
            "give one count, or one for each axis of a box. A mesh takes one."
        )
    return tuple(count(name, size) for size in sizes)


def path_range(paths: object) -> range:
    """The numbers of the paths, from a count or a range."""
    if not isinstance(paths, range):
        return range(count("paths", paths, most=2**31))
    if not paths or min(paths[0], paths[-1]) < 0 or max(paths[0], paths[-1]) >= 2**31:
        raise InputError(
            f"paths={paths!r} is not valid: give a range within 0 to 2**31 that is not empty."
        )
    return paths


def suggestion(value: object, choices: Iterable[str]) -> str:
    """Sentences that list the choices, after the nearest to `value` if one is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower, n=1, cutoff=0.5)
    hint = f"Did you mean {by_lower[nearest[0]]!r}? " if nearest else ""
    return f"{hint}The choices are: {', '.join(by_lower.values())}."


def choice(name: str, value: object, choices: Iterable[Choice]) -> Choice:
    """`value`, if it is one of the `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    return cast(Choice, value)


def auto(name: str, value: object) -> Auto:
    if not (isinstance(value, bool) or value == "auto"):
        raise InputError(f"{name}={value!r} is not valid: give 'auto', True or False.")
    return cast(Auto, value)


def dtype(value: object) -> torch.dtype:
    if isinstance(value, torch.dtype) and value in DTYPES.values():
        return value
    return DTYPES[choice("dtype", str(value).removeprefix("torch."), DTYPES)]


def device(value: object) -> torch.device:
    """The device that `value` names, with its index, if this machine has it."""
    try:
        parsed = torch.device(cast(str, value))
    except (RuntimeError, TypeError):
        raise InputError(f"device={value!r} is not known: give cpu, cuda or cuda:1.") from None
    if parsed.type == "mps":
        raise InputError(
            f"device={value} cannot be used: Apple's GPUs have no float64, which the noise and "
            "the set-up need even in a float32 run. Use device=cpu."
        )
    if parsed.type == "cuda" and (parsed.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={value} was asked for, but PyTorch {torch.__version__} sees "
            f"{torch.cuda.device_count()} GPU(s). Use device=cpu, or install a CUDA build of "
            "PyTorch on a machine with a GPU."
        )
    try:
        return torch.empty(0, device=parsed).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device={value} is not available here. Use device=cpu.") from None
