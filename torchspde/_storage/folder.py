"""A run's output folder, which belongs to one experiment and one live process."""

import json
import shutil
from pathlib import Path

from filelock import BaseFileLock

from .._core.errors import InputError, warn
from .files import require_known_format, write_text
from .identity import Identity, Verdict
from .lock import acquire

FOLDER_FORMAT = 2
_MANIFEST = "run.json"
_CONFIG = "config.yaml"
_OUTPUTS = (
    *("results.csv", "orders.csv", "published.csv", "checkpoints", "tensorboard", "figures"),
    *("paths.npz", "statistics.npz", "functionals.csv", "data", "model.npz", "comparison.csv"),
    *("errors.json", "expectation.json", "stats.yaml", "weak_errors.csv", "weak_orders.csv"),
)
_FIX = "Choose another output_dir, or remove that folder."


def _check_owner(folder: Path, identity: Identity) -> tuple[int, Verdict]:
    """The folder's format, or 0 if it is new, and the verdict on it. Refuses any other's."""
    manifest = folder / _MANIFEST
    try:
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        version = stored["format"]
        require_known_format(manifest, version, FOLDER_FORMAT)
        verdict = identity.judge(stored)
    except FileNotFoundError:
        for name in (*_OUTPUTS, _CONFIG):
            if (folder / name).exists():
                raise InputError(f"{folder} already holds {name} from elsewhere. {_FIX}") from None
        return 0, Verdict()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{manifest} is damaged, so the folder's content is unknown. {_FIX}"
        ) from None
    if verdict.difference is not None:
        raise InputError(f"{folder} holds a different experiment ({verdict.difference}). {_FIX}")
    return version, verdict


def _move_aside(folder: Path) -> Path:
    """Move the results into a new folder within this one, and return that.

    The manifest and the config stay until they are replaced, so a kill in here does no harm.
    """
    present = [name for name in _OUTPUTS if (folder / name).exists()]
    aside = folder / "superseded"
    number = 1
    while any((aside / name).exists() for name in (*present, _MANIFEST)):
        number += 1
        aside = folder / f"superseded-{number}"
    aside.mkdir(exist_ok=True)
    for name in present:
        (folder / name).rename(aside / name)
    for name in (_CONFIG, _MANIFEST):
        # Only the command writes a config.
        if (folder / name).exists():
            shutil.copyfile(folder / name, aside / name)
    return aside


def _take_over(folder: Path, identity: Identity) -> Verdict:
    """Make the locked folder this experiment's, with a warning of any doubt."""
    version, verdict = _check_owner(folder, identity)
    if verdict.outdated:
        warn(
            f"{folder} holds this experiment as an earlier torchspde or Python computed it, which "
            f"today's does not reproduce. Those files are now in {_move_aside(folder)}, and the "
            "run starts again."
        )
    elif verdict.unchecked:
        unchecked = "; ".join(verdict.unchecked.values())
        warn(
            f"Resuming {folder} without being able to check {unchecked}. If any of that has "
            "changed since the run began, choose another output_dir."
        )
    if verdict.growth:
        (folder / "errors.json").unlink(missing_ok=True)
    if version < FOLDER_FORMAT or verdict.growth or verdict.outdated:
        content = {
            "format": FOLDER_FORMAT,
            "identity": identity.stored(),
            "aliases": verdict.aliases,
            "to_rounding": identity.stored_to_rounding(),
        }
        write_text(folder / _MANIFEST, json.dumps(content, indent=1) + "\n")
    return verdict


def claim(folder: Path, identity: Identity) -> tuple[BaseFileLock, Verdict]:
    """Take the folder for this experiment.

    A folder that holds the same experiment at a smaller size becomes the larger one's.
    """
    try:
        _check_owner(folder, identity)
        folder.mkdir(parents=True, exist_ok=True)
        lock = acquire(folder)
        try:
            # Another process may have taken the folder and finished since the first look.
            return lock, _take_over(folder, identity)
        except BaseException:
            lock.release()
            raise
    except OSError as error:
        raise InputError(
            f"output_dir={folder} cannot be used: {error.strerror}. Choose another."
        ) from None
