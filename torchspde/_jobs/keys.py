"""What identifies the result of a run."""

import contextlib
import dataclasses
import hashlib
import json
from typing import NamedTuple

import numpy as np
import torch

from .._errors import NonFiniteError
from .._noise.bridge import NOISE_FORMAT
from .._solver.integrator import Integrator
from .._solver.settings import Settings
from .._storage.fingerprint_1 import fingerprint_1

_PROBE_STEPS = 4


class Key(NamedTuple):
    """`certain` is False when the problem's code could not be hashed whole."""

    text: str
    certain: bool


@torch.no_grad()
def _behaviour(run: Settings) -> str:
    """A few digits of the first steps, which change with the library's own numerics too."""
    brief = dataclasses.replace(run, paths=range(1), compile=False, save_every=run.steps)
    with contextlib.suppress(NonFiniteError):
        integrator, rows = Integrator(brief, advise=False), np.arange(1)
        until = min(_PROBE_STEPS, run.steps)
        *_, (_, y) = integrator.march(rows, 0, integrator.initial(rows), until)
        weighted = (y.double().square() * torch.linspace(1, 2, run.size, device=y.device)).sum()
        return f"{weighted.item():.{7 if run.place.dtype == torch.float64 else 1}e}"
    return "non-finite"


def key_of(run: Settings) -> Key:
    """Everything that changes the result beyond rounding, so not the device or compilation."""
    code = fingerprint_1((run.problem, run.scheme))
    paths = (run.paths.start, run.paths.stop, run.paths.step)
    sizes = (run.modes, run.noise_modes, run.steps, run.save_every, paths, run.seed)
    method = (repr(run.scheme), run.quadrature, str(run.place.dtype), NOISE_FORMAT)
    text = json.dumps([code, _behaviour(run), sizes, method])
    return Key(hashlib.sha256(text.encode()).hexdigest()[:32], code is not None)
