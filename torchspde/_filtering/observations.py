"""A user's observations and their errors, checked against what the sensors read."""

import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._solver.run_state import as_numbers
from .sensors import Readings

Record = Annotated[Tensor, "times *sensors"]


def in_full_precision(numbers: Tensor) -> Tensor:
    return numbers.to(torch.complex128 if numbers.is_complex() else torch.float64)


def _long_axes(shape: torch.Size) -> list[int]:
    return [size for size in shape if size != 1]


def _checked_values(given: object, times: int, readings: Readings) -> Record:
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    values = in_full_precision(as_numbers("observations", given)).to(readings.device)
    own = readings.shape[1:]
    is_flat = values.dim() == 2 and values.shape[1] == own.numel()
    if values.shape[:1] != (times,) or not (
        is_flat or _long_axes(values.shape[1:]) == _long_axes(own)
    ):
        raise InputError(
            f"observations has shape {tuple(values.shape)}, and {times} times of what the sensors "
            f"read have the shape {(times, *own)}. Without points they read the whole grid, and "
            "without observe every field. A formula such as integral(u^2) takes any point."
        )
    if values.is_complex() and not readings.is_complex():
        raise InputError("observations is complex, and what the sensors read is real.")
    if readings.is_complex() and not values.is_complex():
        raise InputError(
            "observations is real, and what the sensors read is complex. Give complex numbers, or "
            "say what was measured, as in observe='re(u)' or observe='abs(u)^2'."
        )
    if values.isinf().any():
        raise InputError("observations has an infinite value. Mark a missing one with NaN.")
    return values


def _checked_errors(given: object, values: Record) -> Record:
    errors = as_numbers("error", given)
    shape = tuple(errors.shape)
    if values.dim() == 2 and shape == (len(values),) != values.shape[1:]:
        errors = errors[:, None]
    try:
        errors = errors.to(values.device).expand(values.shape)
    except RuntimeError:
        raise InputError(
            f"error has shape {shape}: give one number, or an array that broadcasts to the "
            f"observations' {tuple(values.shape)}."
        ) from None
    used = errors[~values.isnan()]
    if errors.is_complex() or not (used.isfinite() & (used > 0)).all():
        raise InputError(f"error={given!r:.60} is not valid: give standard deviations above 0.")
    return errors.double()


class Observations(NamedTuple):
    """The measured `values`, NaN where missing, and the standard deviations of their errors."""

    values: Record
    errors: Record

    @classmethod
    def of(cls, values: object, errors: object, times: int, readings: Readings) -> "Observations":
        """A user's, for so many `times` of sensors that read like `readings`."""
        checked = _checked_values(values, times, readings)
        return cls(checked, _checked_errors(errors, checked))

    def in_real_numbers(self, frame: int, readings: Readings) -> tuple[Tensor, Tensor, Tensor]:
        """The readings, the values and the errors of the sensors that have a value at a time.

        A complex sensor counts as two, which share its error's variance.
        """
        values = self.values[frame].flatten()
        is_known = ~values.isnan()
        predicted = readings.reshape(len(readings), -1)[:, is_known]
        values = values[is_known]
        errors = self.errors[frame].flatten()[is_known]
        if not values.is_complex():
            return predicted, values, errors
        parts = [torch.cat([each.real, each.imag], -1) for each in (predicted, values)]
        return parts[0], parts[1], errors.repeat(2) / math.sqrt(2)
