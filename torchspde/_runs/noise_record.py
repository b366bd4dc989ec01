"""What a run's noise with memory was: its increments, and its past at the saved times."""

from collections.abc import Iterator

import numpy as np

from .._core.types import History, Vector
from .._noise.past import NoiseRecord
from .._noise.stream import Stream
from .coloured_steps import colour_filter, first_memory, past_in
from .fractional_noise import FractionalNoise
from .settings import Settings


def noise_record(
    run: Settings, history: History, has_increments: bool = False, steps: list[int] | None = None
) -> NoiseRecord | None:
    """That of the solution with these states of the time loop, if they are of all its paths.

    They are at the run's saved steps, unless other `steps` are given.
    """
    paths, times, size = history.shape
    if run.problem._memory is None or paths != len(run.paths) or size != run.state_size:
        return None
    rows = np.arange(paths)
    frames = np.arange(times)
    if run.memory_size:
        # A run's last step may be saved for its own sake, and then be dropped.
        last_two = {int(frame): past_in(run, history[:, frame]) for frame in frames[-2:]}
        return NoiseRecord(last_two.get, rows, frames)
    if has_increments:
        return None
    noise = FractionalNoise.of(run)
    saved = steps or run.saved_steps()
    return NoiseRecord(lambda frame: noise.past_after(saved[frame]), rows, frames)


def increments_with_memory(run: Settings) -> Iterator[Vector]:
    """Those that the run's scheme is given for all of its paths, step by step."""
    rows = np.arange(len(run.paths))
    if not run.memory_size:
        yield from FractionalNoise.of(run).increments(rows)
        return
    stream = Stream(run.address, run.path_numbers(rows), run.place.device, run.compile)
    step = colour_filter(run)
    z = first_memory(run, rows).double()
    for start in range(0, run.steps, stream.block_steps):
        for dW in stream.take(start, min(start + stream.block_steps, run.steps)):
            yield step.increments(z, dW)
            z = step.advanced(z, dW)
