"""The map from a term's product on the grid to the coefficients of its outer derivative."""

import torch

from ..._bases.space import Space
from ..._core.types import LinearMap, PerMode
from ..derivatives import AXES, Words, axis_of


def outer_map(words: Words, space: Space) -> LinearMap:
    """The map from the values of f to the coefficients of `words`(f). The last word acts first.

    Noise has no derivatives to speak of, so all are moved onto the basis, with no terms from the
    walls. For one derivative, that means that nothing crosses a wall. For more of them across a
    wall, it also takes f to be 0 where the wall holds a value.
    """
    if not space.domain.is_laplacian:
        if "invlap" in words:
            plain = space.with_laplacian_modes()
            solved = outer_map(words, plain)
            return lambda values: space.to_coefficients(plain.to_values(solved(values)))
        words = tuple(" ".join(words).replace("lap", "dx dx").split())
    if "invlap" in words[1:]:
        # It solves Poisson's equation with the basis's walls, so it commutes with no derivative.
        at = words.index("invlap", 1)
        last = outer_map(words[:at], space)
        first = outer_map(words[at:], space)
        return lambda values: last(space.to_values(first(values)))

    by_parts = _by_parts([axis_of(word, space) for word in words if word in AXES], space)
    power = words.count("lap") - words.count("invlap")
    if "lap" not in words and "invlap" not in words:
        return by_parts
    factor = _power_of_laplacian(power, space)
    return lambda values: factor * by_parts(values)


def _power_of_laplacian(power: int, space: Space) -> PerMode:
    """Its eigenvalues, with 0 for the constant mode."""
    eigenvalues = space.laplacian()
    varies = eigenvalues != 0
    return torch.where(varies, torch.where(varies, eigenvalues, 1.0) ** power, 0.0)


def _by_parts(axes: list[int], space: Space) -> LinearMap:
    """f to ±⟨f, ∂eᵢ⟩, with one derivative for each entry of `axes`."""
    if not axes:
        return space.to_coefficients
    if len(axes) == 1:
        return space.conservative_derivative(axes[0])
    return space.analysis(tuple(axes.count(axis) for axis in range(len(AXES))))
