"""The statistics with which The Well's loader normalises fields, and their steps in time."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .._extras import require
from .._storage.files import write_text

STATISTICS_FILE = "stats.yaml"
_READ_NUMBERS = 2**18


class _Moments:
    """Merged about each part's own mean, so that a large offset costs no digits."""

    def __init__(self) -> None:
        self.count, self.mean, self.squares = 0, 0.0, 0.0

    def add(self, values: np.ndarray) -> None:
        shift, total = float(values.mean()) - self.mean, self.count + values.size
        self.squares += values.size * (float(values.var()) + shift**2 * self.count / total)
        self.count, self.mean = total, self.mean + shift * values.size / total

    def figures(self) -> dict[str, float]:
        std = math.sqrt(self.squares / self.count)
        return {"mean": self.mean, "std": std, "rms": math.hypot(self.mean, std)}


def _figures(field: Any) -> dict[str, float]:
    values, steps = _Moments(), _Moments()
    size = max(1, _READ_NUMBERS // math.prod(field.shape[1:]))
    for first in range(0, len(field), size):
        part = field[first : first + size].astype(np.float64)
        values.add(part)
        steps.add(np.diff(part, axis=1))
    return values.figures() | {f"{name}_delta": x for name, x in steps.figures().items()}


def write_statistics(training: Path, targets: Iterable[Path]) -> None:
    """Over all samples, times and points of the file `training`."""
    content: dict[str, Any] = {}
    with require("h5py", "data").File(training, "r") as file:
        for name, field in file["t0_fields"].items():
            for figure, value in _figures(field).items():
                content.setdefault(figure, {})[name] = value
    for path in targets:
        write_text(path, yaml.safe_dump(content, sort_keys=False))
