"""The processes that share a job. Rank 0 alone reads and writes files."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist

from .._errors import InputError, SPDEError

T = TypeVar("T")


class Ranks:
    def __init__(self, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise InputError("distributed=True needs torch.distributed.init_process_group() first.")
        self.rank = dist.get_rank() if distributed else 0
        self.count = dist.get_world_size() if distributed else 1
        self.is_writer = self.rank == 0

    def share(self, rows: np.ndarray) -> np.ndarray:
        return np.array_split(rows, self.count)[self.rank]

    def exchange(self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        try:
            dist.all_gather_object(values, value)
        except RuntimeError as error:
            raise SPDEError(
                f"Rank {self.rank} lost contact with another rank, which has died or hung. The "
                "last checkpoint is intact: run the same command again to go on from it."
            ) from error
        return values

    def on_writer(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0. All ranks get its result, or its error."""
        if self.count == 1:
            return action()
        outcome: Any = None
        if self.is_writer:
            try:
                outcome = action()
            except SPDEError as error:
                outcome = error
        outcome = self.exchange(outcome)[0]
        if isinstance(outcome, SPDEError):
            raise outcome
        return outcome
