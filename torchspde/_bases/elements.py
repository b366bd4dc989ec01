"""The eigenpairs and steady states of ∂ₓ(D ∂ₓu) + Vu, by Legendre elements.

A function is a sum of shapes on each panel: two hats, which join it to its neighbours, and
bubbles. `coefficients` always holds D and then V.
"""

import itertools
import math
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from .._core.errors import InputError, warn
from .._core.stored import stored_as
from . import eigenvectors
from .axis import RobinCoefficients
from .grids import EXACT, PANEL_PHASE, Panels, WavenumberBounds, panels
from .pieces import Pieces

ByShape = Annotated[Tensor, "panels shapes functions"]
Numbering = Annotated[np.ndarray, "panels shapes"]
SystemMatrix = Annotated[Tensor, "unknowns unknowns"]
_LEAST_DEGREE = 14
_DEGREE = 33
# An eigenproblem of this size takes about a quarter of a minute.
_SLOW_UNKNOWNS = 4000
# The points at which the modes' signs are settled.
_SAMPLES = 2048
# The index (panel, shape) of the hat at each wall.
_WALL_HATS = ((0, 0), (-1, 1))


@stored_as("CloseModes")
class CloseModes(NamedTuple):
    """The `numbers` of modes that are mixed, and the operator's entries between different ones."""

    numbers: Annotated[np.ndarray, "group"]
    matrix: Annotated[np.ndarray, "group group"]


class Eigenpairs(NamedTuple):
    """The eigenvalues from the largest down, their orthonormal functions, and any couplings."""

    eigenvalues: Annotated[Tensor, "modes"]
    functions: Pieces
    couplings: tuple[CloseModes, ...] = ()


class SteadyStates(NamedTuple):
    """The solutions p of ∂ₓ(D ∂ₓp) + Vp = shift·p that meet unit data at each wall."""

    shift: float
    functions: Pieces


def wall_layer_rate(robins: RobinCoefficients | None) -> float:
    """The rate at which a mode falls away from a wall that puts energy in, or else 0."""
    return max([0.0, *(-EXACT(robin).item() for robin in robins or () if robin is not None)])


def _shapes() -> Annotated[np.ndarray, "terms shapes"]:
    """The shapes as Legendre series: the hats, then bubbles whose derivatives are orthonormal."""
    shapes = np.zeros((_DEGREE + 1, _DEGREE + 1))
    shapes[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    for k in range(2, _DEGREE + 1):
        shapes[[k, k - 2], k] = np.array([1, -1]) / math.sqrt(4 * k - 2)
    return shapes


def _numbering(phases: np.ndarray, robins: RobinCoefficients | None) -> Numbering:
    """The unknown of each shape, counted from 1. A shape that is left out has 0."""
    count = len(phases)
    degrees = np.ceil(8 + 1.2 * phases + 2.5 * np.sqrt(phases)).clip(_LEAST_DEGREE, _DEGREE)
    numbers = np.arange(1, count * (_DEGREE + 1) + 1).reshape(count, -1)
    numbers[np.arange(_DEGREE + 1) > degrees[:, None]] = 0
    numbers[:-1, 1] = numbers[1:, 0]
    if robins is None:
        numbers[-1, 1] = numbers[0, 0]
    for robin, hat in zip(robins or (), _WALL_HATS, strict=False):
        if robin is None:
            numbers[hat] = 0
    return np.searchsorted(np.unique([0, *numbers.ravel()]), numbers)


def _assembled(local: Annotated[Tensor, "panels shapes shapes"], numbers: Numbering) -> Tensor:
    size = numbers.max() + 1
    index = torch.as_tensor(numbers)
    places = (index[:, :, None], index[:, None, :])
    return local.new_zeros(size, size).index_put(places, local, accumulate=True)[1:, 1:]


def _by_shape(vectors: Annotated[Tensor, "unknowns functions"], numbers: Numbering) -> ByShape:
    return torch.nn.functional.pad(vectors, (0, 0, 1, 0))[torch.as_tensor(numbers)]


def _is_positive_definite(matrix: SystemMatrix) -> bool:
    return not torch.linalg.cholesky_ex(matrix).info


def _lowest(
    stiffness: SystemMatrix, mass: SystemMatrix, shift: float, count: int
) -> tuple[Tensor, Tensor]:
    """1/(λ + shift) for the `count` lowest λ of stiffness·v = λ·mass·v, and their vectors.

    Solving for that inverse keeps the low modes exact beside a very short panel.
    """
    while not _is_positive_definite(stiffness.detach() + (shift / 2) * mass):
        shift *= 8
    root = torch.linalg.cholesky(stiffness + shift * mass)
    half = torch.linalg.solve_triangular(root, mass, upper=False)
    inverses, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
    inverses = inverses[-count:].flip(0)
    vectors = vectors[:, -count:].flip(1)
    return inverses, torch.linalg.solve_triangular(root.T, vectors, upper=True) / inverses.sqrt()


class _QuadraticForms:
    """The operator's quadratic forms, by Gauss's rule on the panels between `edges`."""

    def __init__(
        self, coefficients: Pieces, robins: RobinCoefficients | None, edges: np.ndarray
    ) -> None:
        nodes, weights = legendre.leggauss(_DEGREE + 9)
        half_widths = np.diff(edges)[:, None] / 2
        x = edges[:-1, None] + half_widths * (nodes + 1)
        D, V = coefficients(x.ravel()).unflatten(1, x.shape)
        self.edges = edges
        self.shapes = _shapes()
        self.values = EXACT(legendre.legvander(nodes, _DEGREE) @ self.shapes)
        self.slopes = EXACT(legendre.legvander(nodes, _DEGREE - 1) @ legendre.legder(self.shapes))
        self.largest_potential = V.detach().max()
        # The rate of diffusion across the whole interval.
        self.slow_rate = D.detach().mean().item() / edges[-1] ** 2
        self.mass_weights = EXACT(weights * half_widths)
        self.diffusion_weights = D * EXACT(weights / half_widths)
        self.potential_weights = V * self.mass_weights
        self.wall_diffusivities = coefficients(edges[[0, -1]])[0]
        self.wall_weights = torch.zeros(len(half_widths), _DEGREE + 1, dtype=torch.float64)
        for side, robin in enumerate(robins or ()):
            if robin is not None:
                self.wall_weights[_WALL_HATS[side]] = robin * self.wall_diffusivities[side]

    def matrices(
        self, numbers: Numbering, shift: Tensor | float
    ) -> tuple[SystemMatrix, SystemMatrix]:
        """The stiffness matrix of `shift` less the operator, and the mass matrix."""

        def products(weights: Tensor, shapes: Tensor) -> Annotated[Tensor, "panels shapes shapes"]:
            return shapes.T @ (weights[:, :, None] * shapes)

        mass = products(self.mass_weights, self.values)
        diffusion = products(self.diffusion_weights, self.slopes)
        potential = products(self.potential_weights, self.values)
        stiffness = diffusion - potential + shift * mass + self.wall_weights.diag_embed()
        return _assembled(stiffness, numbers), _assembled(mass, numbers)

    def rayleigh_quotients(self, by_shape: ByShape) -> Annotated[Tensor, "functions"]:
        """The eigenvalues of normalised functions. As sums of squares they are exact near 0."""

        def squares(weights: Tensor, values: Tensor) -> Tensor:
            return (weights[:, :, None] * values**2).sum((0, 1))

        potential = squares(self.potential_weights, self.values @ by_shape)
        walls = squares(self.wall_weights, by_shape)
        diffusion = squares(self.diffusion_weights, self.slopes @ by_shape)
        return potential - walls - diffusion

    def pieces(self, by_shape: ByShape) -> Pieces:
        return Pieces(self.edges, (EXACT(self.shapes) @ by_shape).movedim(-1, 0))


def eigenpairs(
    coefficients: Pieces, robins: RobinCoefficients | None, bounds: WavenumberBounds, count: int
) -> Eigenpairs:
    """The `count` largest eigenvalues and their functions."""
    edges, phases = panels(bounds)
    # Symmetric panels could give two unwanted modes one eigenvalue, and so a gradient of 0/0.
    inner = np.flatnonzero(~np.isin(edges, bounds.breaks))
    edges[inner] += 0.01 * np.sin(inner**2 + 1) * (edges[inner + 1] - edges[inner])
    forms = _QuadraticForms(coefficients, robins, edges)
    numbers = _numbering(phases, robins)
    if numbers.max() > max(_SLOW_UNKNOWNS, 10 * count):
        warn(
            f"The linear part's coefficients vary so much that its modes take a dense eigenproblem "
            f"of size {numbers.max()}, which may need minutes. Shorten the domain, smooth the "
            "coefficients, or move a potential to the drift."
        )
    # With the largest V taken out, the rest is positive but for a wall that puts energy in.
    stiffness, mass = forms.matrices(numbers, forms.largest_potential)
    inverses, vectors = _lowest(stiffness, mass, 10 * forms.slow_rate, count)
    levels = inverses.detach().numpy()
    if stiffness.requires_grad and eigenvectors.equal_groups(levels):
        raise InputError(
            "The linear part's coefficients in x need gradients, but its eigenvalues come in "
            "equal pairs, as on a periodic axis. Move the part that is learned to the drift."
        )
    by_shape = _by_shape(vectors, numbers)
    sample_points = (np.arange(_SAMPLES) + 0.382) * edges[-1] / _SAMPLES
    samples = forms.pieces(by_shape.detach())(sample_points).T
    rotation = eigenvectors.canonical(levels, samples.numpy())
    couplings = []
    for group in eigenvectors.equal_groups(levels):
        unmixed = forms.rayleigh_quotients(by_shape[..., group]).numpy()
        mixing = rotation[np.ix_(group, group)]
        matrix = mixing.T @ np.diag(unmixed - unmixed[0]) @ mixing
        couplings.append(CloseModes(group, matrix - np.diag(matrix.diagonal())))
    by_shape = by_shape @ EXACT(rotation)
    return Eigenpairs(forms.rayleigh_quotients(by_shape), forms.pieces(by_shape), tuple(couplings))


def _graded_panels(coefficients: Pieces, robins: RobinCoefficients) -> Panels:
    """Panels that double in width from each break, where a steady state can have a thin layer."""
    potentials = coefficients(np.linspace(0, coefficients.breaks[-1], 512))[1]
    top = potentials.max().clamp(min=0).item()
    edges: list[float] = [0.0]
    phases: list[float] = []
    for low, high in itertools.pairwise(coefficients.breaks):
        D, V = coefficients(low + (high - low) * (np.arange(64) + 0.5) / 64).detach()
        decay = ((top - V).abs() / D).sqrt().max().item() + 2 * wall_layer_rate(robins)
        half_width = (high - low) / 2
        doublings = math.ceil(math.log2(max(decay * half_width / PANEL_PHASE, 1)))
        depths = half_width * 0.5 ** np.arange(doublings)
        own = np.unique([low, *(low + depths), *(high - depths[1:]), high])
        edges.extend(own[1:])
        phases.extend(decay * np.diff(own) / 2)
    return Panels(np.array(edges), np.array(phases))


def steady_states(coefficients: Pieces, robins: RobinCoefficients) -> SteadyStates:
    """The steady states, shifted only if V or a wall puts energy in, or a mode hardly decays."""
    edges, phases = _graded_panels(coefficients, robins)
    forms = _QuadraticForms(coefficients, robins, edges)
    # The hats at the walls stay, since data may set their values.
    numbers = _numbering(phases, (0.0, 0.0))
    stiffness, mass = forms.matrices(numbers, 0.0)
    identity = EXACT(np.eye(len(mass)))
    wall_hats = identity[:, [numbers[hat] - 1 for hat in _WALL_HATS]]
    is_held = torch.tensor([robin is None for robin in robins])
    is_free = wall_hats[:, is_held].sum(1) == 0
    shift = max(forms.largest_potential.item(), 0.0)
    margin = 1e-4 * forms.slow_rate
    while not _is_positive_definite((stiffness + (shift - margin) * mass)[is_free][:, is_free]):
        margin = 0.1 * forms.slow_rate + shift / 2
        shift = 2 * shift + forms.slow_rate
    system = torch.where(is_free[:, None], stiffness + shift * mass, identity)
    loads = wall_hats * torch.where(is_held, 1.0, forms.wall_diffusivities)
    return SteadyStates(shift, forms.pieces(_by_shape(torch.linalg.solve(system, loads), numbers)))
