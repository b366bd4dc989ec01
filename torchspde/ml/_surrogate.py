"""A network on the space-time grid as a map from initial value and noise to the solution."""

from typing import Annotated

import torch
from torch import Tensor, nn

from ._dataset import Batch, Trajectories

Channels = Annotated[Tensor, "samples channels times *points"]


class Surrogate(nn.Module):
    """A network as a map from initial value and noise to the solution.

    Its inputs are the initial value, W, W's increments, any jumps with their increments, and the
    parameters, each scaled to unit size. It predicts the departure from the `mean` solution.

    Args:
        network: from `(samples, in_channels, times, *points)` to one channel per field.
        training: a batch, which gives the scales and the mean.
        fields: the number of unknowns.
    """

    mean: Tensor
    spread: Tensor
    input_mean: Tensor
    input_spread: Tensor

    def __init__(self, network: nn.Module, training: Batch, fields: int = 1) -> None:
        super().__init__()
        self.network = network
        self.fields = fields
        inputs = self._inputs(training)
        solution = training["solution"]
        others = [axis for axis in range(inputs.dim()) if axis != 1]
        spread = inputs.std(others, keepdim=True)
        self.register_buffer("input_mean", inputs.mean(others, keepdim=True))
        self.register_buffer("input_spread", torch.where(spread > 0, spread, 1.0))
        self.register_buffer("mean", solution.mean(0))
        self.register_buffer("spread", (solution - self.mean).std().clamp(min=1e-30))

    @staticmethod
    def in_channels(fields: int, parameters: int, jumps: bool = False) -> int:
        """The number of channels that the network must take.

        Args:
            fields: the number of unknowns.
            parameters: the number of varied parameters.
            jumps: whether the equation has jumps.
        """
        return (5 if jumps else 3) * fields + parameters

    def _channels(self, field: Trajectories) -> Channels:
        return field.transpose(1, 2) if self.fields > 1 else field[:, None]

    def _inputs(self, batch: Batch) -> Channels:
        forcings = [self._channels(batch[name]) for name in ("noise", "jumps") if name in batch]
        initial = self._channels(batch["initial"][:, None]).expand_as(forcings[0])
        increments = [each.diff(dim=2, prepend=each[:, :, :1]) for each in forcings]
        grid = initial.shape[2:]
        parameters = batch["parameters"]
        parameters = parameters.reshape(*parameters.shape, *[1] * len(grid)).expand(-1, -1, *grid)
        return torch.cat([initial, *forcings, *increments, parameters], 1)

    def forward(self, batch: Batch) -> Trajectories:
        """The predicted `solution`.

        Args:
            batch: samples of an `SPDEDataset` of kind "operator".
        """
        output = self.network((self._inputs(batch) - self.input_mean) / self.input_spread)
        departure = output.transpose(1, 2) if self.fields > 1 else output[:, 0]
        return self.mean + self.spread * departure
