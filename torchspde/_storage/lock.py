"""The lock that keeps a second run out of a folder, on file systems with and without `flock`."""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from .._core.errors import InputError


def _system_can_lock(folder: Path) -> bool:
    """Whether the folder's file system has locks. Releases of filelock differ where it has not."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _since(path: Path) -> str:
    with contextlib.suppress(OSError):
        return time.strftime(" since %Y-%m-%d %H:%M", time.localtime(path.stat().st_mtime))
    return ""


def acquire(folder: Path) -> BaseFileLock:
    """Lock the folder, or refuse if another run has.

    The system frees its own locks when a process dies. Where it has none, the lock is a file's
    presence. A file server can also keep the lock of a node that crashed, so each refusal gives
    the way out.
    """
    path = folder / ".lock"
    by_system = _system_can_lock(folder)
    lock = (FileLock if by_system else SoftFileLock)(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        state = (
            "is in use by a live run"
            if by_system
            else f"has been locked{_since(path)}. Its file system cannot tell whether that is by "
            "a live run, or by one that was killed"
        )
        raise InputError(
            f"{folder} {state}. Wait for it, or choose another output_dir. If you are sure that "
            f"it has ended, delete {path} and run again."
        ) from None
    return lock
