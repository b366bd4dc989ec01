"""Error against cost for several schemes and resolutions, on the same Brownian paths."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import torch

from .._accuracy.norms import Norm
from .._core.isolation import isolated
from .._core.types import Auto, GridSize, Quadrature
from .._ensembles.path_functional import FunctionalLike
from .._jobs.job import Job
from .._jobs.reporting import OnProgress, reporting
from .._operators.spde import SPDE
from .._schemes.base import Stepper
from .design import Design, Levels, steps_for
from .reference import Reference
from .results import Study


@isolated
def convergence_study(
    problem: SPDE,
    schemes: Stepper | Sequence[Stepper | None] | None = None,
    *,
    modes: Levels,
    noise_modes: Levels | None = None,
    steps: int | Sequence[int] | None = None,
    dt: float | Sequence[float] | None = None,
    reference: Reference | Literal["auto", "exact", "fine"] = "auto",
    norm: Norm = "H",
    functional: FunctionalLike | None = None,
    paths: int | range | None = None,
    seed: int = 0,
    quadrature: Quadrature = "galerkin",
    grid: GridSize | None = None,
    dtype: torch.dtype | str | None = None,
    device: torch.device | str | None = None,
    compile: Auto = "auto",
    output_dir: str | Path | None = None,
    cache_dir: str | Path | None = None,
    distributed: bool = False,
    progress: OnProgress | None = None,
) -> Study:
    """The root-mean-square error at the final time for each scheme and level, and the orders.

    Args:
        problem: the equation. Where it has values for each path, path i takes row i of them at
            every level, and the errors are over all of those paths.
        schemes: one scheme, or a list of those to compare. None is the default of `ts.solve`.
        modes, noise_modes, steps: a list is refined, and a number is held fixed. K and M that
            are left out follow N as `ts.theory.resolution` says for the scheme's nominal order,
            or as K = N and M = N² when the problem has no regularity.
        dt: the size of a step, or a list of them, in place of `steps`.
        reference: "auto" is the exact solution if there is one, and else a fine solution.
        norm: "H" is the L² norm; "grid" sums over each level's collocation points.
        functional: adds the weak errors of its mean. It is a function from a `Solution` to a
            (paths,) tensor, or a formula that is integrated over the domain, such as "u^2".
        paths: a count, or a range of path numbers. The default is the number of rows of the
            per-path values, or else 100.
        seed, quadrature, dtype, device, compile: as in `ts.solve`.
        grid: as in `ts.solve`, where `modes` is held fixed.
        output_dir: gets the results and checkpoints. The same call resumes from there, and one
            with more paths, levels or schemes computes only what is new.
        cache_dir: where studies share their references.
        distributed: shard the paths over the ranks of `torch.distributed`. All must call.
        progress: called with the share of work done and the name of the current run. The
            default is a bar, at a terminal or in a notebook.
    """
    if dt is not None:
        # What is no SPDE gets its message from the design.
        steps = steps_for(steps, dt, problem.t_final) if isinstance(problem, SPDE) else None
    design = Design(
        problem,
        schemes,
        (modes, noise_modes, steps),
        reference,
        norm,
        functional,
        paths=paths,
        seed=seed,
        quadrature=quadrature,
        grid=grid,
        dtype=dtype,
        device=device,
        compile=compile,
    )
    with Job(output_dir, cache_dir, distributed).holding(design.identity) as job:
        with reporting("study", progress) as update:
            study = design.execute(job, update)
        if job.folder is not None and job.ranks.is_writer:
            study.save(job.folder)
    return study
