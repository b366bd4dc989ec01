"""Finished references, which studies share."""

from pathlib import Path

from .._storage.files import load_arrays
from . import keys_1
from .keys import Key
from .progress import Progress


def _path(folder: Path, text: str) -> Path:
    return folder / f"reference-{text}.npz"


def find(folder: Path, key: Key) -> Progress | None:
    if (content := load_arrays(_path(folder, key.text), key.text)) is not None:
        agree = key.first_steps.agree(content[0]["first_steps"])
        return Progress.from_stored(*content) if agree else None
    for text in () if keys_1.unchecked(key) else keys_1.texts(key):
        if (found := Progress.load(_path(folder, text), text)) is not None:
            return found
    return None


def begun(folder: Path, text: str) -> Progress | None:
    """The reference under a key that a study's folder vouches for."""
    return Progress.load(_path(folder, text), text)


def keep(folder: Path, key: Key, progress: Progress) -> None:
    progress.save(_path(folder, key.text), key.text, shared=True, first_steps=key.first_steps.sums)
