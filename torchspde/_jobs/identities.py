"""What a folder's run.json says of the experiment in it."""

from collections.abc import Mapping
from typing import Any

from .._solver.settings import Settings
from .keys import Key


def of_study(run: Settings, norm: str, keys: Mapping[str, Key]) -> dict[str, Any]:
    """`run` is any of the study's runs, and `keys` has all of them by their labels."""
    return {
        "task": "convergence",
        "paths": str(run.paths),
        "seed": run.seed,
        "dtype": str(run.place.dtype),
        "quadrature": run.quadrature,
        "norm": norm,
        "schemes or resolutions": list(keys),
        "equation's functions or parameters": [key.text for key in keys.values()],
    }
