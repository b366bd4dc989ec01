"""The states in which a simulation's paths ended, kept so that a run can go on from them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._bases.axis import EXACT
from .._bases.wall_data import Record
from .._core.errors import InputError
from .._operators.spde import SPDE
from .._results.solution import Solution
from .._runs.clock import Origin, require_sequel
from .._storage.files import Arrays, load_arrays, save_arrays

_MOST_BYTES = 2**30


def last_frame(solution: Solution) -> Arrays:
    assert solution.stop_times is not None and solution.failed is not None
    parts = {"stop_times": solution.stop_times, "failed": solution.failed}
    parts["coefficients"] = solution.coefficients[:, -1]
    return {name: part.numpy(force=True) for name, part in parts.items()}


def origin_of(parts: Sequence[Arrays], time: float, paths: range) -> Origin:
    whole = {n: torch.from_numpy(np.concatenate([part[n] for part in parts])) for n in parts[0]}
    return Origin(time, whole["coefficients"], paths, whole["stop_times"], whole["failed"])


@dataclass(frozen=True)
class FinalStates:
    """Those of one leg of a run, in files that are named by their first rows."""

    folder: Path
    leg: int
    key: str

    def _path(self, first: int) -> Path:
        return self.folder / "checkpoints" / f"ends-{self.leg}-{first}.npz"

    def keep(self, first: int, states: Arrays) -> None:
        if first * states["coefficients"][0].nbytes < _MOST_BYTES:
            save_arrays(self._path(first), {"key": self.key}, states)

    def leading(self, first: int, stop: int) -> tuple[int, Arrays | None]:
        """The row up to which those from `first` are all in one file, or all missing, and them."""
        files = self._path(0).parent.glob(f"ends-{self.leg}-[0-9]*.npz")
        firsts = [int(path.stem.rpartition("-")[2]) for path in files]
        begin = max((row for row in firsts if row <= first), default=None)
        if begin is not None and (content := load_arrays(self._path(begin), self.key)):
            states = {name: a[first - begin : stop - begin] for name, a in content[1].items()}
            if count := len(states["failed"]):
                return first + count, states
        return min([stop, *(row for row in firsts if row > first)]), None


def wall_data(problem: SPDE, time: float) -> list[float]:
    """A few numbers that tell the walls' data at `time` from others."""
    if not (box := problem.basis_box).has_conditions:
        return []
    record = Record.of(box, problem.fields, (1,) * box.dimensions, EXACT([time]), 1)
    data = EXACT([]) if record is None else record.amplitudes.flatten()
    return (
        torch.outer(EXACT([1, 2, 3]), EXACT(range(1, len(data) + 1)) ** 2).cos() @ data
    ).tolist()


def start_from(folder: Path, problem: SPDE, most: int) -> Origin:
    """The ends of the first `most` paths of the finished simulation in `folder`."""
    try:
        with np.load(folder / "statistics.npz", allow_pickle=False) as archive:
            header: dict[str, Any] = json.loads(str(archive["header"]))
    except Exception:  # Damage surfaces from zip, zlib, NumPy and JSON alike.
        raise InputError(
            f"start={folder} holds no finished simulation. Give the output_dir of one, or the file "
            "of a saved solution."
        ) from None
    lost = InputError(
        f"start={folder} has not kept its paths' final states. Run that simulation again with a "
        "later problem.t_final in its own folder, or start from the paths in its paths.npz."
    )
    if (ends := header.get("ends")) is None:
        raise lost
    if (ends["basis"], len(header["fields"])) != (repr(problem.basis_box), problem.fields):
        raise InputError(
            f"start has {len(header['fields'])} field(s) on {ends['basis']}, and the problem has "
            f"{problem.fields} on {problem.basis_box!r}. Give the same boundary, length and fields."
        )
    require_sequel(problem, ends["time"], header["fields"])
    then, now = (
        data or [0.0] * 3 for data in (ends.get("walls"), wall_data(problem, ends["time"]))
    )
    if not np.allclose(then, now, rtol=1e-9, atol=1e-12):
        raise InputError(
            f"start={folder} ended with other data at the walls than this problem has at "
            f"t = {ends['time']:g}. Let them change after that time, or start from its paths.npz."
        )
    kept, paths = FinalStates(folder, ends["leg"], ends["key"]), range(*ends["paths"])[:most]
    parts, first = [], 0
    while first < len(paths):
        first, states = kept.leading(first, len(paths))
        if states is None:
            raise lost
        parts.append(states)
    return origin_of(parts, ends["time"], paths)
