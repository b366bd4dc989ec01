"""The processes that share a job. Rank 0, the writer, alone reads and writes files."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist

from .._core.errors import InputError, SPDEError

T = TypeVar("T")
# Making a group is costly, so each is kept for as long as the default group lives.
_groups: "weakref.WeakKeyDictionary[object, dict[str, dist.ProcessGroup]]"
_groups = weakref.WeakKeyDictionary()


def _group(backend: str) -> "dist.ProcessGroup":
    """The group of all ranks that talks by `backend`. All ranks must call."""
    made = _groups.setdefault(dist.group.WORLD, {})
    if backend not in made:
        made[backend] = cast("dist.ProcessGroup", dist.new_group(backend=backend))
    return made[backend]


class LostContactError(SPDEError):
    """Another rank has died or hung, so there is no use in telling the others."""


class Ranks:
    """This process among those of `torch.distributed`, or by itself."""

    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise InputError("distributed=True needs torch.distributed.init_process_group() first.")
        self.rank = dist.get_rank() if distributed else 0
        self.count = dist.get_world_size() if distributed else 1
        self.is_writer = self.rank == 0

    def group_for(self, device: torch.device) -> "dist.ProcessGroup | None":
        """The process group that carries tensors on `device`. None is the default one."""
        served = dist.get_backend_config()
        if device.type == "cuda" and dist.is_nccl_available():
            return None if "cuda:nccl" in served else _group("nccl")
        return None if f"{device.type}:" in served else _group("gloo")

    def share(self, rows: np.ndarray) -> np.ndarray:
        """This rank's part of `rows`, which may be empty."""
        return np.array_split(rows, self.count)[self.rank]

    def _lost_contact(self) -> LostContactError:
        return LostContactError(
            f"Rank {self.rank} lost contact with another rank, which has died or hung. The "
            "last checkpoint is intact: run the same command again to go on from it."
        )

    @contextlib.contextmanager
    def communicating(self) -> Iterator[None]:
        """Turn a failure of the transport into a message, in a block that also computes."""
        try:
            yield
        except RuntimeError as error:
            # gloo raises plain RuntimeErrors, which begin with the name of its source file.
            if self.count == 1 or not (isinstance(error, dist.DistError) or "gloo" in str(error)):
                raise
            raise self._lost_contact() from error

    def exchange(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        if self.count == 1:
            return [value]
        values = [value] * self.count
        # NCCL would stage the pickles of all ranks on each GPU, and abort on a time-out.
        group = self.group_for(torch.device("cpu"))
        try:
            dist.all_gather_object(values, value, group)
        except RuntimeError as error:
            raise self._lost_contact() from error
        return values

    def on_each(self, action: Callable[[], T]) -> list[T]:
        """Run `action` on every rank. All ranks get all results, or the first error."""
        if self.count == 1:
            return [action()]
        own: T | SPDEError
        try:
            own = action()
        except LostContactError:
            raise
        except SPDEError as error:
            own = error
        results = []
        for outcome in self.exchange(own):
            if isinstance(outcome, SPDEError):
                raise outcome
            results.append(outcome)
        return results

    def on_writer(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0. All ranks get its result, or its error."""
        results = self.on_each(lambda: action() if self.is_writer else None)
        return cast(T, results[0])

    def outlive_writer(self) -> None:
        """Wait while rank 0 ends its process."""
        if not self.is_writer:
            with contextlib.suppress(SPDEError):
                self.exchange(None)
