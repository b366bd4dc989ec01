"""How far each path of a run has come. This is the content of a checkpoint."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from .._operators.initial import Rows
from .._runs.settings import Settings
from .._storage.files import Arrays, load_arrays, save_arrays


@dataclass
class Progress:
    """Steps are counted per path, so any number of ranks can take the work up again."""

    steps: Annotated[np.ndarray, "paths"]
    latest: Annotated[np.ndarray, "paths modes"]
    history: Annotated[np.ndarray, "paths times modes"]
    seconds: float = 0.0
    compiled: bool = False

    @classmethod
    def empty(cls, run: Settings) -> "Progress":
        paths, dtype = len(run.paths), str(run.place.dtype).removeprefix("torch.")
        latest = np.zeros((paths, run.state_size), dtype)
        history = np.zeros((paths, run.saves, run.state_size), dtype)
        return cls(np.zeros(paths, np.int64), latest, history)

    def fitted_to(self, run: Settings) -> "Progress":
        """With a row for each of the run's paths, which may have become more."""
        if len(self.steps) == len(run.paths):
            return self
        fitted, rows = Progress.empty(run), np.arange(min(len(self.steps), len(run.paths)))
        fitted.merge(rows, self.part(rows))
        fitted.seconds, fitted.compiled = self.seconds, self.compiled
        return fitted

    @classmethod
    def load(cls, path: Path | None, key: str) -> "Progress | None":
        if path is None or (content := load_arrays(path, key)) is None:
            return None
        return cls.from_stored(*content)

    @classmethod
    def from_stored(cls, header: dict[str, Any], arrays: Arrays) -> "Progress":
        return cls(**arrays, seconds=header["seconds"], compiled=header["compiled"])

    def save(self, path: Path, key: str, shared: bool = False, **more: Any) -> None:
        header = {"key": key, "seconds": self.seconds, "compiled": self.compiled} | more
        arrays = {"steps": self.steps, "latest": self.latest, "history": self.history}
        save_arrays(path, header, arrays, shared)

    def part(self, rows: Rows) -> "Progress":
        return Progress(self.steps[rows], self.latest[rows], self.history[rows])

    def merge(self, rows: Rows, part: "Progress") -> None:
        self.steps[rows], self.latest[rows], self.history[rows] = (
            part.steps,
            part.latest,
            part.history,
        )
