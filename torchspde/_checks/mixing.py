"""Whether a function's result for one path depends on the other paths, as u.mean() does."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from torch import nn
from torch.overrides import TorchFunctionMode

from .._core.functions import Misread
from .._core.types import Scalar, Vector
from .._operators.diffusion import StratonovichCorrection
from .._operators.drift import Sum
from .._operators.state import State
from .._runs import footprint
from .._runs.jump_sizes import BoundSize, example_events
from .fewer_modes import smallest
from .tolerance import changes_with_other_paths, inconclusive_if_it_fails
from .trial import Trial

# How far each path of a batch lies from the start, in units of the solution's size.
_DISTANCES = (0.1, 0.3, 2.0, -3.0)
_WATCHED_ROW = 1
_NEAR = 0.03
_FAR = 60.0
_READS = {"__bool__", "__float__", "__int__", "__array__", "item", "numpy", "tolist", "allclose"}

# From a time and a batch of states, what a part of the equation adds to them.
Change = Callable[[Scalar, Vector], Vector]


class _NoBranches(TorchFunctionMode):
    """A context in which no tensor may be read. A loop to convergence might never end on NaN."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if getattr(func, "__name__", "") in _READS:
            raise ArithmeticError
        return func(*args, **(kwargs or {}))


def refuse_mixed_paths(trial: Trial) -> None:
    """Refuse a Python function, or a user's scheme, that reads across the paths."""
    if not (trial.has_python_drift or trial.has_python_diffusion or _has_own_scheme(trial)):
        return
    cheap = _with_cheap_batches(trial)
    if cheap is None:
        return
    for name, change in _suspects(cheap):
        if _mixes_paths(cheap, change):
            raise Misread(
                f"{name} mixes paths: its result for one path changes with the others. The paths "
                "lie along the axis before the points, so reduce along x alone, as in "
                "u.mean(-1, keepdim=True), and write u, not u[0], for a single field."
            )


def refuse_mixed_events(trial: Trial) -> None:
    """Refuse a Python function for the size of jumps that reads across the events."""
    jumps = trial.bound.jumps
    if jumps is None or trial.is_huge:
        return
    clocks = trial.run.problem.listed_parts("jumps")
    events = example_events(trial.run.problem.t_final, len(trial.batch()))

    def by_jump(size: BoundSize, t: Scalar, y: Vector) -> Vector:
        return jumps.change(size, t, y, events.picked(slice(-len(y), None)))

    for clock, size in zip(clocks, jumps.sizes, strict=True):
        # The events of one path come one at a time if they read its solution.
        has_several = len(trial.run.paths) > 1 or not clock._reads_solution
        is_python = any(function.facts is None for function in size.functions)
        if has_several and is_python and _mixes_paths(trial, functools.partial(by_jump, size)):
            raise Misread(
                "The size of a jump mixes events: its result for one changes with the others. They "
                "lie along the axis before the points, so reduce along x alone, as in "
                "u.mean(-1, keepdim=True). In one dimension write x0, not x0[0]."
            )


def _has_own_scheme(trial: Trial) -> bool:
    return not type(trial.run.scheme).__module__.startswith("torchspde.")


def _with_cheap_batches(trial: Trial) -> Trial | None:
    """The trial itself, or a small version of a large one. None if neither can be had."""
    if not trial.is_large or trial.run.step_has_rows:
        return trial
    small = smallest(trial)
    if small is not trial:
        return small
    if trial.is_huge:
        return None
    trial.step(trial.t_first, trial.batch())
    return trial


def _suspects(trial: Trial) -> Iterator[tuple[str, Change]]:
    """The name of each part that could mix paths, and what it adds to the state over the run."""
    run = trial.run
    F = trial.equation.F
    B = trial.equation.B
    has_several_paths = len(run.paths) > 1

    def by_drift(term: nn.Module, t: Scalar, y: Vector) -> Vector:
        return run.span * term(State(t, y))

    def by_noise(dW: Vector, t: Scalar, y: Vector) -> Vector:
        return B.kick(State(t, y), dW)

    if has_several_paths and trial.has_python_drift:
        for term in F.terms if isinstance(F, Sum) else [F]:
            if not isinstance(term, StratonovichCorrection):
                yield "The drift", functools.partial(by_drift, term)
    # CDFM and Milstein stack B's columns like paths, even in a run of one.
    stacks_columns = footprint.width(run) > footprint.narrow(run)
    if trial.has_python_diffusion and (has_several_paths or stacks_columns):
        dW = B.noise(trial.normals(1, run.noise_size)[0] * run.span**0.5)
        yield "The diffusion", functools.partial(by_noise, dW)
    if has_several_paths and _has_own_scheme(trial):
        yield f"{run.scheme!r}.step", trial.step


def _mixes_paths(trial: Trial, change: Change) -> bool:
    """Whether one path comes out differently when the others are near it, far from it, or NaN."""
    start = trial.batch()
    if len(start) == 1:
        return False
    distances = trial.place(_DISTANCES).repeat(len(start))[: len(start), None]
    offsets = distances * trial.offset
    states = start + offsets
    scale = trial.magnitude(trial.offset).expand_as(states)[_WATCHED_ROW]

    def as_given(t: Scalar) -> Vector:
        return change(t, states)[_WATCHED_ROW]

    def beside_others(t: Scalar, factor: float) -> Vector:
        moved = start + factor * offsets
        moved[_WATCHED_ROW] = states[_WATCHED_ROW]
        # Where it may, the path also changes its place and the batch its length.
        dropped = 0 if trial.run.step_has_rows else 1
        with _NoBranches() if math.isnan(factor) else contextlib.nullcontext():
            return change(t, moved[dropped:])[_WATCHED_ROW - dropped]

    # Mixing may start late, or past a threshold. NaN shows even one that is multiplied by 0.
    for t, factors in ((trial.t, [_NEAR]), (trial.t_last, [_FAR, math.nan])):
        with inconclusive_if_it_fails():
            known = as_given(t)
            for factor in factors:
                first = functools.partial(as_given, t)
                second = functools.partial(beside_others, t, factor)
                if changes_with_other_paths(first, second, scale, known):
                    return True
    return False
