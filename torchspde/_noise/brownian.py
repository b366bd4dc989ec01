"""The public handle on a seed's Brownian motions."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .._core import memory, validate
from .._core.errors import InputError
from .._core.types import Auto, Shape, Size
from .address import MOST_MODES, MOST_STEPS, Address
from .stream import all_increments


def check_seed(seed: object) -> int:
    """`seed`, if it is a whole number of at most 64 bits."""
    return validate.count("seed", seed, least=0, most=2**64 - 1)


def check_addressable(name: str, modes: Shape) -> None:
    """Refuse more modes than the generator's counter can number."""
    if any(n > most for n, most in zip(modes, MOST_MODES, strict=False)):
        limit = MOST_MODES[: len(modes)]
        raise InputError(f"{name}={modes} is more than the noise can address: at most {limit}.")


@dataclass(frozen=True)
class BrownianPath:
    """Independent standard Brownian motions, one for each path and noise mode of a seed.

    Args:
        seed: names the noise, as in `solve`.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_seed(self.seed))

    def increments(
        self,
        *,
        paths: int | range,
        noise_modes: Size,
        steps: int,
        t_final: float = 1.0,
        fields: int = 1,
        dtype: torch.dtype | str = torch.float64,
        device: torch.device | str = "cpu",
        compile: Auto = "auto",
    ) -> Annotated[Tensor, "paths steps [fields] *noise_modes"]:
        """The increments that `solve` uses, shaped (paths, steps, [fields,] noise modes).

        Args:
            paths: a count, or a range of path numbers.
            noise_modes: K. In several dimensions, one count for each axis.
            steps: M.
            t_final: the length of time that the steps cover.
            fields: the number of unknowns, each of which has its own noise.
            dtype: of the result. The numbers are drawn in float64.
            device: where the result lies.
            compile: False draws in plain PyTorch, which gives the same numbers to rounding.
        """
        indices = validate.path_range(paths)
        fields = validate.count("fields", fields, most=256)
        dimensions = min(len(noise_modes), 3) if isinstance(noise_modes, list | tuple) else 1
        modes = validate.shape("noise_modes", noise_modes, max(dimensions, 1))
        steps = validate.count("steps", steps, most=MOST_STEPS)
        t_final = validate.positive("t_final", t_final)
        dtype = validate.dtype(dtype)
        device = validate.device(device)
        size = fields * math.prod(modes)
        normals = len(indices) * steps * size
        memory.require(normals * dtype.itemsize, device, "paths, steps or noise_modes")
        check_addressable("noise_modes", modes)

        compile = validate.auto("compile", compile)
        address = Address(self.seed, fields, modes, steps, t_final)
        numbers = np.arange(indices.start, indices.stop, indices.step)
        result = all_increments(address, numbers, dtype, device, compile)
        return result.transpose(0, 1).unflatten(-1, (fields, *modes) if fields > 1 else modes)
