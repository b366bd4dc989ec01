"""Where a simulation starts, and the ends that its folder has had before."""

import contextlib
import math
from pathlib import Path

import yaml

from ..._core.errors import InputError, SPDEError
from ..._ensembles.final_states import start_from
from ..._loading.load import load
from ..._operators.spde import SPDE
from ..._results.solution import Solution
from ..._runs.origin import Origin
from ..._runs.settings import Settings
from .. import console
from . import objects
from .schema import Config


def origin(text: str, problem: SPDE, paths: int) -> tuple[Origin, range]:
    """What `task.start` holds, and the numbers of the paths to go on with."""
    path = Path(text).expanduser()
    if path.is_dir():
        found = start_from(path, problem, max(paths, 2))
    else:
        solution = load(path)
        if not isinstance(solution, Solution):
            raise InputError(
                f"task.start={text} is no solution. Give one, or a simulation's folder."
            )
        found = Origin.of(solution, problem)
    if 1 < len(found.paths) < paths:
        raise InputError(
            f"paths={paths} is more than the {len(found.paths)} in task.start={text}. Set "
            f"paths={len(found.paths)}, or start from one path, which all then branch off."
        )
    return found, found.paths[:paths] if paths <= len(found.paths) else range(paths)


def earlier_ends(config: Config, run: Settings, folder: Path) -> list[float]:
    """The final times that the simulation in `folder` has had before this run's.

    There are none unless this run has the same step, and ends no earlier. Whether it is
    otherwise the same experiment is for the folder to judge.
    """
    damage = (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError, SPDEError)
    with contextlib.suppress(*damage):
        then = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
        problem = {key: value for key, value in config.problem.items() if key != "t_final"}
        if "t_final" in then["problem"]:
            problem["t_final"] = then["problem"]["t_final"]
        now = run.problem.t_final
        end = now if problem == config.problem else objects.make_problem(problem).t_final
        h = (end - run.t_start) / then["steps"]
        if end <= now and math.isclose(h, run.h, rel_tol=1e-12):
            ends = list(then["task"].get("earlier_ends") or [])
            return [*ends, end] if end < now else ends
        if end < now and then["task"]["name"] == "simulate":
            console.say(f"To take {folder} to a later end, keep its step: give dt={h:.12g}.")
    return []
