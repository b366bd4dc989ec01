"""The solver's entry point."""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError, NonFiniteError, warn
from .._core.isolation import isolated, warn_of_autocast_in_backward
from .._core.phrases import only_if
from .._core.progress import Update, progress
from .._core.tensors import as_real
from .._core.torch_internals import may_be_in_func_transform
from .._core.types import Auto, GridSize, History, Number, Quadrature, Size, UserFunction
from .._operators.initial import Initial, Rows
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs import stopping
from .._runs.noise_record import noise_record
from .._runs.options import check_seed
from .._runs.settings import Settings
from .._runs.stopwatch import Stopwatch
from .._schemes.base import Stepper, check_scheme
from . import kept
from .failures import Failures
from .integrator import Integrator
from .results import ResultForm
from .setup import Call, Setup

# So many given increments are looked at for counts, of which so many may be kicks made by hand.
_COUNTED = 2**14
_MOST_KICKS = 8


@isolated
def solve(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    modes: Size,
    noise_modes: Size | None = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | range | None = None,
    seed: int | Literal["fresh"] | None = None,
    increments: Annotated[Tensor, "paths steps [fields] *noise_modes"] | None = None,
    initial: Initial | Number | UserFunction | None = None,
    quadrature: Quadrature = "galerkin",
    grid: GridSize | None = None,
    save_every: int | None = None,
    save_at: Sequence[float] | np.ndarray | Tensor | None = None,
    start: Solution | None = None,
    stop: Callable[..., Tensor] | str | None = None,
    on_failure: Literal["raise", "mask"] = "raise",
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    recompute: Auto = "auto",
    noise_steps: int | None = None,
) -> Solution:
    """Solve an equation on some paths of its noise.

    Args:
        problem: the equation.
        scheme: how to take a step. The default suits the equation, and `solution.scheme` names it.
        modes: N, the number of modes of the solution. On a box it counts per axis.
        noise_modes: K. The default is all of a finite noise, and else `modes`. With no
            scheme named, conserved white noise gets the further modes that its derivative needs.
        steps: M, the number of equal steps to `problem.t_final`.
        dt: the size of a step, in place of `steps`. It must divide the time to go.
        paths: a count, or a range of path numbers. The default is 1, or those of `start`.
        seed: names the Brownian motions and a random initial value. The default is 0, or that of
            `start`. "fresh" draws one from PyTorch's generator, and another on each rank.
        increments: standard Brownian increments to use in place of the seed's. For a noise with a
            `hurst`, they are those of the fractional motions.
        initial: replaces the problem's initial value.
        quadrature: "galerkin" projects on a finer grid, and "collocation" is faster but aliases.
        grid: the Galerkin quadrature's points, as one number or one for each axis. Every term
            is then evaluated there. None in a list leaves that axis its default.
        save_every: keep every so-manyth step, besides the start and the end.
        save_at: keep these times and no others. Each must fall on a step.
        start: a solution to go on from, at its last time and with fresh noise.
        stop: a function of (t, x, u) that is True for each path that should end, or a formula
            such as "abs(u) > 1" or "abs(dx(u)) > 9". Such a path keeps its value from then on,
            and `stop_times` has the time.
        on_failure: "mask" keeps the other paths when some turn non-finite. Those hold NaN from
            then on, and are marked in `failed`.
        dtype: float64 or float32. The default is the problem's, which is float64 until `.to()`.
        device: where to run. The default is the problem's.
        compile: "auto" compiles all but very short runs on a CPU, and on a GPU once the time
            saved is likely to repay it. Small steps on a GPU are replayed as CUDA graphs.
            False keeps to plain PyTorch operations.
        recompute: for gradients, store √M states and run the steps between them again.
            "auto" does so from 256 steps, and the fused engine always. Second derivatives of an
            eager run need False.
        noise_steps: for a scheme that draws higher integrals of the noise. Runs share those if
            they all give the most steps among them here, which is `steps` times a power of two.
    """
    if not (isinstance(problem, SPDE) and isinstance(scheme, Stepper | None)):
        check_scheme(scheme, problem)
    options: dict[str, Any] = {
        "paths": paths,
        "start": start,
        "modes": modes,
        "noise_modes": noise_modes,
        "steps": steps,
        "dt": dt,
        "quadrature": quadrature,
        "grid": grid,
        "save_every": save_every,
        "save_at": save_at,
        "stop": stop,
        "on_failure": on_failure,
        "dtype": dtype,
        "device": device,
        "compile": compile,
        "recompute": recompute,
        "noise_steps": noise_steps,
    }
    increments = given_increments(increments, problem, options)
    paths = options.pop("paths")
    call = Call(check_seed(seed, start), paths, initial, options.pop("start"), options)
    with kept.setup_for(problem, scheme, options) as setup:
        return _solved(setup, call, increments)


def _solved(setup: Setup, call: Call, increments: Tensor | None) -> Solution:
    run = setup.settings(call)
    kept.make_room(setup.size)
    if increments is not None:
        check_increments(increments, run)
        increments = increments.flatten(2)
    integrator = setup.integrator(run, increments)
    stopwatch = Stopwatch(run.place.device)
    history = _all_paths(integrator)
    warn_of_autocast_in_backward(history)
    solution = setup.solution(integrator, history, stopwatch.seconds)
    if integrator.run.saves > run.saves:
        # A watched run has saved its end too, which the user has not asked for.
        solution = solution._picked(times=slice(run.saves))
    return solution._joined()


def _all_paths(integrator: Integrator) -> History:
    """The saved states of the whole run. Of equal paths, only the first is solved."""
    paths = len(integrator.run.paths)
    if not integrator.has_equal_paths:
        return _with_finite_gradients(integrator, collect(integrator, np.arange(paths)))
    history = _with_finite_gradients(integrator, collect(integrator, np.arange(1)))
    return history.repeat(paths, 1, 1)


def as_solution(run: Settings, history: History, seconds: float, compiled: bool) -> Solution:
    """A run's saved states as a `Solution`, with complex fields left as their two parts."""
    record = noise_record(run, history)
    return ResultForm(run).filled(history, run.seed, seconds, compiled, noise_record=record)


def given_increments(given: object, problem: SPDE, options: dict[str, object]) -> Tensor | None:
    """A user's `increments` as a tensor, whose shape fills in the `options` that are left open."""
    has_other_noise = given is not None or options.get("start") is not None
    if has_other_noise and options.get("noise_steps") is not None:
        raise InputError("noise_steps is for the seed's noise from time 0: leave it out here.")
    if given is None:
        return None
    increments = as_real("increments", given)
    if options.get("paths") is None and increments.dim() > 0:
        options["paths"] = len(increments)
    if options.get("noise_modes") is None and increments.dim() > 2:
        options["noise_modes"] = tuple(increments.shape[-problem.domain.mode_axes :])
    return increments


def check_increments(increments: Tensor, run: Settings) -> None:
    """Refuse increments that do not fit the run, and warn of those that are not Brownian."""
    noises = run.problem.noise_fields
    noise_axis = (noises,) if noises > 1 else ()
    wanted = (len(run.paths), run.steps, *noise_axis, *run.noise_modes)
    if increments.shape != wanted:
        raise InputError(
            f"increments has shape {tuple(increments.shape)}: give (paths, steps, "
            f"{only_if(noise_axis, 'noises, ')}noise_modes) = {wanted}."
        )
    if _are_counts(increments):
        warn(
            "increments holds counts, but a scheme takes them for Brownian increments, and all "
            "but Euler's is then wrong. For Poisson noise, give the equation jumps, as in "
            "jumps={'rate': 3, 'size': 'u/2'}."
        )


def _are_counts(increments: Tensor) -> bool:
    """Whether the first of them are whole numbers from 0 on, and more than a few kicks."""
    if increments.is_meta or may_be_in_func_transform():
        return False
    first = increments.detach()[: _COUNTED // increments[0].numel() + 1].flatten(1)[:, :_COUNTED]
    is_whole = first.min() == 0 and torch.equal(first, first.round())
    # The rows of a unit matrix, and the like, all have the same total.
    totals = first.sum(1)
    are_random = totals.max() > 1 and (len(totals) == 1 or totals.min() < totals.max())
    return bool(is_whole and are_random and first.count_nonzero() > _MOST_KICKS)


def collect(
    integrator: Integrator, rows: Rows, held: Annotated[Tensor, "paths"] | None = None
) -> History:
    """The saved states of these rows, solved batch by batch. Paths that are `held` never move."""
    with progress("solving") as update:
        update(0.0)
        histories = list(_histories(integrator, rows, update, held))
    return histories[0] if len(histories) == 1 else torch.cat(histories)


def _histories(
    integrator: Integrator, rows: Rows, update: Update, held: Tensor | None
) -> Iterator[History]:
    """The saved states of each batch."""
    run = integrator.run
    failures = Failures(run, integrator.has_equal_paths)
    done = 0
    for batch in integrator.batches(rows):
        start = integrator.initial(batch, held)
        saved = [] if run.frame_of(0) is None else [start[:, None]]
        try:
            # After a failure, the other batches run only far enough to count those that share it.
            for steps, states in integrator.stretches(batch, 0, start, failures.step):
                update((done + len(batch) * steps[-1] / run.steps) / len(rows))
                # Each step of a stretch is a saved one, but perhaps for its last.
                if run.frame_of(steps[-1]) is not None:
                    saved.append(states)
                elif len(steps) > 1:
                    saved.append(states[:, :-1])
        except NonFiniteError as error:
            failures.add(error)
        done += len(batch)
        if not failures.paths:
            yield torch.cat(saved, dim=1)
    failures.raise_any()


def _with_finite_gradients(integrator: Integrator, history: History) -> History:
    """`history`, solved again with its failed paths held still if gradients are wanted.

    A step that fails would give 0·∞ to every parameter that the paths share.
    """
    if not history.requires_grad or integrator.run.on_failure != "mask" or history.is_meta:
        return history
    failed = stopping.split(history).failed[:, -1, 0] > 0
    if not failed.any():
        return history
    survivors = collect(integrator, np.arange(len(history)), held=failed)
    return torch.where(failed[:, None, None], history.detach(), survivors)
