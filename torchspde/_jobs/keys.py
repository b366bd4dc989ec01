"""Keys, which identify the result of a run in checkpoints and caches."""

import dataclasses
import functools
import hashlib
import json
from typing import NamedTuple

import numpy as np
import torch

from .._core.errors import NonFiniteError
from .._core.types import Coeffs
from .._noise.address import NOISE_FORMAT
from .._noise.events import EVENT_FORMAT
from .._noise.integrals import INTEGRALS_FORMAT
from .._noise.memory import MEMORY_FORMAT
from .._runs.settings import Settings
from .._solver.integrator import Integrator
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.fingerprint_1 import Fingerprint1, fingerprint_1
from .._storage.identity import FirstSteps

_TRIAL_STEPS = 4


class Rounding(NamedTuple):
    """The share of a state's size by which engines and devices may differ, and a floor for that."""

    share: float
    floor: float


ROUNDING = {torch.float64: Rounding(1e-9, 1e-13), torch.float32: Rounding(1e-3, 1e-6)}


def short_hash(content: object) -> str:
    """32 hexadecimal digits for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]


@torch.no_grad()
def first_states(run: Settings, paths: int = 1) -> Coeffs | None:
    """The seed's first paths after a few steps, or None if they are not finite."""
    few = run.with_paths(range(paths)) if run.start is None else run.subset(slice(paths))
    rows = np.arange(len(few.paths))
    try:
        brief = dataclasses.replace(few, compile=False, save_every=run.steps)
        integrator = Integrator(brief, advise=False)
        until = min(_TRIAL_STEPS, run.steps)
        *_, (_, y) = integrator.march(rows, 0, integrator.initial(rows), until)
    except NonFiniteError:
        return None
    return y[np.arange(paths) % len(y)]


@dataclasses.dataclass(frozen=True)
class Key:
    """What identifies the result of a run.

    Attributes:
        text: the hash of all that bears on the result.
        run: the run itself.
        code: the fingerprint of the equation and the scheme, from before the run could change any
            state of theirs.
        code_1: the same as format 1 took it, if it could.
    """

    text: str
    run: Settings
    code: Fingerprint
    code_1: Fingerprint1 | None

    def of_first(self, count: int) -> "Key":
        """The key of the same run on its first `count` paths."""
        run = self.run.subset(slice(count))
        if self.run.has_rows:
            return key_of(run)
        return dataclasses.replace(self, text=_text(run, self.code), run=run)

    @functools.cached_property
    def state(self) -> Coeffs | None:
        """The first path after a few steps, or None if it is not finite."""
        y = first_states(self.run)
        return None if y is None else y.cpu().double()

    @property
    def first_steps(self) -> FirstSteps:
        """The norm of `state` and a generic projection of it, which a folder stores."""
        if self.state is None or not self.state.norm().isfinite():
            return FirstSteps([], 0.0)
        y = self.state.flatten()
        weights = torch.arange(1, len(y) + 1, dtype=torch.float64).cos()
        norm = y.norm().item()
        projection = (y @ weights / weights.norm()).item()
        rounding = ROUNDING[self.run.place.dtype]
        return FirstSteps([norm, projection], rounding.share * norm + rounding.floor)


def sizes_and_method(run: Settings) -> list[tuple[object, ...]]:
    """The settings that every key hashes, in their stored order."""
    paths = run.numbers or (run.paths.start, run.paths.stop, run.paths.step)
    sizes = (run.modes, run.noise_modes, run.steps, run.save_every, paths, run.seed)
    method = (repr(run.scheme), run.quadrature, str(run.place.dtype), NOISE_FORMAT)
    return [sizes, method]


def _start_digest(run: Settings) -> str:
    """A digest of the start of the run's own paths alone, so that the earlier run may grow too."""
    start = run.start
    assert start is not None
    rows = np.unique(start.rows_for(run.paths))
    digest = hashlib.sha256()
    for part in (start.coefficients, start.stop_times, start.failed):
        digest.update(part[rows].numpy(force=True).tobytes())
    if start.past is not None:
        digest.update(start.past.values[rows].numpy(force=True).tobytes())
    return f"t = {start.time!r} #{digest.hexdigest()[:16]}"


def grid_option(run: Settings) -> dict[str, object]:
    """The run's `grid` under its name, if it was given."""
    return {} if run.grid is None else {"grid": run.grid_points}


def time_options(run: Settings) -> dict[str, object]:
    """The options in use. A run with none keeps the key that it had before there were any."""
    options = grid_option(run)
    if run.save_steps:
        options["saved steps (save_at, burn_in)"] = run.save_steps
    if run.start is not None:
        options["start"] = _start_digest(run)
    if run.stop is not None:
        options["stop"] = "a condition"
    if run.scheme.needs_integrals:
        noise_steps = max(run.noise_steps or 0, run.steps)
        options["further integrals"] = f"format {INTEGRALS_FORMAT}, drawn at {noise_steps} steps"
    if run.problem._memory is not None:
        options["memory of the noise"] = f"format {MEMORY_FORMAT}"
    if run.problem.listed_parts("jumps"):
        options["events of the jumps"] = f"format {EVENT_FORMAT}"
    if run.on_failure != "raise":
        options["on_failure"] = run.on_failure
    return options


def _text(run: Settings, code: Fingerprint) -> str:
    content = [code.digest, *sizes_and_method(run), *time_options(run).items()]
    if run.numbers is not None:
        # Three listed paths must not pass for the start, the stop and the step of a range.
        content.append("listed paths")
    return short_hash(content)


def key_of(run: Settings) -> Key:
    """The key of all that changes the result beyond rounding: not the device, nor compilation."""
    parts: dict[str, object] = {"problem": run.problem, type(run.scheme).__name__: run.scheme}
    if run.stop is not None:
        parts["stop"] = run.stop
    if run.initial is not None:
        parts["initial"] = run.initial
    code = fingerprint(parts)
    return Key(_text(run, code), run, code, fingerprint_1((run.problem, run.scheme)))
