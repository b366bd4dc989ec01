"""A user's values at equally spaced points of a box."""

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .axis import Modes
from .dense import Dense
from .domain import Domain
from .intervals import Dirichlet, Neumann


def without_ends(values: Tensor, domain: Domain) -> Tensor:
    """Values from wall to wall along each axis, as values on a collocation grid."""
    for dim, basis in enumerate(domain.bases, -domain.mode_axes):
        count = values.shape[dim]
        if count < 3:
            raise InputError(f"GridValues: ends=True needs at least 3 points an axis, not {count}.")
        if isinstance(basis, Neumann):
            values = Dense(torch.as_tensor(_ends_to_midpoints(basis, count)).to(values))(
                values, dim
            )
        elif isinstance(basis, Dirichlet):
            values = values.narrow(dim, 1, count - 2)
        else:
            values = values.narrow(dim, 0, count - 1)
    return values


def _ends_to_midpoints(basis: Neumann, count: int) -> np.ndarray:
    """The matrix that interpolates by cosines from points that include the ends."""
    given = basis.functions(basis.start + np.linspace(0, basis.length, count), count)
    wanted = basis.functions(basis.start + basis.grid_for(count, "collocation").points, count)
    # These cosines are orthogonal under the trapezoid rule.
    trapezoid = np.ones(count)
    trapezoid[[0, -1]] = 0.5
    weighted = given.T * trapezoid
    return wanted @ (weighted / (weighted * given.T).sum(1, keepdims=True))


def seem_to_have_ends(values: Tensor, domain: Domain) -> bool:
    """Whether the first and last values along every axis look like those at the walls."""
    if values.is_meta:
        return False
    return all(
        _ends_meet_walls(values.detach().movedim(dim, 0), basis)
        for dim, basis in enumerate(domain.bases, -domain.mode_axes)
    )


def _ends_meet_walls(u: Tensor, basis: Modes) -> bool:
    """Whether both ends meet the walls' condition far more closely than their neighbours do."""
    if len(u) < 5:
        return False
    if isinstance(basis, Dirichlet):
        misses = torch.stack([u[0] - basis.left, u[-1] - basis.right])
    elif basis.robin_coefficients is None:
        misses = u[0] - u[-1]
    elif basis.holds_a_value:
        # Any data that such a wall has are not known here.
        misses = u[[0, -1]][[robin is None for robin in basis.robin_coefficients]]
    else:
        # A zero slope makes the first two differences 1:3 from a wall, and 1:2 from a midpoint.
        first, second = torch.stack([u[:3], u[-3:].flip(0)], dim=1).diff(dim=0)
        return bool((3 * first - second).norm() < 0.1 * (2 * first - second).norm())
    step = torch.stack([u[1] - u[0], u[-2] - u[-1]]).abs().max()
    return bool(misses.abs().max() < 1e-4 * step and step > 1e-4 * u.abs().max())
