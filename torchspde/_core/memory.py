"""Refusing work that cannot fit in memory."""

import contextlib
import ctypes
import functools
import sys
from pathlib import Path

import psutil
import torch

from .errors import InputError

_ALWAYS_FITS = 2**27


def _cgroup_limits() -> list[int]:
    """The caps, in bytes, that containers and Slurm jobs put on this process's memory."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in ("", "memory"):
                group = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
                file = "memory.limit_in_bytes" if controller else "memory.max"
                for folder in (group, *group.parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int((folder / file).read_text()))
    return limits


def available(device: torch.device) -> int:
    """The bytes that this process can still get on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available, *(cap - used.rss for cap in _cgroup_limits())]
    if sys.platform != "win32":
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            room.append(cap - used.vms)
    return max(min(room), 0)


@functools.cache
def keep_freed_blocks() -> None:
    """Stop glibc from returning each freed tensor to the system, only to fault it in again.

    Its thresholds follow the largest block freed so far, up to 32 MB. This one is never touched.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def release_freed_blocks() -> None:
    """Return what glibc has kept, in pieces that later and larger arrays cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def readable(size: float) -> str:
    """So many bytes as text, such as "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def fits(size: int, device: torch.device) -> bool:
    return size <= _ALWAYS_FITS or device.type == "meta" or size <= available(device)


def require(size: int, device: torch.device, settings: str) -> None:
    """Refuse work that needs `size` bytes if they are not free. `settings` are those to lower."""
    if not fits(size, device):
        room = available(device)
        raise InputError(
            f"This needs about {readable(size)} of memory, and {readable(room)} is free on "
            f"{device}. Lower {settings}."
        )
