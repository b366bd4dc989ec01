"""A domain, or data on its walls, that a run's modes do not resolve."""

import torch

from .._bases.wall_data import WallData
from .._core.errors import warn
from .tolerance import finite_part
from .trial import Trial

_MOST_WALL_ERROR = 0.03
# Shares of the run at which data that change in time are read.
_MOMENTS = (0.0, 0.13, 0.37, 0.71, 1.0)


def warn_of_unresolved_domain(trial: Trial) -> None:
    """Warn of what the domain says about the modes, such as that its mesh is too coarse."""
    for fault in trial.run.problem.domain.resolution_faults(trial.run.modes):
        warn(fault)


def _misread_share(trial: Trial, is_flux: bool) -> float:
    """How much the walls' values or fluxes change when they are read three times as finely."""
    run = trial.run
    space = trial.space
    where = (space.domain, space.fields, space.modes, space.place, space.paths, is_flux)
    own = WallData.of(*where) if is_flux else space.walls
    finer = WallData.of(*where, fineness=3)
    if own is None or finer is None:
        return 0.0
    moments = _MOMENTS if own.moves else _MOMENTS[:1]
    times = [trial.place(run.t_start + moment * run.span) for moment in moments]
    read = torch.cat([own(t) for t in times], -1).double()
    true = torch.cat([finer(t) for t in times], -1).double()
    size = torch.maximum(read.norm(dim=-1), true.norm(dim=-1))
    return finite_part((read - true).norm(dim=-1) / size).max().item()


def warn_of_narrow_wall_data(trial: Trial) -> None:
    """Warn of a jump or a peak along a wall that falls between the points where it is read."""
    problem = trial.run.problem
    domain = problem.domain
    if domain.mode_axes == 1:
        return
    conditions = [wall.condition for field in range(problem.fields) for wall in domain.walls(field)]
    for is_flux in {condition.is_flux for condition in conditions if "x" in condition.form}:
        share = _misread_share(trial, is_flux)
        if share > _MOST_WALL_ERROR:
            warn(
                f"The walls' data have a jump or a peak so narrow that about {share:.0%} of them "
                "is misread, an error that no estimate sees. Widen or smooth it."
            )
