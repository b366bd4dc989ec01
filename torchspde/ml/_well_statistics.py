"""The statistics with which The Well's loader normalises fields, and their steps in time."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import yaml

from .._core.extras import require
from .._storage.files import write_text

if TYPE_CHECKING:
    import h5py

STATISTICS_FILE = "stats.yaml"
_READ_NUMBERS = 2**18


class _RunningMoments:
    """A mean and a variance, merged about each part's own mean so that an offset costs no digits.

    The last `order` axes of a part are components, which have moments of their own.
    """

    def __init__(self, order: int) -> None:
        self._order = order
        self._count = 0
        self._mean = np.zeros(())
        # The sum of the squared distances from the mean.
        self._squares = np.zeros(())

    def add(self, part: np.ndarray) -> None:
        values = part.reshape(-1, *part.shape[part.ndim - self._order :])
        shift = values.mean(0) - self._mean
        total = self._count + len(values)
        added = len(values) * (values.var(0) + shift**2 * self._count / total)
        self._squares = self._squares + added
        self._mean = self._mean + shift * len(values) / total
        self._count = total

    def figures(self) -> dict[str, np.ndarray]:
        std = np.sqrt(self._squares / self._count)
        return {"mean": self._mean, "std": std, "rms": np.hypot(self._mean, std)}


def _figures(field: "h5py.Dataset", order: int) -> dict[str, np.ndarray]:
    """The statistics of a field and of its steps in time. A vector has them for each component."""
    values = _RunningMoments(order)
    steps = _RunningMoments(order)
    size = max(1, _READ_NUMBERS // math.prod(field.shape[1:]))
    for first in range(0, len(field), size):
        part = field[first : first + size].astype(np.float64)
        values.add(part)
        steps.add(np.diff(part, axis=1))
    return values.figures() | {f"{name}_delta": x for name, x in steps.figures().items()}


def write_statistics(training: Path, targets: Iterable[Path]) -> None:
    """Write to each target those over all samples, times and points of the file `training`."""
    content: dict[str, dict[str, object]] = {}
    with require("h5py", "data").File(training, "r") as file:
        for order in (0, 1):
            for name, field in file[f"t{order}_fields"].items():
                for figure, value in _figures(field, order).items():
                    content.setdefault(figure, {})[name] = value.tolist()
    for path in targets:
        write_text(path, yaml.safe_dump(content, sort_keys=False))
