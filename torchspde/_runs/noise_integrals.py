"""Where a run draws the further integrals of its noise, and how long that takes."""

from .._noise.address import odd_part
from .._noise.integrals import further_normals
from .settings import Settings

# The fused loop makes a step's own integrals. Those of finer steps are joined in PyTorch.
_OWN_SECONDS, _JOINED_SECONDS = 2e-9, 8e-9


def halvings(run: Settings) -> int:
    """How many levels below its own steps a run's noise is drawn."""
    finest = run.noise_steps or run.steps
    shared = run.scheme.needs_integrals and run.start is None and finest > run.steps
    if not shared or odd_part(finest) != odd_part(run.steps):
        return 0
    return (finest // run.steps).bit_length() - 1


def further_seconds(run: Settings, paths: int) -> float:
    """A rough model, as in `timing`. It is 0 for a scheme that takes increments alone."""
    depth, k = halvings(run), run.noise_size
    normals = further_normals(run.scheme.needs_integrals, k, run.h / 2**depth)
    each = _JOINED_SECONDS * (k + normals) if depth else _OWN_SECONDS * normals
    return paths * (run.steps << depth) * each
