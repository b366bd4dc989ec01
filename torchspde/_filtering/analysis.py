"""The analysis of a square-root ensemble Kalman filter, in the symmetric form.

With n paths, let A be their deviations from the mean. Let S be those of their predicted
observations over the sensors' errors and over √(n − 1), and d the innovation over those errors.
With C = I + SSᵀ, the mean gains AᵀC⁻¹Sd/√(n − 1), and the deviations become C^(−1/2) A. All of it
is worked out on the smaller of the two sides of S.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._noise.address import ROTATION, Continuation
from .._noise.stream import Stream

Ensemble = Annotated[Tensor, "paths size"]
Square = Annotated[Tensor, "rank rank"]
# More paths than these are rotated in groups, so that the cost grows only as their number.
_MOST_IN_GROUP = 48
# A rotation follows every so-manyth analysis. With one after each, 20 paths lose the signal of the
# Kuramoto-Sivashinsky equation several times as often, and with none they are less accurate.
_ANALYSES_PER_ROTATION = 6


class Analysis(NamedTuple):
    """The ensemble after an observation, and what that observation says of the forecast.

    Attributes:
        distance: the innovation's squared length in units of its predicted covariance.
        log_likelihood: the log of the Gaussian density that the forecast gave the observation.
    """

    mean: Annotated[Tensor, "size"]
    deviations: Ensemble
    distance: Tensor
    log_likelihood: Tensor


def _root(rows: Annotated[Tensor, "rank length"], lengths: Annotated[Tensor, "rank"]) -> Square:
    """(I + ZZᵀ)^(1/2), for the Z whose `rows` are orthogonal and have these `lengths`."""
    diagonal = (1 + lengths**2).sqrt()
    if not rows.requires_grad:
        return diagonal.diag()
    # The gradient of an SVD divides by the differences of singular values, which are often 0. So
    # its value is kept, and the root is expanded to second order in a change whose value is 0.
    product = rows @ rows.T
    change = product - product.detach()
    sums = diagonal[:, None] + diagonal
    first_order = change / sums
    return diagonal.diag() + (change - first_order @ first_order) / sums


def analysis(
    states: Ensemble,
    predicted: Annotated[Tensor, "paths sensors"],
    observed: Annotated[Tensor, "sensors"],
    errors: Annotated[Tensor, "sensors"],
) -> Analysis:
    """The Kalman update of `states`, which predict observations with independent `errors`."""
    paths, sensors = predicted.shape
    mean = states.mean(0)
    A = states - mean
    expected = predicted.mean(0)
    S = (predicted - expected) / (errors * math.sqrt(paths - 1))
    d = (observed - expected) / errors
    U, singular_values, Vt = torch.linalg.svd(S.detach(), full_matrices=False)
    if paths <= sensors:
        Z = U.T @ S
        root = _root(Z, singular_values)
        inverse = root.inverse()
        weights = U @ (inverse @ (inverse @ (Z @ d)))
        deviations = U @ inverse @ U.T @ A
    else:
        Z = Vt @ S.T
        root = _root(Z, singular_values)
        inverse = root.inverse()
        weights = Z.T @ (inverse @ (inverse @ (Vt @ d)))
        shrinking = torch.linalg.solve(root + torch.eye(sensors).to(root), inverse)
        deviations = A - Z.T @ (shrinking @ (Z @ A))

    distance = weights.square().sum() + (d - weights @ S).square().sum()
    log_volume = root.logdet() + errors.log().sum() + sensors * math.log(2 * math.pi) / 2
    gain = weights @ A / math.sqrt(paths - 1)
    return Analysis(mean + gain, deviations, distance, -distance / 2 - log_volume)


class Rotations:
    """Random rotations among the paths, which keep the ensemble's mean and its covariance.

    Without them a nonlinear equation gathers the spread in a few outlying paths. Each depends only
    on the seed, on the number of `paths` and on that of its analysis, which is below `count`.
    """

    def __init__(self, seed: int, paths: int, count: int) -> None:
        self._paths = paths
        self._size = paths // math.ceil(paths / _MOST_IN_GROUP)
        normals = paths + self._size * (self._size - 1)
        address = Continuation(seed, 1, (normals,), count, count, ROTATION)
        self._stream = Stream(address, np.arange(1), torch.device("cpu"))
        # An orthonormal basis of a group's deviations, which sum to 0.
        centred = torch.eye(self._size, dtype=torch.float64, device="cpu") - 1 / self._size
        self._basis = torch.linalg.qr(centred[:, 1:]).Q

    def __call__(self, deviations: Ensemble, number: int) -> Ensemble:
        """The deviations after an analysis, rotated within random groups if that is due."""
        if (number + 1) % _ANALYSES_PER_ROTATION:
            return deviations
        own = number // _ANALYSES_PER_ROTATION
        normals = self._stream.take(own, own + 1).flatten()
        basis = self._basis
        q, r = torch.linalg.qr(basis.T @ normals[self._paths :].reshape(basis.shape))
        rotation = basis @ (q * r.diagonal().sign()) @ basis.T + 1 / self._size
        grouped = self._paths - self._paths % self._size
        rows = normals[: self._paths].argsort()[:grouped].to(deviations.device)
        rotated = rotation.to(deviations) @ deviations[rows].unflatten(0, (-1, self._size))
        return deviations.index_copy(0, rows, rotated.flatten(0, 1))
