"""What an ensemble does about values that are given for each path."""

import dataclasses

from .._operators.path_values import row_count
from .._operators.spde import SPDE
from .._runs.settings import Settings

_USUAL_PATHS = 100


def default_paths(problem: SPDE) -> int:
    """The number of paths where none is given: one for each row of per-path values, or else 100."""
    rows = row_count(problem)
    return rows if rows > 1 else _USUAL_PATHS


def with_first_row(run: Settings) -> Settings:
    """The ordinary run in which every path has the per-path values of the first."""
    if not run.has_rows:
        return run
    return dataclasses.replace(run.subset(slice(1)), paths=run.paths, numbers=run.numbers)
