"""Fitting a surrogate on any number of ranks, with a checkpoint after every epoch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.errors import InputError, SPDEError
from .._jobs.checkpoint import Checkpoint, SavedState
from .._jobs.job import Job
from .._jobs.loop import Save, TimeSlice
from ._dataset import Batch
from ._network import weight_mismatch, weights_of
from ._surrogate import Surrogate

# After this many batches, the ranks ask each other whether a signal has come.
_BATCHES_PER_PIECE = 8


class TrainingSchedule(NamedTuple):
    """How long and how fast to train."""

    epochs: int
    batch_size: int
    learning_rate: float


class EpochLoss(NamedTuple):
    """The mean loss over an epoch's batches, and the loss on the held-out samples after it."""

    training: float
    held_out: float


def _rows_of(batch: Batch, rows: np.ndarray) -> Batch:
    return {name: part[torch.from_numpy(rows)] for name, part in batch.items()}


def _in_batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(rows, range(size, len(rows), size))


class _Loss(nn.Module):
    """The model's squared error, over that of the mean solution."""

    def __init__(self, model: Surrogate) -> None:
        super().__init__()
        self.model = model
        # Any network may skip some weights. DDP, told to look for such, complains if it finds none.
        self.skipped = nn.Parameter(model.spread.new_zeros(1))

    def forward(self, batch: Batch) -> Tensor:
        return ((self.model(batch) - batch["solution"]) / self.model.spread).square().mean()


class Trainer:
    """Adam with a cosine schedule. The ranks share each batch, so their number changes no step.

    Attributes:
        losses: those of each epoch that is done.
    """

    def __init__(
        self,
        model: Surrogate,
        schedule: TrainingSchedule,
        seed: int,
        job: Job,
        checkpoint: Checkpoint,
    ) -> None:
        self.model = model
        self.schedule = schedule
        self.seed = seed
        self.ranks = job.ranks
        self.optimizer = torch.optim.Adam(model.parameters(), schedule.learning_rate)
        self.loss = _Loss(model)
        self.losses: list[EpochLoss] = []
        self._job = job
        self._checkpoint = checkpoint

    def fit(self, training: Batch, held_out: Batch, after_epoch: Callable[[], None]) -> None:
        """Train from the last checkpoint to the last epoch. All ranks must call."""
        with self._job.resuming(self) as loop, self.ranks.communicating():
            shared_loss = self._shared_loss()
            while len(self.losses) < self.schedule.epochs:
                loop.run(_Epoch(self, shared_loss, training, held_out))
                after_epoch()
        self.model.eval()

    def _shared_loss(self) -> nn.Module:
        """The loss, whose gradients are averaged over the ranks."""
        if self.ranks.count == 1:
            return self.loss
        group = self.ranks.group_for(self.model.spread.device)
        return DistributedDataParallel(self.loss, process_group=group, find_unused_parameters=True)

    def load(self) -> SavedState | None:
        return self._checkpoint.load()

    def restore(self, stored: SavedState | None) -> None:
        if stored is None:
            return
        self.losses = [EpochLoss(*pair) for pair in stored.header["losses"]]
        optimizer_state = self.optimizer.state_dict()
        weights = {}
        for name, array in stored.arrays.items():
            if name.startswith("adam/"):
                _, index, moment = name.split("/")
                moments = optimizer_state["state"].setdefault(int(index), {})
                moments[moment] = torch.from_numpy(array)
            else:
                weights[name] = array
        mismatch = weight_mismatch(self.model, weights)
        if mismatch:
            raise InputError(
                f"{self._checkpoint.path} is another network's: {mismatch}. Choose another "
                "output_dir."
            )
        own_state = self.model.state_dict()
        state = {name: value for name, value in own_state.items() if name.endswith("_extra_state")}
        state |= {name: torch.from_numpy(array) for name, array in weights.items()}
        self.model.load_state_dict(state)
        self.optimizer.load_state_dict(optimizer_state)

    def save(self) -> None:
        moments = {
            f"adam/{index}/{name}": value.numpy(force=True)
            for index, state in self.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        self._checkpoint.save({"losses": self.losses}, weights_of(self.model) | moments)


class _Epoch:
    """The task of one epoch: its batches, a few at a time, and then the held-out loss.

    A piece is this rank's part of a loss, or None if a signal cancelled it.
    """

    def __init__(
        self, trainer: Trainer, shared_loss: nn.Module, training: Batch, held_out: Batch
    ) -> None:
        self._trainer = trainer
        self._ranks = trainer.ranks
        self._shared_loss = shared_loss
        self._training = training
        self._held_out = held_out
        self._number = len(trainer.losses)
        generator = torch.Generator().manual_seed((trainer.seed + self._number) % 2**63)
        order = torch.randperm(len(training["solution"]), generator=generator)
        self._batches = _in_batches(order.numpy(), trainer.schedule.batch_size)
        # Dropout then differs between ranks, and is the same whether or not the run was resumed.
        torch.manual_seed(int(torch.randint(2**62, (), generator=generator)) + self._ranks.rank)
        self._remaining = range(len(self._batches))
        self._training_loss = 0.0
        self.is_finished = False

    def compute(self, time_slice: TimeSlice) -> float | None:
        if not self._remaining:
            return time_slice.attempt(self._held_out_loss)
        if self._ranks.count > 1:
            # The other ranks wait for this one's gradients, so it cannot leave at a signal.
            return self._train_a_piece()
        return time_slice.attempt(self._train_a_piece)

    def merge(self, by_rank: list[float | None]) -> Save:
        parts = [part for part in by_rank if part is not None]
        if len(parts) < len(by_rank):
            return Save.NOT_YET
        if self._remaining:
            self._remaining = self._remaining[_BATCHES_PER_PIECE:]
            self._training_loss += sum(parts)
            if not math.isfinite(self._training_loss):
                raise SPDEError(
                    f"The loss turned non-finite in epoch {self._number + 1}. Lower "
                    "task.learning_rate."
                )
            return Save.NOT_YET
        self._trainer.losses.append(EpochLoss(self._training_loss, sum(parts)))
        self.is_finished = True
        return Save.NOW

    def _train_a_piece(self) -> float:
        self._trainer.model.train()
        losses = [self._step(index) for index in self._remaining[:_BATCHES_PER_PIECE]]
        return sum(losses) / len(self._batches)

    def _step(self, index: int) -> float:
        """Take Adam's step on one batch. Returns this rank's part of the batch's loss."""
        schedule = self._trainer.schedule
        optimizer = self._trainer.optimizer
        done = torch.tensor((self._number + index / len(self._batches)) / schedule.epochs)
        decay = (torch.pi / 2 * done).cos().item() ** 2
        optimizer.param_groups[0]["lr"] = schedule.learning_rate * decay
        optimizer.zero_grad()
        rows = self._batches[index]
        own = self._ranks.share(rows)
        # A rank without samples must still join in, so it takes one that counts for nothing.
        batch = _rows_of(self._training, own if len(own) else rows[:1])
        loss = self._shared_loss(batch) * (len(own) / len(rows))
        # DDP takes the mean of the ranks' gradients, and their sum is wanted.
        (loss * self._ranks.count).backward()
        optimizer.step()
        return loss.item()

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        self._trainer.model.eval()
        count = len(self._held_out["solution"])
        total = 0.0
        for rows in _in_batches(np.arange(count), self._trainer.schedule.batch_size):
            own = self._ranks.share(rows)
            if len(own):
                total += self._trainer.loss(_rows_of(self._held_out, own)).item() * len(own) / count
        return total
