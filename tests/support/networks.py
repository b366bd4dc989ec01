"""Networks for `task.model`, and ways to make their training short."""

import itertools

import torch
from torch import nn


class Awkward(nn.Module):
    """It has lazy, complex and unused weights."""

    def __init__(self, in_channels, out_channels, dropout=0.0):
        super().__init__()
        self.first = nn.Sequential(nn.LazyConv2d(4, 1), nn.Tanh(), nn.Dropout(dropout))
        self.phase = nn.Parameter(torch.randn(4, 1, 1, dtype=torch.complex64))
        self.last, self.unused = nn.Conv2d(4, out_channels, 1), nn.Linear(1, 1)

    def forward(self, inputs):
        return self.last(torch.fft.ifft(self.phase * torch.fft.fft(self.first(inputs)) ** 2).real)


def normalised(in_channels, out_channels):
    return nn.Sequential(nn.BatchNorm2d(in_channels), nn.Conv2d(in_channels, out_channels, 1))


def exit_in_batch(patch, number):
    counter, zero_grad = itertools.count(1), torch.optim.Adam.zero_grad

    def counted(optimizer):
        if next(counter) == number:
            raise SystemExit(9)
        zero_grad(optimizer)

    patch.setattr(torch.optim.Adam, "zero_grad", counted)


def draw_nothing(patch):
    """Pictures would take most of a small run's time."""
    tasks = ("tasks.convergence._publish_figures", "tasks.simulate._draw", "tasks.train._picture")
    for name in ("outputs.publish", *tasks):
        patch.setattr(f"torchspde._app.{name}", lambda *arguments: None)
    patch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *arguments: None)
