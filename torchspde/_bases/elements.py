"""The eigenpairs and steady states of ∂ₓ(D ∂ₓu) + Vu, by Legendre elements."""

import itertools
import math
from typing import Annotated

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._core.errors import InputError
from . import eigenvectors
from .axis import RobinCoefficients
from .grids import EXACT, PANEL_PHASE, WavenumberBounds, panels
from .pieces import Pieces

ByShape = Annotated[Tensor, "panels shapes functions"]
_LEAST_DEGREE, _DEGREE, _SAMPLES = 14, 33, 2048
# The panel and the shape at each wall.
_ENDS = (0, 0), (-1, 1)


def _shapes() -> Annotated[np.ndarray, "terms shapes"]:
    """As Legendre series: the two hats, then bubbles whose derivatives are orthonormal."""
    shapes = np.zeros((_DEGREE + 1, _DEGREE + 1))
    shapes[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    for k in range(2, _DEGREE + 1):
        shapes[[k, k - 2], k] = np.array([1, -1]) / math.sqrt(4 * k - 2)
    return shapes


def _numbering(
    phases: np.ndarray, ratios: RobinCoefficients | None
) -> Annotated[np.ndarray, "panels shapes"]:
    """The unknown of each shape, counted from 1. A shape that is left out has 0."""
    count = len(phases)
    degrees = np.ceil(8 + 1.2 * phases + 2.5 * np.sqrt(phases)).clip(_LEAST_DEGREE, _DEGREE)
    numbers = np.arange(1, count * (_DEGREE + 1) + 1).reshape(count, -1)
    numbers[np.arange(_DEGREE + 1) > degrees[:, None]] = 0
    numbers[:-1, 1] = numbers[1:, 0]
    if ratios is None:
        numbers[-1, 1] = numbers[0, 0]
    for ratio, end in zip(ratios or (), _ENDS, strict=False):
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


class _Forms:
    """The operator's quadratic forms, on the panels between `edges`."""

    def __init__(
        self, coefficients: Pieces, ratios: RobinCoefficients | None, edges: np.ndarray
    ) -> None:
        nodes, weights = legendre.leggauss(_DEGREE + 9)
        self.edges, self.shapes, half = edges, _shapes(), np.diff(edges)[:, None] / 2
        self.values = EXACT(legendre.legvander(nodes, _DEGREE) @ self.shapes)
        self.slopes = EXACT(legendre.legvander(nodes, _DEGREE - 1) @ legendre.legder(self.shapes))
        x = edges[:-1, None] + half * (nodes + 1)
        D, V = coefficients(x.ravel()).unflatten(1, x.shape)
        self.top, self.slow_rate = V.detach().max(), D.detach().mean().item() / edges[-1] ** 2
        self.weights = EXACT(weights * half)
        self.bending, self.growth = D * EXACT(weights / half), V * self.weights
        self.at_walls = coefficients(edges[[0, -1]])[0]
        self.walls = torch.zeros(len(half), _DEGREE + 1, dtype=torch.float64)
        for ratio, end, D in zip(ratios or (), _ENDS, self.at_walls, strict=False):
            self.walls[end] = 0.0 if ratio is None else ratio * D

    def matrices(self, numbers: np.ndarray, shift: Tensor | float) -> tuple[Tensor, Tensor]:
        """Of `shift` less the operator, and of the identity."""

        def products(weight: Tensor, of: Tensor) -> Annotated[Tensor, "panels shapes shapes"]:
            return of.T @ (weight[:, :, None] * of)

        masses = products(self.weights, self.values)
        local = products(self.bending, self.slopes) - products(self.growth, self.values)
        local = local + shift * masses + self.walls.diag_embed()
        return _assembled(local, numbers), _assembled(masses, numbers)

    def rates(self, by_shape: ByShape) -> Annotated[Tensor, "functions"]:
        """As sums of squares these are exact to rounding, the 0 of a conserved mass too."""

        def squares(weight: Tensor, of: Tensor) -> Tensor:
            return (weight[:, :, None] * of**2).sum((0, 1))

        rates = squares(self.growth, self.values @ by_shape) - squares(self.walls, by_shape)
        return rates - squares(self.bending, self.slopes @ by_shape)

    def pieces(self, by_shape: ByShape) -> Pieces:
        return Pieces(self.edges, (EXACT(self.shapes) @ by_shape).movedim(-1, 0))


def _by_shape(vectors: Annotated[Tensor, "unknowns functions"], numbers: np.ndarray) -> ByShape:
    return torch.nn.functional.pad(vectors, (0, 0, 1, 0))[torch.as_tensor(numbers)]


def eigenpairs(
    coefficients: Pieces, ratios: RobinCoefficients | None, pace: WavenumberBounds, count: int
) -> tuple[Annotated[Tensor, "modes"], Pieces]:
    """The `count` largest eigenvalues and their functions, for `coefficients` D and V."""
    edges, phases = panels(pace)
    # Symmetric panels could give two unwanted modes one eigenvalue, and so a gradient of 0/0.
    inner = np.flatnonzero(~np.isin(edges, pace.breaks))
    edges[inner] += 0.01 * np.sin(inner**2 + 1) * (edges[inner + 1] - edges[inner])
    forms, numbers = _Forms(coefficients, ratios, edges), _numbering(phases, ratios)
    # With the largest V taken out, the rest is positive but for a wall that puts energy in.
    stiffness, mass = forms.matrices(numbers, forms.top)
    inverses, vectors = _lowest(stiffness, mass, 10 * forms.slow_rate, count)
    if stiffness.requires_grad and eigenvectors.groups(inverses.detach().numpy()):
        raise InputError(
            "The linear part's coefficients in x need gradients, but its eigenvalues come in "
            "equal pairs, as on a periodic axis. Move the part that is learned to the drift."
        )
    by_shape = _by_shape(vectors, numbers)
    rough = forms.pieces(by_shape.detach())
    samples = rough((np.arange(_SAMPLES) + 0.382) * edges[-1] / _SAMPLES).T
    by_shape = by_shape @ EXACT(eigenvectors.canonical(inverses.detach().numpy(), samples.numpy()))
    return forms.rates(by_shape), forms.pieces(by_shape)


def _graded(coefficients: Pieces, ratios: RobinCoefficients) -> tuple[np.ndarray, np.ndarray]:
    """Panels that double in width from each break, where a steady state can have a thin layer."""
    inward = max([0.0, *(-EXACT(ratio).item() for ratio in ratios if ratio is not None)])
    top = coefficients(np.linspace(0, coefficients.breaks[-1], 512))[1].max().clamp(min=0).item()
    edges: list[float] = [0.0]
    phases: list[float] = []
    for low, high in itertools.pairwise(coefficients.breaks):
        D, V = coefficients(low + (high - low) * (np.arange(64) + 0.5) / 64).detach()
        decay, half = ((top - V).abs() / D).sqrt().max().item() + 2 * inward, (high - low) / 2
        doublings = math.ceil(math.log2(max(decay * half / PANEL_PHASE, 1)))
        depths = half * 0.5 ** np.arange(doublings)
        own = np.unique([low, *(low + depths), *(high - depths[1:]), high])
        edges, phases = [*edges, *own[1:]], [*phases, *(decay * np.diff(own) / 2)]
    return np.array(edges), np.array(phases)


def steady_states(coefficients: Pieces, ratios: RobinCoefficients) -> tuple[float, Pieces]:
    """A shift s, and the solutions of ∂ₓ(D ∂ₓp) + Vp = sp that meet unit data at each wall.

    The shift is 0 unless V or a wall puts energy in, or a mode hardly decays.
    """
    edges, phases = _graded(coefficients, ratios)
    forms, numbers = _Forms(coefficients, ratios, edges), _numbering(phases, (0.0, 0.0))
    stiffness, mass = forms.matrices(numbers, 0.0)
    unit, ends = EXACT(np.eye(len(mass))), [numbers[end] - 1 for end in _ENDS]
    is_held = torch.tensor([ratio is None for ratio in ratios])
    free = unit[:, ends][:, is_held].sum(1) == 0
    shift, margin = max(forms.top.item(), 0.0), 1e-4 * forms.slow_rate
    while torch.linalg.cholesky_ex((stiffness + (shift - margin) * mass)[free][:, free]).info:
        shift, margin = 2 * shift + forms.slow_rate, 0.1 * forms.slow_rate + shift / 2
    system = torch.where(free[:, None], stiffness + shift * mass, unit)
    states = torch.linalg.solve(system, unit[:, ends] * torch.where(is_held, 1.0, forms.at_walls))
    return shift, forms.pieces(_by_shape(states, numbers))
