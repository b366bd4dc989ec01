"""The eigenpairs of ∂ₓ(D ∂ₓu) + Vu, by Legendre elements."""

import math
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._errors import InputError
from . import eigenvectors
from .axis import EXACT, Pace, Ratios, panels
from .pieces import Pieces

_LEAST_DEGREE, _DEGREE, _SAMPLES = 14, 33, 2048


def _shapes() -> Annotated[np.ndarray, "terms shapes"]:
    """As Legendre series: the two hats, then bubbles whose derivatives are orthonormal."""
    shapes = np.zeros((_DEGREE + 1, _DEGREE + 1))
    shapes[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    for k in range(2, _DEGREE + 1):
        shapes[[k, k - 2], k] = np.array([1, -1]) / math.sqrt(4 * k - 2)
    return shapes


def _numbering(phases: np.ndarray, ratios: Ratios | None) -> Annotated[np.ndarray, "panels shapes"]:
    """The unknown of each shape, counted from 1. A shape that is left out has 0."""
    count = len(phases)
    degrees = np.ceil(8 + 1.2 * phases + 2.5 * np.sqrt(phases)).clip(_LEAST_DEGREE, _DEGREE)
    numbers = np.arange(1, count * (_DEGREE + 1) + 1).reshape(count, -1)
    numbers[np.arange(_DEGREE + 1) > degrees[:, None]] = 0
    numbers[:-1, 1] = numbers[1:, 0]
    if ratios is None:
        numbers[-1, 1] = numbers[0, 0]
    for ratio, end in zip(ratios or (), ((0, 0), (-1, 1)), strict=False):
        numbers[end] *= ratio is not None
    return np.searchsorted(np.unique([0, *numbers.ravel()]), numbers)


def _assembled(local: Tensor, numbers: np.ndarray) -> Tensor:
    size, index = numbers.max() + 1, torch.as_tensor(numbers)
    where = index[:, :, None], index[:, None, :]
    return local.new_zeros(size, size).index_put(where, local, accumulate=True)[1:, 1:]


def _lowest(stiffness: Tensor, mass: Tensor, shift: float, count: int) -> tuple[Tensor, Tensor]:
    """Solving for 1/(λ + shift) keeps the low modes exact beside a very short panel."""
    while torch.linalg.cholesky_ex(stiffness.detach() + (shift / 2) * mass).info:
        shift *= 8
    root = torch.linalg.cholesky(stiffness + shift * mass)
    half = torch.linalg.solve_triangular(root, mass, upper=False)
    inverses, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
    inverses, vectors = inverses[-count:].flip(0), vectors[:, -count:].flip(1)
    return inverses, torch.linalg.solve_triangular(root.T, vectors, upper=True) / inverses.sqrt()


def eigenpairs(
    coefficients: Pieces, ratios: Ratios | None, pace: Pace, count: int
) -> tuple[Annotated[Tensor, "modes"], Pieces]:
    """The `count` largest eigenvalues and their functions, for `coefficients` D and V."""
    edges, phases = panels([pace])
    # Symmetric panels could give two unwanted modes one eigenvalue, and so a gradient of 0/0.
    inner = np.flatnonzero(~np.isin(edges, pace.breaks))
    edges[inner] += 0.01 * np.sin(inner**2 + 1) * (edges[inner + 1] - edges[inner])
    (nodes, weights), shapes = legendre.leggauss(_DEGREE + 9), _shapes()
    half, numbers = np.diff(edges)[:, None] / 2, _numbering(phases, ratios)
    values = EXACT(legendre.legvander(nodes, _DEGREE) @ shapes)
    slopes = EXACT(legendre.legvander(nodes, _DEGREE - 1) @ legendre.legder(shapes))
    x = edges[:-1, None] + half * (nodes + 1)
    D, V = coefficients(x.ravel()).unflatten(1, x.shape)

    def products(weight: Tensor, of: Tensor) -> Annotated[Tensor, "panels shapes shapes"]:
        return of.T @ (weight[:, :, None] * of)

    bending, growth = D * EXACT(weights / half), V * EXACT(weights * half)
    # With the largest V taken out, the rest is positive but for a wall that puts energy in.
    top, walls = V.detach().max(), torch.zeros(*numbers.shape, dtype=torch.float64)
    for ratio, end, at in zip(ratios or (), ((0, 0), (-1, 1)), edges[[0, -1]], strict=False):
        walls[end] = 0.0 if ratio is None else ratio * coefficients(np.array([at]))[0, 0]
    masses = products(EXACT(weights * half), values)
    local = products(bending, slopes) - products(growth, values) + top * masses
    stiffness, mass = (_assembled(m, numbers) for m in (local + walls.diag_embed(), masses))
    shift = 10 * D.detach().mean().item() / edges[-1] ** 2
    inverses, vectors = _lowest(stiffness, mass, shift, count)
    if stiffness.requires_grad and eigenvectors.groups(inverses.detach().numpy()):
        raise InputError(
            "The linear part's coefficients in x need gradients, but its eigenvalues come in "
            "equal pairs, as on a periodic axis. Move the part that is learned to the drift."
        )
    by_shape = torch.nn.functional.pad(vectors, (0, 0, 1, 0))[torch.as_tensor(numbers)]
    rough = Pieces(edges, (EXACT(shapes) @ by_shape).detach().movedim(-1, 0))
    samples = rough((np.arange(_SAMPLES) + 0.382) * edges[-1] / _SAMPLES).T
    by_shape = by_shape @ EXACT(eigenvectors.canonical(inverses.detach().numpy(), samples.numpy()))

    def weighted_squares(weight: Tensor, of: Tensor) -> Tensor:
        return (weight[:, :, None] * of**2).sum((0, 1))

    # As sums of squares these are exact to rounding, the 0 of a conserved mass too.
    rates = weighted_squares(growth, values @ by_shape) - weighted_squares(walls, by_shape)
    rates = rates - weighted_squares(bending, slopes @ by_shape)
    return rates, Pieces(edges, (EXACT(shapes) @ by_shape).movedim(-1, 0))
