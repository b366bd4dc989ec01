"""Checks of user input, with messages that name the value and the fix."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from .errors import InputError
from .types import Auto, Shape

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def count(name: str, value: Any, least: int = 1, most: int = 2**63) -> int:
    value = _plain(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name}={value!r} is not valid: give a whole number of at least {least}.")
    if value > most:
        raise InputError(f"{name}={value!r} is too large: give at most {most}.")
    return int(value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} is not valid: give a finite number.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name}={value!r} is not valid: give a number above 0.")
    return float(value)


def is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray | torch.Tensor):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def _plain(value: Any) -> Any:
    """A NumPy or PyTorch scalar as Python's."""
    is_array = isinstance(value, np.ndarray | np.generic | torch.Tensor)
    return value.item() if is_array and value.ndim == 0 else value


def shape(name: str, value: Any, dimensions: int) -> Shape:
    """One count for all axes, or one for each."""
    sizes = list(value) if is_list(value) else [value] * dimensions
    if len(sizes) != dimensions:
        raise InputError(
            f"{name}={value!r} does not fit a domain with {dimensions} dimension(s): "
            "give one count, or one for each axis of a box. A mesh takes one."
        )
    return tuple(count(name, size) for size in sizes)


def path_range(paths: Any) -> range:
    if not isinstance(paths, range):
        return range(count("paths", paths, most=2**31))
    if not paths or min(paths[0], paths[-1]) < 0 or max(paths[0], paths[-1]) >= 2**31:
        raise InputError(
            f"paths={paths!r} is not valid: give a range within 0 to 2**31 that is not empty."
        )
    return paths


def suggestion(value: Any, choices: Iterable[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), by_lower, n=1, cutoff=0.5)
    hint = f"Did you mean {by_lower[nearest[0]]!r}? " if nearest else ""
    return f"{hint}The choices are: {', '.join(by_lower.values())}."


def choice(name: str, value: Any, choices: Iterable[str]) -> Any:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    return value


def auto(name: str, value: Any) -> Auto:
    if not (isinstance(value, bool) or value == "auto"):
        raise InputError(f"{name}={value!r} is not valid: give 'auto', True or False.")
    return value


def dtype(value: Any) -> torch.dtype:
    if value in DTYPES.values():
        return value
    return DTYPES[choice("dtype", str(value).removeprefix("torch."), DTYPES)]


def device(value: Any) -> torch.device:
    try:
        parsed = torch.device(value)
    except (RuntimeError, TypeError):
        raise InputError(f"device={value!r} is not known: give cpu, cuda or cuda:1.") from None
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
