"""The streamed statistics of many paths, from Python."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._core import validate
from .._core.errors import InputError
from .._core.isolation import isolated
from .._core.module import shallow_copy
from .._core.types import Auto, GridSize, Quadrature, Size
from .._jobs.job import Job
from .._jobs.reporting import OnProgress, reporting
from .._noise.brownian import check_seed
from .._operators.description import field_names
from .._operators.initial import as_initial
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs import footprint
from .._runs.scheme_choice import scheme_or_default
from .._runs.settings import Settings
from .._schemes.base import Stepper
from .frames import burn_in_steps, with_frames
from .functionals import Functional, integral_of
from .path_count import default_paths
from .statistics import Statistics
from .streamed_moments import MomentRequest
from .streaming import Simulation


def _starting_at(problem: SPDE, initial: object) -> SPDE:
    """A copy of the problem with another initial value. A folder's key then hashes that."""
    changed = shallow_copy(problem)
    changed.initial = as_initial(initial)
    return changed


def _check_functionals(given: object, run: Settings) -> dict[str, Functional]:
    """The functionals by name, with each formula made into one."""
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and (isinstance(functional, str) or callable(functional))
        for name, functional in given.items()
    ):
        raise InputError(
            f"functionals={given!r:.60} is not valid: give formulas or functions of a Solution by "
            "name, as in {'energy': 'u^2/2'}."
        )
    made = dict(given)
    for name, functional in given.items():
        if isinstance(functional, str):
            made[name] = integral_of(f"functionals[{name!r}]", functional, run)
    return made


@isolated
def simulate(
    problem: SPDE,
    scheme: Stepper | None = None,
    *,
    modes: Size,
    noise_modes: Size | None = None,
    steps: int | None = None,
    dt: float | None = None,
    paths: int | range | None = None,
    functionals: Mapping[str, str | Functional] | None = None,
    spectrum: MomentRequest = None,
    structure_factor: MomentRequest = None,
    spatial_correlation: MomentRequest = None,
    time_correlation: MomentRequest = None,
    keep_paths: int = 4,
    seed: int | None = None,
    initial: object = None,
    quadrature: Quadrature = "galerkin",
    grid: GridSize | None = None,
    save_every: int | None = None,
    save_at: Sequence[float] | np.ndarray | Tensor | None = None,
    burn_in: float = 0.0,
    start: Solution | None = None,
    stop: str | Callable[..., Tensor] | None = None,
    on_failure: Literal["raise", "mask"] = "raise",
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    output_dir: str | Path | None = None,
    distributed: bool = False,
    progress: OnProgress | None = None,
) -> Statistics:
    """The mean and variance of more paths than memory holds, with 95% intervals.

    The paths are those of `ts.solve`. They are solved a group at a time, without gradients.

    Args:
        problem: the equation. Where it has values for each path, path i takes row i of them,
            and the statistics are over all of those paths.
        scheme: how to take a step. The default suits the equation, as in `ts.solve`.
        modes, noise_modes, steps, dt: the sizes, as in `ts.solve`.
        paths: a count, or a range of path numbers. The default is those of `start`, or else the
            number of rows of the per-path values, or else 100.
        functionals: what else to average, by name. Each is a formula that is integrated over the
            domain, such as "u^2/2", or a function from a `Solution` to a (paths, times) tensor.
        spectrum, structure_factor, spatial_correlation, time_correlation: also take what the
            method of that name gives for a `Solution`, over all paths and at every saved time.
            Give True, or the `field`, or the method's keywords in a dict. The result's method of
            the same name returns it.
        keep_paths: how many of the first paths to keep whole, in the result's `solution`.
        seed: names the noise. The default is 0, or that of `start`.
        initial: replaces the problem's initial value.
        save_every: keep every so-manyth step, besides the first time and the end.
        save_at: keep these times and no others.
        burn_in: the first time to keep. What comes before is solved and dropped.
        start: a solution to go on from, at its last time and with fresh noise.
        stop: a condition that ends a path, as a formula or a function of (t, x, u).
        on_failure: "mask" leaves out the paths that turn non-finite, and counts them.
        quadrature, grid, dtype, device, compile: as in `ts.solve`.
        output_dir: gets the results and checkpoints. The same call resumes from there, and one
            with more paths computes only the new ones.
        distributed: shard the paths over the ranks of `torch.distributed`. All must call.
        progress: called with the share of work done and the name of the run. The default is a
            bar, at a terminal or in a notebook.
    """
    scheme = scheme_or_default(scheme, problem)
    if initial is not None:
        if start is not None:
            raise InputError("Give either start or initial, not both.")
        problem = _starting_at(problem, initial)
    run = Settings.check(
        problem,
        scheme,
        modes=modes,
        noise_modes=noise_modes,
        steps=steps,
        dt=dt,
        paths=paths,
        default_paths=default_paths(problem),
        # A fresh seed would differ from rank to rank, and from the folder's.
        seed=None if seed is None else check_seed(seed),
        start=start,
        quadrature=quadrature,
        grid=grid,
        save_every=save_every,
        save_at=save_at,
        stop=stop,
        on_failure=on_failure,
        dtype=dtype,
        device=device,
        compile=compile,
    )
    run = with_frames(run, burn_in_steps(run, burn_in), run.save_every)
    footprint.require_memory(run, 1)
    made = _check_functionals({} if functionals is None else functionals, run)
    keep = validate.count("keep_paths", keep_paths, 0)
    asked = {
        "spectrum": spectrum,
        "structure_factor": structure_factor,
        "spatial_correlation": spatial_correlation,
        "time_correlation": time_correlation,
    }
    simulation = Simulation([run], made, keep, field_names(problem), second_moments=asked)
    with Job(output_dir, None, distributed).holding(simulation.identity) as job:
        with reporting("simulating", progress) as update:
            found = simulation.execute(job, update)

        def finish() -> Statistics:
            assert found is not None
            if job.folder is not None:
                simulation.save(job, found)
            return found

        return job.ranks.on_writer(finish)
