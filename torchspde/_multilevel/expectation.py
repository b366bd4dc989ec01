"""An expectation to a tolerance, from Python."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, cast

import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.types import Auto, GridSize, Quadrature, Size
from .._jobs.job import Job
from .._jobs.reporting import OnProgress, reporting
from .._noise.brownian import check_seed
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs.scheme_choice import scheme_or_default
from .._schemes.base import Stepper
from .estimator import Estimator
from .family import Family
from .result import Expectation

FinalFunctional = str | Callable[[Solution], Annotated[Tensor, "paths"]]


@isolated
def expectation(
    problem: SPDE,
    scheme: Stepper | FinalFunctional | None = None,
    functional: FinalFunctional | None = None,
    tolerance: float = 1e-3,
    seed: int = 0,
    *,
    max_seconds: float = 600.0,
    saves: int = 1,
    modes: Size | None = None,
    noise_modes: Size | None = None,
    steps: int | None = None,
    quadrature: Quadrature = "galerkin",
    grid: GridSize | None = None,
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    output_dir: str | Path | None = None,
    distributed: bool = False,
    progress: OnProgress | None = None,
) -> Expectation:
    """The mean of a functional of the solution, by multilevel Monte Carlo in N, K and M.

    It chooses the sizes and the numbers of paths. If it cannot reach the tolerance, it warns with
    the reason and returns a rough value whose `reached` is False.

    Args:
        problem: the equation. Where it has values for each path, the mean is over those rows too,
            with equal weights.
        scheme: how to take a step. The default suits the equation, as in `ts.solve`. Without
            one, the functional may stand here, with all that follows given by name.
        functional: a function from a `Solution` to a (paths,) tensor, which works at any number
            of modes, or a formula that is integrated over the domain at the end, such as "u^2".
        tolerance: the root-mean-square error to reach, in the functional's own units.
        seed: names the noise.
        max_seconds: the most work to take on, in seconds on two cores by a rough model. No clock
            is read, so results repeat.
        saves: the functional sees this many evenly spaced times after the start.
        modes, noise_modes, steps: hold a size fixed. Its error is then no part of the bias.
        quadrature, dtype, device, compile: as in `ts.solve`.
        grid: as in `ts.solve`, where `modes` is held fixed.
        output_dir: gets the result, checkpoints and TensorBoard events. The same call resumes
            from there, and one with another tolerance reuses the samples.
        distributed: shard the paths over the ranks of `torch.distributed`. All must call.
        progress: called with the share of work done and the current stage. The default is a bar,
            at a terminal or in a notebook.

    Raises:
        NonFiniteError: if paths blow up however small the step.
    """
    is_functional = isinstance(scheme, str) or (callable(scheme) and not isinstance(scheme, type))
    if is_functional and isinstance(functional, int | float):
        raise InputError(f"Without a scheme, give the tolerance by name: tolerance={functional}.")
    if is_functional and functional is None:
        functional = cast(FinalFunctional, scheme)
        scheme = None
    if functional is None:
        raise InputError("Give a functional to take the mean of, such as functional='u^2'.")
    family = Family(
        problem,
        scheme_or_default(scheme, problem),
        functional,
        modes,
        noise_modes,
        steps,
        saves,
        # A fresh seed would differ from rank to rank, and from the folder's.
        seed=check_seed(seed),
        quadrature=quadrature,
        grid=grid,
        dtype=dtype,
        device=device,
        compile=compile,
    )
    estimator = Estimator(family, tolerance, max_seconds)
    with (
        Job(output_dir, None, distributed).holding(estimator.identity) as job,
        reporting("expectation", progress) as update,
    ):
        return estimator.execute(job, update)
