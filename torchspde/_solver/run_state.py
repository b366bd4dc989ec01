"""Where a `Run` stands between two calls."""

import dataclasses
import functools
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core import complex_pairs
from .._core.errors import InputError
from .._core.tensors import as_real
from .._core.types import Coeffs
from .._noise.past import NoisePast, record_ending_with
from .._results.solution import Solution

PathCoefficients = Annotated[Tensor, "paths [fields] *modes"]


@dataclasses.dataclass(frozen=True, eq=False)
class RunState:
    """The paths at one step.

    Attributes:
        step: its number, from the run's start.
        t: its time, in full precision.
        reached: ends with the paths as the time loop left them, with their stops and their walls.
        coefficients: those that the paths have now. A user may change this tensor in place, so
            nothing else holds it.
        made_by: stands for the integrator whose walls and modes `reached` has, if that is known.
        earlier_noise: what a fractional noise remembered at the start of the last step's window.
        on_grid: the values that the time loop left, if it steps on a grid. Next to a bound they
            have digits that the coefficients lack.
    """

    step: int
    t: float
    reached: Solution
    coefficients: PathCoefficients
    made_by: object = None
    earlier_noise: NoisePast | None = None
    on_grid: Annotated[Tensor, "paths size"] | None = None

    @classmethod
    def at_end_of(
        cls,
        solution: Solution,
        step: int,
        t: float,
        made_by: object,
        earlier_noise: NoisePast | None,
        on_grid: Tensor | None,
    ) -> "RunState":
        coefficients = solution.coefficients.select(1, -1).clone()
        if solution.coefficients.shape[1] > 2:
            # A long history is not kept alive.
            solution = _unshared(solution._picked(times=slice(-1, None)))
        return cls(step, t, solution, coefficients, made_by, earlier_noise, on_grid)

    @functools.cached_property
    def frame(self) -> Solution:
        """The last frame of `reached`, with its gradients whoever asks first."""
        with torch.enable_grad():
            return self.reached._picked(times=slice(-1, None))

    @property
    def edited(self) -> Annotated[Tensor, "paths"]:
        """Whether each path has other coefficients than those that the time loop left."""
        left = self.reached.coefficients[:, -1]
        return ~torch.isclose(self.coefficients, left, 0, 0, equal_nan=True).flatten(1).all(1)

    @property
    def is_edited(self) -> bool:
        return not self.coefficients.is_meta and bool(self.edited.any())

    @property
    def real_coefficients(self) -> Coeffs:
        """The coefficients as the time loop takes them."""
        y = self.coefficients
        if y.is_complex():
            fields = len(self.reached.field_names)
            return complex_pairs.split(y, -1 - len(self.reached._modes), fields).flatten(1)
        return y.flatten(1)

    @property
    def memory(self) -> Annotated[Tensor, "paths noise_size"] | None:
        """That of a coloured noise. Ask only where the noise is not fractional."""
        past = self.reached._noise_past()
        return None if past is None else past.values.flatten(1)

    @property
    def non_finite(self) -> Annotated[Tensor, "paths"]:
        # This is several times faster than `isfinite`.
        return (0 * self.coefficients.detach()).flatten(1).sum(1).isnan()

    def solution(self) -> Solution:
        """A solution with this one time, which later changes to the run do not reach."""
        present = self.coefficients[:, None]
        return _unshared(self.frame, coefficients=present, failed=self.non_finite)

    def with_coefficients(self, given: object) -> "RunState":
        """The state that has a user's coefficients."""
        old = self.coefficients
        new = broadcast_like("coefficients", given, old).clone(
            memory_format=torch.contiguous_format
        )
        is_cut = old.requires_grad and new.grad_fn is None
        if is_cut and torch.allclose(new, old.detach(), 0, 0, equal_nan=True):
            # These are the old ones detached, and what else the state holds must follow.
            return self.detached()
        return dataclasses.replace(self, coefficients=new)

    def with_real_coefficients(self, y: Coeffs) -> "RunState":
        """The state that has these `real_coefficients`."""
        if self.coefficients.is_complex():
            y = complex_pairs.joined(y.unflatten(1, (2 * len(self.reached.field_names), -1)), 1)
        return dataclasses.replace(self, coefficients=y.reshape(self.coefficients.shape))

    def with_memory(self, memory: Annotated[Tensor, "paths noise_size"]) -> "RunState":
        """The state whose coloured noise has this memory."""
        old = self.reached._noise_past()
        assert old is not None
        past = dataclasses.replace(old, values=memory.reshape(old.values.shape))
        record = record_ending_with(past, 1)
        return dataclasses.replace(
            self, reached=dataclasses.replace(self.frame, _noise_record=record)
        )

    def resampled(self, rows: np.ndarray) -> "RunState":
        """The state in which each path is a copy of the one at its entry of `rows`."""
        own = self.frame
        frame = dataclasses.replace(own._picked(rows.tolist()), paths=own.paths, _names=own._names)
        on_grid = None if self.on_grid is None else self.on_grid[rows]
        return RunState(self.step, self.t, frame, self.coefficients[rows], on_grid=on_grid)

    def copied(self) -> "RunState":
        return dataclasses.replace(self, coefficients=self.coefficients.clone())

    def detached(self) -> "RunState":
        """A copy that is part of no autograd graph."""
        lift = self.frame._lift
        past = self.frame._noise_past()
        frame = dataclasses.replace(
            self.frame,
            _noise_record=record_ending_with(past and past.detached(), 1),
            coefficients=self.frame.coefficients.detach(),
            _lift=lift and dataclasses.replace(lift, amplitudes=lift.amplitudes.detach()),
        )
        return dataclasses.replace(
            self,
            reached=frame,
            coefficients=self.coefficients.detach().clone(),
            earlier_noise=self.earlier_noise and self.earlier_noise.detached(),
        )


def with_numbers_of(numbers: Tensor, tensor: Tensor, where: Tensor) -> Tensor:
    """`tensor` with all its gradients, and with `numbers` that differ from it by rounding."""
    return torch.where(where, numbers.detach() + (tensor - tensor.detach()), tensor)


def _unshared(solution: Solution, **changed: Tensor) -> Solution:
    """The solution with some tensors `changed`, and with copies of all that a user can reach."""
    names = ("times", "coefficients", "stop_times", "failed")
    copies = {name: changed.get(name, getattr(solution, name)).clone() for name in names}
    return dataclasses.replace(solution, **copies)


def as_numbers(name: str, given: object) -> Tensor:
    """A user's real or complex numbers as a tensor, with any gradients that they have."""
    if isinstance(given, Tensor) and given.is_complex():
        return given
    try:
        try:
            return as_real(name, given)
        except InputError:
            return torch.as_tensor(np.array(given, dtype=np.complex128))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name}={given!r:.60} is not valid: give an array of numbers.") from None


def broadcast_like(name: str, given: object, like: Tensor) -> Tensor:
    """A user's numbers in the shape and the dtype of `like`, and on its device."""
    numbers = as_numbers(name, given)
    if numbers.is_complex() and not like.is_complex():
        raise InputError(f"{name} is complex, and the problem's fields are real.")
    try:
        return numbers.to(like).expand(like.shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(numbers.shape)}: give {tuple(like.shape)}, with the paths "
            f"first, or {tuple(like.shape[1:])} for all paths."
        ) from None


def checked_rows(indices: object, paths: int) -> np.ndarray:
    """A user's `indices`: for each of so many paths, the position of one."""
    rows = indices.numpy(force=True) if isinstance(indices, Tensor) else np.asarray(indices)
    if rows.dtype.kind not in "iu" or rows.shape != (paths,):
        raise InputError(
            f"indices has {rows.dtype} of shape {rows.shape}: give {paths} whole numbers, one for "
            f"each path, as torch.multinomial(weights, {paths}, replacement=True) does."
        )
    outside = (rows < 0) | (rows >= paths)
    if outside.any():
        raise InputError(f"indices has {rows[outside][0]}: give positions from 0 to {paths - 1}.")
    return rows.astype(np.int64)
