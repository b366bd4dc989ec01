"""What fills the lanes of the processor's vectors in a fused run: paths, or one path's field."""

from .._core import memory
from .._fused.compiler import Lanes
from .._fused.fields.replay import FieldSizes
from . import footprint
from .settings import Settings

# Lanes across paths pay from so many paths on, while their states are small enough for the cache.
_ENOUGH_PATHS = 4
_MOST_NUMBERS = {1: 1024, 2: 256, 3: 512}
# A field with fewer numbers leaves too many lanes idle.
_FEWEST_NUMBERS = 16
# Compiling for lanes across paths takes time in proportion to the step's widest tensor.
_MOST_WIDTH = 2**21
# Past this width for each path in it, a tile is no faster than PyTorch's operators.
_MOST_WIDTH_EACH = 2**12
# The same for the entries of a transform's matrix.
_MOST_ENTRIES_EACH = 2**16
_TILE_PATHS = 8


def _has_one_matrix(run: Settings) -> bool:
    """Whether the run's transform is a single dense matrix, as on a mesh."""
    return len(run.modes) == 1 and not run.problem.domain.is_fast


def prefers_fields(run: Settings, paths: int) -> bool:
    """Whether so many paths are solved faster one at a time, with their own lines in the lanes."""
    numbers = run.size // run.problem.fields
    if numbers < _FEWEST_NUMBERS:
        return False
    # All the paths in a tile share one reading of a line's matrix.
    is_large = numbers > _MOST_NUMBERS[len(run.modes)] and not _has_one_matrix(run)
    return is_large or paths < _ENOUGH_PATHS


def choices(run: Settings, paths: int) -> list[Lanes]:
    """The layouts to try, with the best first. Lanes across paths can take more kinds of step."""
    fields = FieldSizes(run.modes, run.noise_modes)
    is_field = prefers_fields(run, paths)
    most_width = _MOST_WIDTH
    if is_field and run.compile == "auto":
        most_width = _MOST_WIDTH_EACH * min(paths, _TILE_PATHS)
        if _has_one_matrix(run):
            most_width = min(most_width, _MOST_ENTRIES_EACH * paths // run.modes[0])
    fits = memory.fits(footprint.fused_bytes(run), run.place.device)
    if footprint.width(run) > most_width or not fits:
        return [fields]
    return [fields, None] if is_field else [None]
