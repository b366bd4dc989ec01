"""Fitting a surrogate on any number of ranks, with a checkpoint after every epoch."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.errors import InputError, SPDEError
from .._jobs.ranks import Ranks
from .._storage.files import Arrays, load_arrays, save_arrays
from ._dataset import Batch
from ._surrogate import Surrogate


def weights_of(model: torch.nn.Module) -> Arrays:
    # neuraloperator also puts its constructor's arguments in the state.
    state = model.state_dict().items()
    return {name: value.numpy(force=True) for name, value in state if isinstance(value, Tensor)}


def misfit(model: torch.nn.Module, weights: Mapping[str, Any]) -> str | None:
    """How stored weights differ from the model's, by name or shape."""
    own = {name: value for name, value in model.state_dict().items() if isinstance(value, Tensor)}
    for name in {**own, **weights}:
        if name not in own or name not in weights:
            return f"the network's {name} is {'new' if name in own else 'gone'}"
        if own[name].shape != weights[name].shape:
            then, now = tuple(weights[name].shape), tuple(own[name].shape)
            return f"the network's {name} had shape {then}, now {now}"
    return None


def _rows(batch: Batch, rows: np.ndarray) -> Batch:
    return {name: part[torch.from_numpy(rows)] for name, part in batch.items()}


class _Loss(nn.Module):
    """The squared error over the mean solution's."""

    def __init__(self, model: Surrogate) -> None:
        super().__init__()
        self.model = model
        # Any network may skip some weights. DDP, told to look for such, complains if it finds none.
        self.skipped = nn.Parameter(model.spread.new_zeros(1))

    def forward(self, batch: Batch) -> Tensor:
        return ((self.model(batch) - batch["solution"]) / self.model.spread).square().mean()


class Trainer:
    """Adam with a cosine schedule. The ranks share each batch, so their number changes no step."""

    def __init__(
        self, model: Surrogate, epochs: int, batch_size: int, rate: float, seed: int, ranks: Ranks
    ) -> None:
        self.model, self.epochs, self.batch_size = model, epochs, batch_size
        self.rate, self.seed, self.ranks = rate, seed, ranks
        self.optimizer = torch.optim.Adam(model.parameters(), rate)
        self.losses: list[tuple[float, float]] = []
        self._loss = _Loss(model)

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(self.batch_size, len(rows), self.batch_size))

    def _epoch(self, training: Batch, shared_loss: nn.Module) -> float:
        epoch, total, ranks = len(self.losses), 0.0, self.ranks
        generator = torch.Generator().manual_seed((self.seed + epoch) % 2**63)
        order = torch.randperm(len(training["solution"]), generator=generator)
        batches = self._batches(order.numpy())
        # Dropout then differs between ranks, and is the same whether or not the run was resumed.
        torch.manual_seed(int(torch.randint(2**62, (), generator=generator)) + ranks.rank)
        self.model.train()
        for index, rows in enumerate(batches):
            done = torch.tensor((epoch + index / len(batches)) / self.epochs)
            self.optimizer.param_groups[0]["lr"] = (
                self.rate * (torch.pi / 2 * done).cos().item() ** 2
            )
            self.optimizer.zero_grad()
            own = ranks.share(rows)
            # A rank without samples must still join in, so it takes one that counts for nothing.
            loss = shared_loss(_rows(training, own if len(own) else rows[:1]))
            loss = loss * (len(own) / len(rows))
            # DDP takes the mean of the ranks' gradients, and their sum is wanted.
            (loss * ranks.count).backward()
            self.optimizer.step()
            total += loss.item() / len(batches)
        if not math.isfinite(total := sum(ranks.exchange(total))):
            raise SPDEError(
                f"The loss turned non-finite in epoch {epoch + 1}. Lower task.learning_rate."
            )
        return total

    @torch.no_grad()
    def _validate(self, held_out: Batch) -> float:
        self.model.eval()
        count = len(held_out["solution"])
        batches = filter(len, map(self.ranks.share, self._batches(np.arange(count))))
        own = sum(self._loss(_rows(held_out, rows)).item() * len(rows) / count for rows in batches)
        return sum(self.ranks.exchange(own))

    def _shared_loss(self) -> nn.Module:
        if self.ranks.count == 1:
            return self._loss
        group = self.ranks.group_for(self.model.spread.device)
        return DistributedDataParallel(self._loss, process_group=group, find_unused_parameters=True)

    def fit(self, training: Batch, held_out: Batch, checkpoint: Path, key: str) -> Iterator[int]:
        """Yield the number of epochs done, from where `checkpoint` left off. All ranks call."""
        self._resume(checkpoint, key)
        with self.ranks.communicating():
            shared_loss = self._shared_loss()
            while len(self.losses) < self.epochs:
                self.losses.append((self._epoch(training, shared_loss), self._validate(held_out)))
                self.ranks.on_writer(lambda: self._save(checkpoint, key))
                yield len(self.losses)
        self.model.eval()

    def _save(self, checkpoint: Path, key: str) -> None:
        moments = {
            f"adam/{index}/{name}": value.numpy(force=True)
            for index, state in self.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        header = {"key": key, "losses": self.losses}
        save_arrays(checkpoint, header, weights_of(self.model) | moments)

    def _resume(self, checkpoint: Path, key: str) -> None:
        if (stored := self.ranks.on_writer(lambda: load_arrays(checkpoint, key))) is None:
            return
        self.losses, optimizer = stored[0]["losses"], self.optimizer.state_dict()
        tensors = {name: torch.from_numpy(array) for name, array in stored[1].items()}
        for name in [name for name in tensors if name.startswith("adam/")]:
            _, index, moment = name.split("/")
            optimizer["state"].setdefault(int(index), {})[moment] = tensors.pop(name)
        if found := misfit(self.model, tensors):
            raise InputError(
                f"{checkpoint} is another network's: {found}. Choose another output_dir."
            )
        extra = {n: v for n, v in self.model.state_dict().items() if n.endswith("_extra_state")}
        self.model.load_state_dict(extra | tensors)
        self.optimizer.load_state_dict(optimizer)
