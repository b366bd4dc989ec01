"""The statistics with which The Well's loader normalises fields, and their steps in time."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .._core.extras import require
from .._storage.files import write_text

STATISTICS_FILE = "stats.yaml"
_READ_NUMBERS = 2**18


class _Moments:
    """Merged about each part's own mean, so that a large offset costs no digits."""

    def __init__(self, order: int) -> None:
        self.order, self.count, self.mean, self.squares = order, 0, np.zeros(()), np.zeros(())

    def add(self, part: np.ndarray) -> None:
        values = part.reshape(-1, *part.shape[part.ndim - self.order :])
        shift, total = values.mean(0) - self.mean, self.count + len(values)
        self.squares = self.squares + len(values) * (values.var(0) + shift**2 * self.count / total)
        self.count, self.mean = total, self.mean + shift * len(values) / total

    def figures(self) -> dict[str, np.ndarray]:
        std = np.sqrt(self.squares / self.count)
        return {"mean": self.mean, "std": std, "rms": np.hypot(self.mean, std)}


def _figures(field: Any, order: int) -> dict[str, np.ndarray]:
    """A vector field has them for each component."""
    values, steps = _Moments(order), _Moments(order)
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
        for order in (0, 1):
            for name, field in file[f"t{order}_fields"].items():
                for figure, value in _figures(field, order).items():
                    content.setdefault(figure, {})[name] = value.tolist()
    for path in targets:
        write_text(path, yaml.safe_dump(content, sort_keys=False))
