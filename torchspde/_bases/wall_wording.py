"""The walls of a basis in words, as a user wrote them."""

from collections.abc import Sequence

from .._core.wording import DEFAULT, call_text, value_text
from .axis import Modes
from .box import Box
from .conditions import Condition, Flux, Robin, Slope
from .cylinder import CYLINDER_WALLS
from .intervals import Dirichlet, Neumann
from .mesh import Mesh
from .point_basis import PointBasis
from .segment import Segment
from .sphere_axes import SphereAxis


def _condition_text(parts: Sequence[Condition], along: str) -> str:
    """One wall's condition. `parts` has the real part's, and a complex field's imaginary one."""
    wall = parts[0]
    if wall._living:
        return wall._living
    data, *imaginary = [call_text(part.g, *part.form) for part in parts]
    # The text of a formula holds both parts already.
    if imaginary and not wall.form and imaginary[0] != "0":
        data = f"{data} + {imaginary[0]}*i"
    if isinstance(wall, Robin):
        return f"({value_text(wall.a)})*u + ({value_text(wall.b)})*du/dn = {data}"
    if isinstance(wall, Flux):
        return f"outward flux {data}"
    if isinstance(wall, Slope):
        return f"slope du/d{along} = {data}"
    return f"value {data}"


def _axis_text(parts: Sequence[Modes | Segment], along: str) -> str:
    axis = parts[0]

    def side_text(side: int, direction: str) -> str:
        return _condition_text([part._conditions_by_side[side] for part in parts], direction)

    if isinstance(axis, PointBasis):
        return side_text(1, "n") if axis._conditions_by_side else "those of the eigenbasis"
    if axis._conditions_by_side:
        left = side_text(0, along)
        right = side_text(1, along)
        if left == right:
            return f"{left} at both ends"
        return f"{left} on the left, {right} on the right"
    if isinstance(axis, Dirichlet):
        if axis.left != axis.right:
            return f"Dirichlet, value {axis.left:.7g} on the left and {axis.right:.7g} on the right"
        text = f"Dirichlet, value {axis.left:.7g} at both ends"
        return text if axis.left else text + DEFAULT
    if isinstance(axis, Neumann):
        return "Neumann, slope 0 at both ends"
    return "periodic" if isinstance(axis, Segment) else type(axis).__name__.lower()


def modes_text(axis: Modes | Segment) -> str:
    """The kind of an axis's modes, in a word."""
    if isinstance(axis, Mesh):
        return {None: "Dirichlet", 0.0: "Neumann"}.get(axis._robin, "Robin")
    return type(axis).__name__


def describe_walls(boxes: Sequence[Box], field: int, count: int) -> str:
    """A line for each axis of one field, whose parts are the `count` real ones from `field` on."""
    parts = [boxes[(field + part) % len(boxes)] for part in range(count)]
    if isinstance(parts[0].axes[0], SphereAxis):
        return "none"
    names = CYLINDER_WALLS if isinstance(parts[0].axes[0], Mesh) else "xyz"
    lines = {
        name: _axis_text([box.axes[axis] for box in parts], name)
        for axis, name in enumerate(names[: parts[0].dimensions])
    }
    if len(lines) == 1:
        return lines[names[0]]
    return "\n".join(f"{name}: {line}" for name, line in lines.items())
