"""The states in which a simulation's paths ended, kept so that a run can go on from them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np
import torch

from .._bases.grids import EXACT
from .._bases.recorded_lift import RecordedLift
from .._core.errors import InputError
from .._jobs.checkpoint import Checkpoint
from .._noise.past import NoisePast
from .._operators.path_values import row_count
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs.origin import Origin, require_sequel
from .._runs.settings import Settings
from .._storage.files import Arrays

_MOST_BYTES = 2**30
_WALL_SUMS = 3


def last_frame(solution: Solution) -> Arrays:
    """Each path's last coefficients, when it stopped, whether it failed, and its noise's past."""
    assert solution.stop_times is not None and solution.failed is not None
    past = solution._noise_past()
    return {
        **({} if past is None else past.arrays()),
        "stop_times": solution.stop_times.numpy(force=True),
        "failed": solution.failed.numpy(force=True),
        "coefficients": solution.coefficients[:, -1].numpy(force=True),
    }


def origin_of(parts: Sequence[Arrays], time: float, paths: range) -> Origin:
    """The start of a run, from the `last_frame` of each group of its paths."""

    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    states, stop_times, failed = (
        torch.from_numpy(arrays[name]) for name in ("coefficients", "stop_times", "failed")
    )
    return Origin(time, states, paths, stop_times, failed, past=NoisePast.among(arrays))


@dataclass(frozen=True)
class FinalStates:
    """The final states of one stage, in files that are named by their first rows."""

    folder: Path
    stage: int
    key: str

    def _file(self, first: int) -> Checkpoint:
        return Checkpoint(self.folder / "checkpoints" / f"ends-{self.stage}-{first}.npz", self.key)

    def keep(self, first: int, states: Arrays) -> None:
        """Store the states from the row `first` on, unless the earlier ones fill the allowance."""
        if first * sum(part[0].nbytes for part in states.values()) < _MOST_BYTES:
            self._file(first).save({}, states)

    def leading(self, first: int, stop: int) -> tuple[int, Arrays | None]:
        """The leading rows of first to stop that are all in one file, or all missing.

        Returns the row at which they end, and their states or None.
        """
        files = (self.folder / "checkpoints").glob(f"ends-{self.stage}-[0-9]*.npz")
        file_starts = [int(path.stem.rpartition("-")[2]) for path in files]
        start = max((row for row in file_starts if row <= first), default=None)
        if start is not None and (stored := self._file(start).load()):
            rows = slice(first - start, stop - start)
            states = {name: array[rows] for name, array in stored.arrays.items()}
            count = len(states["failed"])
            if count:
                return first + count, states
        return min([stop, *(row for row in file_starts if row > first)]), None


class Ends(TypedDict):
    """What statistics.npz says of the final states. "leg" is the number of the last stage."""

    leg: int
    key: str
    time: float
    basis: str
    paths: list[int]
    walls: list[float]


def _wall_sums(problem: SPDE, time: float) -> list[float]:
    """A few numbers that tell the walls' data at `time` from others."""
    domain = problem.domain
    if not domain.has_conditions:
        return []
    modes = (1,) * domain.mode_axes
    record = RecordedLift.of(domain, problem.fields, modes, EXACT([time]), row_count(problem))
    data = EXACT([]) if record is None else record.amplitudes.flatten()
    frequencies = EXACT(range(1, _WALL_SUMS + 1))
    positions = EXACT(range(1, len(data) + 1)) ** 2
    return (torch.outer(frequencies, positions).cos() @ data).tolist()


def describe_ends(states: FinalStates, run: Settings) -> Ends:
    """What a later run must know to go on from the `states` in which `run` ended."""
    problem = run.problem
    return Ends(
        leg=states.stage,
        key=states.key,
        time=problem.t_final,
        basis=repr(problem.domain),
        paths=[run.paths.start, run.paths.stop, run.paths.step],
        walls=_wall_sums(problem, problem.t_final),
    )


def _require_same_setting(folder: Path, ends: Ends, fields: list[str], problem: SPDE) -> None:
    """Raise unless `problem` has the domain, the fields and the wall data that `ends` had."""
    if ends["basis"] != repr(problem.domain) or len(fields) != problem.fields:
        raise InputError(
            f"start has {len(fields)} field(s) on {ends['basis']}, and the problem has "
            f"{problem.fields} on {problem.domain!r}. Give the same boundary, length and fields."
        )
    require_sequel(problem, ends["time"], fields)
    no_data = [0.0] * _WALL_SUMS
    then = ends.get("walls") or no_data
    now = _wall_sums(problem, ends["time"]) or no_data
    if not np.allclose(then, now, rtol=1e-9, atol=1e-12):
        raise InputError(
            f"start={folder} ended with other data at the walls than this problem has at "
            f"t = {ends['time']:g}. Let them change after that time, or start from its paths.npz."
        )


def start_from(folder: Path, problem: SPDE, most: int) -> Origin:
    """The ends of the first `most` paths of the finished simulation in `folder`."""
    try:
        with np.load(folder / "statistics.npz", allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
    except Exception:  # Damage surfaces from zip, zlib, NumPy and JSON alike.
        raise InputError(
            f"start={folder} holds no finished simulation. Give the output_dir of one, or the file "
            "of a saved solution."
        ) from None
    not_kept = InputError(
        f"start={folder} has not kept its paths' final states. Run that simulation again with a "
        "later problem.t_final in its own folder, or start from the paths in its paths.npz."
    )
    ends: Ends | None = header.get("ends")
    if ends is None:
        raise not_kept
    _require_same_setting(folder, ends, header["fields"], problem)
    kept = FinalStates(folder, ends["leg"], ends["key"])
    paths = range(*ends["paths"])[:most]
    parts = []
    first = 0
    while first < len(paths):
        first, states = kept.leading(first, len(paths))
        if states is None:
            raise not_kept
        parts.append(states)
    return origin_of(parts, ends["time"], paths)
