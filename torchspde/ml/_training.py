"""Fitting a surrogate, with a checkpoint after every epoch."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._errors import InputError, SPDEError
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
        if not is_lazy(own[name]) and own[name].shape != weights[name].shape:
            then, now = tuple(weights[name].shape), tuple(own[name].shape)
            return f"the network's {name} had shape {then}, now {now}"
    return None


def _rows(batch: Batch, rows: Tensor) -> Batch:
    return {name: part[rows] for name, part in batch.items()}


class Trainer:
    """Adam with a cosine schedule. The loss is the squared error over the mean solution's."""

    def __init__(
        self, model: Surrogate, epochs: int, batch_size: int, rate: float, seed: int
    ) -> None:
        self.model, self.epochs, self.batch_size, self.rate, self.seed = (
            model,
            epochs,
            batch_size,
            rate,
            seed,
        )
        self.optimizer = torch.optim.Adam(model.parameters(), rate)
        self.losses: list[tuple[float, float]] = []

    def _loss(self, batch: Batch) -> Tensor:
        return ((self.model(batch) - batch["solution"]) / self.model.spread).square().mean()

    def _epoch(self, training: Batch) -> float:
        epoch, total = len(self.losses), 0.0
        generator = torch.Generator().manual_seed((self.seed + epoch) % 2**63)
        batches = torch.randperm(len(training["solution"]), generator=generator).split(
            self.batch_size
        )
        self.model.train()
        for index, rows in enumerate(batches):
            done = torch.tensor((epoch + index / len(batches)) / self.epochs)
            self.optimizer.param_groups[0]["lr"] = (
                self.rate * (torch.pi / 2 * done).cos().item() ** 2
            )
            self.optimizer.zero_grad()
            loss = self._loss(_rows(training, rows))
            loss.backward()
            self.optimizer.step()
            total += loss.item() / len(batches)
        if not torch.tensor(total).isfinite():
            raise SPDEError(
                f"The loss turned non-finite in epoch {epoch + 1}. Lower task.learning_rate."
            )
        return total

    @torch.no_grad()
    def _validate(self, held_out: Batch) -> float:
        self.model.eval()
        count = len(held_out["solution"])
        batches = torch.arange(count).split(self.batch_size)
        return sum(self._loss(_rows(held_out, rows)).item() * len(rows) / count for rows in batches)

    def fit(self, training: Batch, held_out: Batch, checkpoint: Path, key: str) -> Iterator[int]:
        """Yield the number of epochs done, from where `checkpoint` left off."""
        self._resume(checkpoint, key)
        while len(self.losses) < self.epochs:
            self.losses.append((self._epoch(training), self._validate(held_out)))
            moments = {
                f"adam/{index}/{name}": value.numpy(force=True)
                for index, state in self.optimizer.state_dict()["state"].items()
                for name, value in state.items()
            }
            save_arrays(
                checkpoint, {"key": key, "losses": self.losses}, weights_of(self.model) | moments
            )
            yield len(self.losses)
        self.model.eval()

    def _resume(self, checkpoint: Path, key: str) -> None:
        if (stored := load_arrays(checkpoint, key)) is None:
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
