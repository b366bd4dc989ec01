"""What identifies the result of a run."""

import contextlib
import dataclasses
import functools
import hashlib
import json
from typing import Any

import numpy as np
import torch

from .._core.errors import NonFiniteError
from .._core.types import Coeffs
from .._noise.address import NOISE_FORMAT
from .._noise.integrals import INTEGRALS_FORMAT
from .._runs.settings import Settings
from .._solver.integrator import Integrator
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.fingerprint_1 import Fingerprint1, fingerprint_1
from .._storage.identity import FirstSteps

_PROBE_STEPS = 4
# The share of the state's size by which engines and devices may differ, and a floor for that.
ROUNDING = {torch.float64: (1e-9, 1e-13), torch.float32: (1e-3, 1e-6)}


def short_hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]


@torch.no_grad()
def first_states(run: Settings, paths: int = 1) -> Coeffs | None:
    """The first few steps of the seed's first paths, or None if they are not finite."""
    numbers = range(paths) if run.start is None else run.paths[:paths]
    brief = dataclasses.replace(run, paths=numbers, compile=False, save_every=run.steps)
    with contextlib.suppress(NonFiniteError):
        integrator, rows = Integrator(brief, advise=False), np.arange(len(numbers))
        until = min(_PROBE_STEPS, run.steps)
        *_, (_, y) = integrator.march(rows, 0, integrator.initial(rows), until)
        return y[np.arange(paths) % len(y)]
    return None


@dataclasses.dataclass(frozen=True)
class Key:
    """`code_1` is format 1's fingerprint. Both are taken before the run can change any state."""

    text: str
    run: Settings
    code: Fingerprint
    code_1: Fingerprint1 | None

    def with_paths(self, paths: range) -> "Key":
        """The key of the same run on other paths."""
        run = dataclasses.replace(self.run, paths=paths)
        return dataclasses.replace(self, text=_text(run, self.code), run=run)

    @functools.cached_property
    def state(self) -> Coeffs | None:
        y = first_states(self.run)
        return None if y is None else y.cpu().double()

    @property
    def first_steps(self) -> FirstSteps:
        if self.state is None or not self.state.norm().isfinite():
            return FirstSteps([], 0.0)
        y, (share, floor) = self.state.flatten(), ROUNDING[self.run.place.dtype]
        weights = torch.arange(1, len(y) + 1, dtype=torch.float64).cos()
        size = y.norm().item()
        return FirstSteps([size, (y @ weights / weights.norm()).item()], share * size + floor)


def sizes_and_method(run: Settings) -> tuple[Any, Any]:
    paths = (run.paths.start, run.paths.stop, run.paths.step)
    sizes = (run.modes, run.noise_modes, run.steps, run.save_every, paths, run.seed)
    return sizes, (repr(run.scheme), run.quadrature, str(run.place.dtype), NOISE_FORMAT)


def _start_digest(run: Settings) -> str | None:
    """Of the run's own paths alone, so that the run that it starts from may grow too."""
    if (start := run.start) is None:
        return None
    digest, rows = hashlib.sha256(), np.unique(start.rows_for(run.paths))
    for part in (start.coefficients, start.stop_times, start.failed):
        digest.update(part[rows].numpy(force=True).tobytes())
    return f"t = {start.time!r} #{digest.hexdigest()[:16]}"


def time_options(run: Settings) -> dict[str, Any]:
    """Those in use. A run with none keeps the key that it had before there were any."""
    options = {
        "saved steps (save_at, burn_in)": run.save_steps,
        "start": _start_digest(run),
        "stop": run.stop is not None and "a condition",
        "further integrals": bool(run.scheme.needs_integrals)
        and f"format {INTEGRALS_FORMAT}, drawn at {max(run.noise_steps or 0, run.steps)} steps",
        "on_failure": run.on_failure != "raise" and run.on_failure,
    }
    return {name: value for name, value in options.items() if value}


def _text(run: Settings, code: Fingerprint) -> str:
    return short_hash([code.digest, *sizes_and_method(run), *time_options(run).items()])


def key_of(run: Settings) -> Key:
    """Everything that changes the result beyond rounding, so not the device or compilation."""
    parts: dict[str, Any] = {"problem": run.problem, type(run.scheme).__name__: run.scheme}
    code = fingerprint(parts if run.stop is None else parts | {"stop": run.stop})
    return Key(_text(run, code), run, code, fingerprint_1((run.problem, run.scheme)))
