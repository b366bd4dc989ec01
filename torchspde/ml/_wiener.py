"""The Wiener process that drives a run, as values on a dataset's grid."""

import dataclasses
import itertools
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core.module import safe_sqrt
from .._core.per_path import PathAxis
from .._noise.stream import Stream
from .._runs.noise_record import increments_with_memory
from .._runs.settings import Settings
from ._resolution import fewest_steps


def _motions_with_memory(run: Settings) -> Annotated[Tensor, "paths times noise_size"]:
    """The integrals of a coloured noise, or the fractional motions, from the first frame on."""
    saved = set(run.saved_steps())
    total = torch.zeros(
        len(run.paths), run.noise_size, dtype=torch.float64, device=run.place.device
    )
    frames = [total] if 0 in saved else []
    for step, increments in enumerate(increments_with_memory(run), 1):
        total = total + increments
        if step in saved:
            frames.append(total)
    return torch.stack(frames, 1) - frames[0][:, None]


def _brownian_motions(run: Settings) -> Annotated[Tensor, "paths times noise_size"]:
    """The standard Brownian motions of the noise modes, from the first frame on."""
    if run.problem._memory is not None:
        return _motions_with_memory(run)
    device = run.place.device
    address = dataclasses.replace(run.address, steps=fewest_steps(run))
    frames = [step * address.steps // run.steps for step in run.saved_steps()]
    stream = Stream(address, run.path_numbers(np.arange(len(run.paths))), device, run.compile)
    shape = (len(run.paths), len(frames), run.noise_size)
    beta = torch.zeros(shape, dtype=torch.float64, device=device)
    for index, (start, end) in enumerate(itertools.pairwise(frames)):
        beta[:, index + 1] = beta[:, index] + stream.take(start, end).sum(0)
    return beta


def wiener_values(
    run: Settings, points: list[np.ndarray]
) -> Annotated[Tensor, "paths times [channels] *points"]:
    """W = Σⱼ √ηⱼ βⱼ ẽⱼ for each of the run's paths, at its frames and at these points."""
    problem = run.problem
    beta = _brownian_motions(run).unflatten(-1, (problem.noise_fields, -1))
    mixing = problem.mixing()
    if mixing is not None:
        beta = mixing.to(beta) @ beta
    if problem.complex_noise is False:
        # The solver gives a real noise to both parts of a field, but it has no imaginary part.
        beta[:, :, 1::2] = 0
    channels = []
    for channel, process in enumerate(problem.noise_channels()):
        domain = problem.domain.of_field(channel)
        eta = process.tabulated(domain, run.noise_modes, run.place.setup, PathAxis(len(run.paths)))
        amplitudes = safe_sqrt(eta).reshape(-1, 1, *run.noise_modes)
        coefficients = beta[:, :, channel].unflatten(-1, run.noise_modes).mul_(amplitudes)
        channels.append(process.own_box(domain).evaluate(coefficients, points))
    return torch.stack(channels, dim=2) if len(channels) > 1 else channels[0]
