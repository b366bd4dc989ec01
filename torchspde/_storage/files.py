"""Files that are whole or absent, carry a format version, and load without pickle."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._core.errors import InputError, SPDEError, warn
from .._core.types import JsonDict

ARRAYS_FORMAT = 1
Arrays = dict[str, np.ndarray]


@contextlib.contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only if the block succeeds.

    In a `shared` folder, other processes may be writing the same file.
    """
    owner = f".{os.urandom(4).hex()}" if shared else ""
    partial = path.with_name(f".{path.stem}{owner}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise SPDEError(
            f"Could not write {path}: {error.strerror or error}. What was saved before is "
            "intact. Free some space or fix the permissions, then run the same command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def reading(path: str | Path) -> Iterator[Path]:
    """Yield a user's `path`, and raise whatever goes wrong in reading it as an `InputError`."""
    try:
        source = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path={path!r:.60} is not valid: give a file or a folder.") from None
    try:
        yield source
    except OSError as error:
        missing = error.filename or source
        raise InputError(f"Could not read {missing}: {error.strerror or error}.") from None
    except SPDEError:
        raise
    except Exception as error:  # Damage surfaces from zip, zlib, NumPy, CSV and JSON alike.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:80]
        raise InputError(f"{source} is damaged, or not torchspde's ({cause}).") from error


def write_text(path: Path, text: str, shared: bool = False) -> None:
    with replacing(path, shared) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def require_known_format(path: Path, version: int, newest: int) -> None:
    """Refuse a file that a later release wrote."""
    if version > newest:
        raise SPDEError(
            f"{path} has format {version}, and this torchspde reads up to {newest}. Upgrade it."
        )


def save_arrays(path: Path, header: JsonDict, arrays: Arrays, shared: bool = False) -> None:
    """Write an .npz file, with `header` in it as JSON. `shared` is as for `replacing`."""
    text = json.dumps({"format": ARRAYS_FORMAT, "arrays": sorted(arrays), **header})
    with replacing(path, shared) as partial, partial.open("wb") as file:
        np.savez(file, header=np.array(text), **arrays)  # type: ignore[arg-type]


def read_arrays(path: Path) -> tuple[JsonDict, Arrays]:
    """The header and the arrays that `save_arrays` wrote. Damage raises any kind of error."""
    # The archive's checksums catch a flipped bit as well as a cut-off file.
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    header = json.loads(str(arrays.pop("header")))
    require_known_format(path, header["format"], ARRAYS_FORMAT)
    if sorted(arrays) != header["arrays"]:
        raise ValueError(f"an array of {path.name} is missing")
    return header, arrays


def load_arrays(path: Path, key: str) -> tuple[JsonDict, Arrays] | None:
    """The file's content, or None if it is absent, damaged or saved under another `key`."""
    if not path.exists():
        return None
    try:
        header, arrays = read_arrays(path)
        if header["key"] != key:
            raise ValueError("it belongs to another run")
    except SPDEError:
        raise
    except Exception as error:  # Damage surfaces from zip, zlib, NumPy and JSON alike.
        warn(f"{path} is damaged ({str(error)[:60]}), so it is being recomputed.")
        return None
    return header, arrays
