"""Where a run draws the higher integrals of its noise, and how long that takes."""

from .._noise.address import odd_part
from .._noise.integrals import extra_normals
from .settings import Settings

# For each normal number. The fused loop makes a step's own integrals, and those of finer steps
# are joined in PyTorch.
_OWN_SECONDS = 2e-9
_JOINED_SECONDS = 8e-9


def halvings(run: Settings) -> int:
    """How often a run's step is halved to reach the one at which its noise is drawn."""
    finest = run.noise_steps or run.steps
    is_shared = run.scheme.needs_integrals and run.start is None and finest > run.steps
    if not is_shared or odd_part(finest) != odd_part(run.steps):
        return 0
    return (finest // run.steps).bit_length() - 1


def integral_seconds(run: Settings, paths: int) -> float:
    """A rough model of the time to draw them. It is 0 for a scheme that takes increments alone."""
    pieces = 2 ** halvings(run)
    normals = extra_normals(run.scheme.needs_integrals, run.noise_size, run.h / pieces)
    if pieces == 1:
        return paths * run.steps * _OWN_SECONDS * normals
    return paths * run.steps * pieces * _JOINED_SECONDS * (run.noise_size + normals)
