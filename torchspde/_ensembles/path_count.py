"""The number of paths in an ensemble, where the caller gives none."""

from .._operators.path_values import row_count
from .._operators.spde import SPDE

_USUAL_PATHS = 100


def default_paths(problem: SPDE) -> int:
    """One path for each row of per-path values, or else 100."""
    rows = row_count(problem)
    return rows if rows > 1 else _USUAL_PATHS
