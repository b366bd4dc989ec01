"""A run's output folder, which belongs to one experiment and one live process."""

import json
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .._errors import InputError
from .files import require_known_format, write_text

FOLDER_FORMAT = 1
_MANIFEST = "run.json"
_OUTPUTS = (
    *("results.csv", "orders.csv", "config.yaml", "checkpoints", "tensorboard", "figures"),
    *("paths.npz", "statistics.npz", "functionals.csv", "data", "model.npz", "comparison.csv"),
)


def _check_owner(folder: Path, identity: dict[str, Any]) -> bool:
    """Whether the folder already holds this experiment. Raises if it holds anything else."""
    manifest, fix = folder / _MANIFEST, "Choose another output_dir, or remove that folder."
    try:
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        require_known_format(manifest, stored["format"], FOLDER_FORMAT)
        earlier = dict(stored["identity"])
    except FileNotFoundError:
        if taken := [name for name in _OUTPUTS if (folder / name).exists()]:
            raise InputError(f"{folder} already holds {taken[0]} from elsewhere. {fix}") from None
        return False
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{manifest} is damaged, so the folder's content is unknown. {fix}"
        ) from None
    for name, value in json.loads(json.dumps(identity)).items():
        if earlier.get(name) != value:
            short = len(f"{earlier.get(name)}{value}") < 60
            detail = (
                f"{name} was {earlier.get(name)}, now {value}" if short else f"its {name} differ"
            )
            raise InputError(f"{folder} holds a different experiment ({detail}). {fix}")
    return True


def claim(folder: Path, identity: dict[str, Any]) -> FileLock:
    """Take the folder for this experiment. The system frees the lock if the process dies."""
    try:
        _check_owner(folder, identity)
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder} is in use by a live run. Wait for it, or choose another output_dir."
        ) from None
    except OSError as error:
        raise InputError(
            f"output_dir={folder} cannot be used: {error.strerror}. Choose another."
        ) from None
    try:
        # Another process may have taken the folder and finished since the first look.
        if not _check_owner(folder, identity):
            manifest = {"format": FOLDER_FORMAT, "identity": identity}
            write_text(folder / _MANIFEST, json.dumps(manifest, indent=1) + "\n")
    except BaseException:
        lock.release()
        raise
    return lock
