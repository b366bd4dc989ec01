"""The solver's entry point."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from .. import _validate
from .._errors import InputError, NonFiniteError
from .._functions import as_real
from .._operators.initial import Rows, as_initial
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .._types import Auto, History, Quadrature, Size
from .footprint import require_memory
from .integrator import Failures, Integrator, Stopwatch
from .settings import Settings
from .solution import Solution


def solve(
    problem: SPDE,
    scheme: Stepper,
    *,
    modes: Size,
    noise_modes: Size | None = None,
    steps: int,
    paths: int | range | None = None,
    seed: int | None = None,
    increments: Annotated[Tensor, "paths steps [fields] *noise_modes"] | None = None,
    initial: Any = None,
    quadrature: Quadrature = "galerkin",
    save_every: int | None = None,
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    recompute: Auto = "auto",
) -> Solution:
    """Solve `problem` with N = `modes`, K = `noise_modes` and M = `steps`.

    Args:
        noise_modes: defaults to all of a finite noise, and else to `modes`.
        paths: a count (1 by default), or a range of path numbers.
        seed: names the Brownian motions and a random initial value. The default is 0.
        increments: standard Brownian increments to use in place of the seed's.
        initial: replaces the problem's initial value.
        save_every: keep every so-manyth step, besides the start and the end.
        dtype, device: default to the problem's, which are float64 and the CPU until `.to()`.
        compile: "auto" compiles all but very short runs on a CPU, and on a GPU once the time
            saved is likely to repay it. False keeps to plain PyTorch operations.
        recompute: for gradients, store √M states and run the steps between them again.
            "auto" does so from 256 steps, and the fused engine always. Second derivatives of an
            eager run need False.
    """
    if increments is not None:
        increments = as_real("increments", increments)
        paths = len(increments) if paths is None and increments.dim() else paths
        if noise_modes is None and increments.dim() > 2 and isinstance(problem, SPDE):
            noise_modes = tuple(increments.shape[-problem.basis_box.dimensions :])
    run = Settings.check(
        problem,
        scheme,
        modes,
        noise_modes,
        steps,
        1 if paths is None else paths,
        0 if seed is None else seed,
        quadrature,
        save_every,
        dtype,
        device,
        compile,
    )
    require_memory(run, len(run.paths))
    integrator = Integrator(
        run,
        None if increments is None else _flat_increments(increments, run),
        None if initial is None else as_initial(initial),
        _validate.auto("recompute", recompute),
        whole=True,
    )
    watch = Stopwatch(run.place.device)
    history = collect(integrator, np.arange(len(run.paths)))
    solution = as_solution(run, history, watch.seconds, integrator.compiled)
    return dataclasses.replace(solution, code=integrator.engine.code)


def as_solution(run: Settings, history: History, seconds: float, compiled: bool) -> Solution:
    times = run.place([step / run.steps * run.problem.t_final for step in run.saved_steps()])
    coefficients = history.unflatten(-1, run.coefficient_shape)
    return Solution(times, coefficients, run.evaluations, seconds, compiled, run.problem.basis_box)


def _flat_increments(increments: Tensor, run: Settings) -> Tensor:
    fields = run.coefficient_shape[: -len(run.modes)]
    wanted = (len(run.paths), run.steps, *fields, *run.noise_modes)
    if increments.shape != wanted:
        raise InputError(
            f"increments has shape {tuple(increments.shape)}: give (paths, steps, noise_modes) "
            f"= {wanted}."
        )
    return increments.flatten(2)


def _histories(integrator: Integrator, rows: Rows) -> Iterator[History]:
    run, failures = integrator.run, Failures(integrator.run)
    for batch in integrator.batches(rows):
        start = integrator.initial(batch)
        saved = [start[:, None]]
        try:
            # After a failure, the other batches run only far enough to count those that share it.
            for stops, states in integrator.stretches(batch, 0, start, failures.step):
                is_saved = stops[-1] % run.save_every == 0 or stops[-1] == run.steps
                if is_saved or len(stops) > 1:
                    saved.append(states if is_saved else states[:, :-1])
        except NonFiniteError as error:
            failures.add(error)
        if not failures.paths:
            yield torch.cat(saved, dim=1)
    failures.raise_any()


def collect(integrator: Integrator, rows: Rows) -> History:
    histories = list(_histories(integrator, rows))
    return histories[0] if len(histories) == 1 else torch.cat(histories)
