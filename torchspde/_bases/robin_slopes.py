"""How a mesh's eigenpairs change with the coefficient r of its Robin wall, to first order."""

from typing import Annotated

import numpy as np

from .._core.errors import InputError
from . import eigenvectors
from .point_basis import NodeValues
from .triangle_elements import MeshEigenpairs, TriangleElements

# The operator is inverted this near an eigenvalue, relative to its size.
_NEAR = 1e-11
# Modes of one eigenvalue must stay so, up to this share of its slope.
_MOST_SPLITTING = 1e-4


def eigenpair_slopes(elements: TriangleElements, modes: int) -> MeshEigenpairs:
    """The derivatives by r of the first so many eigenvalues, and of their functions."""
    eigenvalues, functions = elements.computed_eigenpairs(modes)
    levels = (functions * (elements.operator @ functions)).sum(0) + elements.shift
    in_group = {int(n): group for group in eigenvectors.equal_groups(levels) for n in group}
    slopes = np.zeros(functions.shape)
    for number in range(modes):
        group = in_group.get(number, np.array([number]))
        if group[0] == number:
            slopes[:, group] = _slopes_of_group(elements, functions[:, group], levels[number])
    eigenvalues = eigenvalues[:modes]
    functions = functions[:, :modes]
    slopes = slopes[:, :modes]

    # An eigenvalue is −energy/mass, with the mean of the lumped mass, 1, and the full one.
    masses = (1 + (functions * (elements.mass @ functions)).sum(0)) / 2
    mass_slopes = (slopes * (elements.mass @ functions)).sum(0)
    energy_slopes = elements.wall_weights @ functions**2
    return MeshEigenpairs(-(energy_slopes + eigenvalues * mass_slopes) / masses, slopes)


def _slopes_of_group(
    elements: TriangleElements, functions: Annotated[np.ndarray, "points group"], level: float
) -> NodeValues:
    """The slopes of `functions` that share an eigenvalue, which is `level` less the shift."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    weights = elements.weights[:, None]
    loads = elements.wall_weights[:, None] * functions
    within = functions.T @ loads
    splitting = within - within[0, 0] * np.eye(len(within))
    if np.abs(splitting).max() > _MOST_SPLITTING * within.max():
        raise InputError(
            f"Mesh: at a/b = {elements.robin:g} some modes share an eigenvalue by accident, so "
            "they have no gradient in it. Start from a slightly larger a."
        )
    near = level * (1 + _NEAR) - elements.shift
    solve = splu((elements.operator - sparse.diags(near * elements.weights)).tocsc()).solve
    across = solve(weights * functions @ within - loads)
    across -= functions @ (functions.T @ (weights * across))
    return across + functions @ eigenvectors.canonical_turn(functions, across)
