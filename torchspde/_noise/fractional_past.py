"""A fractional Brownian motion that goes on from its past.

The past is kept as the increments over intervals that widen away from the present, of which there
are about two for each doubling. The future is tied to it through such intervals too. By itself the
future then has its exact law, and so has any of those intervals with any other.
"""

import math
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from .fractional import Series

Edges = Annotated[Tensor, "intervals+1"]
Matrices = Annotated[Tensor, "*batch rows columns"]


def _widening(count: float) -> np.ndarray:
    """Whole numbers from 0 up to `count` or just past it, which grow by factors of about √2."""
    powers = 2 ** (np.arange(math.ceil(2 * math.log2(count)) + 1) / 2)
    return np.unique([0, *np.round(powers)]).astype(np.int64)


def _covariances(first: Edges, second: Edges, hurst: Tensor) -> Matrices:
    """Those of the increments over the `first` intervals with those over the `second`."""
    distances = (first[:, None] - second).abs()
    apart = distances > 0
    variogram = apart * torch.where(apart, distances, 1.0) ** (2 * hurst[..., None, None])
    return -variogram.diff(dim=-1).diff(dim=-2) / 2


def _sums_between(increments: Series, places: np.ndarray) -> Series:
    """The sums of the increments from each of the `places` to the next."""
    motion = torch.nn.functional.pad(increments.cumsum(-1), (1, 0))
    return motion[..., places].diff()


def change_by_past(fresh: Series, h: float, past: Series, edges: Edges, hurst: Tensor) -> Series:
    """What to add to `fresh` increments so that they follow the `past` ones between `edges` ≤ 0.

    The motions are shaped (paths, noises, modes), and `hurst` is ([paths,] noises).
    """
    steps = fresh.shape[-1]
    places = np.unique(_widening(steps).clip(max=steps))
    ahead = h * torch.as_tensor(places).to(edges)
    of_past = torch.linalg.cholesky(_covariances(edges, edges, hurst))
    of_future = _covariances(ahead, ahead, hurst)
    shared = torch.linalg.solve_triangular(of_past, _covariances(edges, ahead, hurst), upper=False)
    free = torch.linalg.cholesky(of_future)
    given_past = torch.linalg.cholesky(of_future - shared.mT @ shared)

    sums = _sums_between(fresh, places).mT
    mean = shared.mT @ torch.linalg.solve_triangular(of_past, past.mT, upper=False)
    wanted = mean + given_past @ torch.linalg.solve_triangular(free, sums, upper=False)
    each_step = h * torch.arange(steps + 1).to(edges)
    weights = torch.cholesky_solve(wanted - sums, free)
    return weights.mT @ _covariances(ahead, each_step, hurst)


def coarsened(increments: Series, edges: Edges) -> tuple[Series, Edges]:
    """The same past on widening intervals, with its times counted from its end."""
    ages = (edges[-1] - edges).numpy(force=True)
    wanted = ages[-2] * _widening(ages[0] / ages[-2])
    nearest = np.abs(ages[:, None] - wanted).argmin(0)
    places = np.unique([0, *nearest])
    return _sums_between(increments, places), edges[places] - edges[-1]
