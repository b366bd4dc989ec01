"""How far each path of a solve has come. This is the content of its checkpoint."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from .._operators.initial import Rows
from .._runs.settings import Settings
from .checkpoint import SavedState


@dataclass
class SolveState:
    """The paths of a solve. Steps are counted per path, so any number of ranks can take it up.

    Attributes:
        steps: how many steps each path has taken.
        latest: each path's state after those.
        history: the saved frames, which are zero where a path has not yet come.
        seconds: the time spent so far.
        compiled: whether any step was compiled.
    """

    steps: Annotated[np.ndarray, "paths"]
    latest: Annotated[np.ndarray, "paths modes"]
    history: Annotated[np.ndarray, "paths times modes"]
    seconds: float = 0.0
    compiled: bool = False

    @classmethod
    def empty(cls, run: Settings) -> "SolveState":
        """The state before any step."""
        paths = len(run.paths)
        dtype = str(run.place.dtype).removeprefix("torch.")
        return cls(
            steps=np.zeros(paths, np.int64),
            latest=np.zeros((paths, run.state_size), dtype),
            history=np.zeros((paths, run.saves, run.state_size), dtype),
        )

    @classmethod
    def from_saved(cls, saved: SavedState) -> "SolveState":
        header = saved.header
        return cls(**saved.arrays, seconds=header["seconds"], compiled=header["compiled"])

    def to_saved(self) -> SavedState:
        header = {"seconds": self.seconds, "compiled": self.compiled}
        arrays = {"steps": self.steps, "latest": self.latest, "history": self.history}
        return SavedState(header, arrays)

    def fitted_to(self, run: Settings) -> "SolveState":
        """The state with a row for each of the run's paths, which may have become more."""
        if len(self.steps) == len(run.paths):
            return self
        fitted = SolveState.empty(run)
        rows = np.arange(min(len(self.steps), len(run.paths)))
        fitted.set_rows(rows, self.of_rows(rows))
        fitted.seconds = self.seconds
        fitted.compiled = self.compiled
        return fitted

    def of_rows(self, rows: Rows) -> "SolveState":
        return SolveState(self.steps[rows], self.latest[rows], self.history[rows])

    def set_rows(self, rows: Rows, part: "SolveState") -> None:
        self.steps[rows] = part.steps
        self.latest[rows] = part.latest
        self.history[rows] = part.history
