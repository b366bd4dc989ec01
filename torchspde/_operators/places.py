"""A domain and its walls, in words."""

from collections.abc import Sequence
from typing import Any

from .._bases.box import Box
from .._bases.conditions import Condition, Flux, Robin, Slope
from .._bases.eigenbasis import Scattered
from .._bases.intervals import Dirichlet, Neumann
from .._bases.mesh import Mesh
from .._bases.segment import Segment
from .wording import DEFAULT, call_text, value_text


def domain(box: Box) -> str:
    return box.describe()  # BRIDGE: use Domain.describe


def _condition(parts: Sequence[Condition], along: str) -> str:
    """`parts` has the real part's, and for a complex field the imaginary part's too."""
    wall, texts = parts[0], [call_text(part.g, *part.form) for part in parts]
    is_numbers = len(parts) > 1 and not wall.form and texts[1] != "0"
    g = f"{texts[0]} + {texts[1]}*i" if is_numbers else texts[0]
    if isinstance(wall, Robin):
        return f"({value_text(wall.a)})*u + ({value_text(wall.b)})*du/dn = {g}"
    if isinstance(wall, Flux):
        return f"outward flux {g}"
    return f"slope du/d{along} = {g}" if isinstance(wall, Slope) else f"value {g}"


def _axis(parts: Sequence[Any], along: str) -> str:
    axis = parts[0]
    if isinstance(axis, Mesh):
        return _condition([part.wall for part in parts], "n")
    if isinstance(axis, Segment):
        if axis.left is None:
            return "periodic"
        left, right = (
            _condition(each, along) for each in zip(*(p._walls for p in parts), strict=True)
        )
        return (
            f"{left} at both ends" if left == right else f"{left} on the left, {right} on the right"
        )
    if isinstance(axis, Dirichlet):
        if axis.left == axis.right:
            return f"Dirichlet, value {axis.left:.7g} at both ends" + DEFAULT * (not axis.left)
        return f"Dirichlet, value {axis.left:.7g} on the left and {axis.right:.7g} on the right"
    if isinstance(axis, Neumann):
        return "Neumann, slope 0 at both ends"
    return "those of the eigenbasis" if isinstance(axis, Scattered) else type(axis).__name__.lower()


def walls(boxes: Sequence[Box], field: int, count: int) -> str:
    """Of the `count` real fields from `field` on, which are the parts of one."""
    own = [boxes[(field + part) % len(boxes)].axes for part in range(count)]
    each = zip("xyz", zip(*own, strict=True), strict=False)
    return "\n".join(f"{x}: " * (len(own[0]) > 1) + _axis(parts, x) for x, parts in each)
