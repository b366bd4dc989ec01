"""A run's error estimate, computed once and kept in its folder."""

import contextlib
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .._core.errors import Interrupted
from .._core.interruptions import pass_on_interruption
from .._storage.files import require_known_format, write_text
from .error_estimate import ErrorEstimate

ERRORS_FORMAT = 1
_FIGURES = ("steps", "modes", "noise_modes", "total", "relative")


class KeptEstimate(NamedTuple):
    """The total error as a share of the solution, and the estimate's report."""

    relative: float
    report: str


def keep_estimate(folder: Path, estimate: Callable[[], ErrorEstimate]) -> KeptEstimate:
    """The folder's estimate, which is made and stored if it has none.

    A failure is told in the report, for the results stand without an estimate.
    """
    path = folder / "errors.json"
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text(encoding="utf-8"))
        require_known_format(path, stored["format"], ERRORS_FORMAT)
        return KeptEstimate(float(stored["relative"]), "\n".join(stored["report"]))
    try:
        found = estimate()
        figures = {name: float(getattr(found, name)) for name in _FIGURES}
        # JSON has no number for these.
        content = {name: x if math.isfinite(x) else str(x) for name, x in figures.items()}
        whole = {"format": ERRORS_FORMAT, **content, "report": found.report().splitlines()}
        write_text(path, json.dumps(whole, indent=1) + "\n")
    except Interrupted:
        raise
    except Exception as error:  # Reruns call a user's functions at sizes that they never met.
        pass_on_interruption(error)
        reason = f"{type(error).__name__}: {str(error)[:200]}"
        return KeptEstimate(
            math.nan, f"The discretisation error could not be estimated ({reason})."
        )
    return KeptEstimate(found.relative, found.report())
