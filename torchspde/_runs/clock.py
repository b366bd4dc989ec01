"""Where a run starts, how many steps it takes, and which of them it keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .._bases.box import Box
from .._bases.space import Space
from .._bases.wall_data import Record
from .._core import validate
from .._core.errors import InputError
from .._core.functions import as_real
from .._core.module import Placement
from .._noise.address import MOST_STEPS
from .._operators.description import field_names
from .._operators.spde import SPDE
from .._results.solution import Solution

# In steps. It admits times that were written with a few digits, or rounded to float32.
_SLACK = 1e-3


def require_sequel(problem: SPDE, time: float, fields: Sequence[str]) -> None:
    """`problem` must end after `time`, and keep the order of the `fields` that it shares."""
    names = field_names(problem)
    if any(old != new and old in names for old, new in zip(fields, names, strict=False)):
        raise InputError(
            f"start has the fields {', '.join(fields)}, and the problem has {', '.join(names)}. "
            "List them in the same order."
        )
    if problem.t_final - time <= 1e-12 * time:
        raise InputError(
            f"start ends at t = {time:g}, and the problem at t_final={problem.t_final:g}. "
            "t_final is the time to go on to, so make it later."
        )


@dataclass(frozen=True, eq=False)
class Origin:
    """The last frame of a solution. One path alone starts all of a run's."""

    time: float
    coefficients: Annotated[Tensor, "paths [fields] *modes"]
    paths: range
    stop_times: Annotated[Tensor, "paths"]
    failed: Annotated[Tensor, "paths"]

    @classmethod
    def of(cls, solution: Any, problem: SPDE) -> "Origin":
        if not isinstance(solution, Solution):
            raise InputError(
                f"start={solution!r:.60} is not valid: give a Solution. A simulation's `solution` "
                "has just the paths that it kept. For values at time 0, use initial=."
            )
        solution = solution._split()._picked(times=slice(-1, None))
        if bool(solution._is_split) != problem.is_complex:
            kinds = ["real", "complex"][:: 1 if problem.is_complex else -1]
            raise InputError(
                f"start has {kinds[0]} fields, and the problem has {kinds[1]} ones. To go from "
                "one to the other, pass its values as initial=."
            )
        last, box = solution.coefficients[:, -1], problem.basis_box
        fields = last.shape[1] if last.dim() > solution._box.dimensions + 1 else 1
        if solution._box != box or fields != problem.fields:
            raise InputError(
                f"start has {fields} field(s) on {solution._box}, and the problem has "
                f"{problem.fields} on {box}. To move to other walls or coefficients in x, "
                "pass its values as initial=."
            )
        # A time in float32 stands for the shortest decimal that rounds to it.
        time = float(str(solution.times[-1:].numpy(force=True)[0]))
        require_sequel(problem, time, solution.field_names)
        ends = last.new_full(last.shape[:1], torch.inf)
        if solution.stop_times is not None:
            ends = torch.where(solution.stop_times <= solution.times[-1], solution.stop_times, ends)
        if solution._lift is not None or box.has_conditions:
            last = last + _change_of_lift(solution, box, ends)
        failed = ~last.flatten(1).isfinite().all(1)
        return cls(time, last, solution.paths or range(len(last)), ends, failed)

    def rows_for(self, paths: range) -> Annotated[np.ndarray, "paths"]:
        if len(self.paths) == 1:
            return np.zeros(len(paths), np.int64)
        if any(number not in self.paths for number in (*paths[:2], paths[-1])):
            raise InputError(
                f"start holds the paths {self.paths}, and not all of {paths}. Leave paths out, or "
                "start from a solution of one path."
            )
        return (
            np.arange(paths.start, paths.stop, paths.step) - self.paths.start
        ) // self.paths.step


def step_count(steps: Any, dt: Any, span: float) -> int:
    """`span` is the time from the start to the end."""
    if (steps is None) == (dt is None):
        raise InputError("Give either steps or dt, such as steps=1000 or dt=0.001.")
    if dt is not None:
        exact = span / validate.positive("dt", dt)
        if exact > MOST_STEPS:
            raise InputError(f"dt={dt} makes {exact:.3g} steps: give at most {MOST_STEPS}.")
        steps = max(round(exact), 1)
        if abs(exact - steps) > max(_SLACK, 1e-7 * steps):
            raise InputError(
                f"dt={dt} does not divide the time to go, {span:g}. The nearest that does is "
                f"dt={span / steps:.10g}, which is steps={steps}."
            )
    return validate.count("steps", steps, most=MOST_STEPS)


def _change_of_lift(last: Solution, box: Box, stop_times: Tensor) -> Tensor:
    """The walls' data may change where a run goes on, and the coefficients are relative to them."""
    y, fields, modes = last.coefficients[:, -1], len(last.field_names), last._modes
    space = Space(last._box, fields, modes, "galerkin", Placement(y.dtype, y.device))
    old, new = (
        y.new_zeros(1, space.size)
        if record is None
        else space.project(record.values(last._box, space.axis_points)[:, 0])
        for record in (last._record, Record.of(box, fields, modes, last.times, len(y), stop_times))
    )
    return (old - new).unflatten(-1, y.shape[1:])


def refinement(noise_steps: Any, steps: int) -> int:
    finest = validate.count("noise_steps", noise_steps, most=MOST_STEPS)
    if finest % steps or (finest // steps).bit_count() != 1:
        raise InputError(
            f"noise_steps={finest} is not steps={steps} times a power of two. Give {steps}, "
            f"{2 * steps}, {4 * steps} and so on."
        )
    return finest


def steps_at(name: str, times: Any, start: float, end: float, steps: int) -> tuple[int, ...]:
    """The step at each of the rising `times`."""
    try:
        given = np.atleast_1d(as_real(name, times).double().numpy(force=True))
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.ndim != 1 or not len(given) or not np.isfinite(given).all():
        raise InputError(f"{name}={times!r:.60} is not valid: give a list of times.")
    h = (end - start) / steps
    exact = (given - start) / h
    nearest, slack = exact.round(), np.maximum(_SLACK, np.minimum(2e-7 * given / h, 0.1))
    if (outside := (exact < -slack) | (exact > steps + slack)).any():
        raise InputError(
            f"{name} has t = {given[outside][0]:g}, outside the run's time from {start:g} to "
            f"{end:g}. Leave it out, or change t_final."
        )
    if (between := np.abs(exact - nearest) > slack).any():
        raise InputError(
            f"{name} has t = {given[between][0]:g}, which lies between two steps of dt = {h:.6g}. "
            f"Use {start + nearest[between][0] * h:.10g}, or a dt that divides every time."
        )
    if (np.diff(nearest) <= 0).any():
        raise InputError(f"{name}={times!r:.60} is not valid: list each time once, rising.")
    return tuple(map(int, nearest))


def times_between(first: float, last: float, shares: np.ndarray) -> np.ndarray:
    """A time within rounding of a short decimal is that decimal, so that t == 0.3 finds it."""
    times = (1 - shares) * first + shares * last
    short = times.round(min(11 - math.floor(math.log10(last)), 22))
    inner = (shares > 0) & (shares < 1)
    return np.where(inner & (np.abs(short - times) < 1e-15 * times), short, times)
