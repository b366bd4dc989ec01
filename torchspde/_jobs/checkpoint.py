"""One file in which resumable work keeps its state."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .._storage.files import Arrays, load_arrays, save_arrays


class SavedState(NamedTuple):
    """The content of a checkpoint: a header of JSON values, and arrays by name."""

    header: dict[str, Any]
    arrays: Arrays


@dataclass(frozen=True)
class Checkpoint:
    """A file, and the key of the work that it belongs to. With no path, nothing is kept."""

    path: Path | None
    key: str

    def load(self) -> SavedState | None:
        """The content, or None if the file is absent, damaged or another run's."""
        content = None if self.path is None else load_arrays(self.path, self.key)
        return None if content is None else SavedState(*content)

    def save(self, header: Mapping[str, object], arrays: Arrays, shared: bool = False) -> None:
        """Replace the file at one stroke. Other processes may be writing a `shared` one too."""
        if self.path is not None:
            save_arrays(self.path, {"key": self.key, **header}, arrays, shared)

    def discard(self) -> None:
        """Remove the file, once it has served."""
        if self.path is not None:
            self.path.unlink(missing_ok=True)
