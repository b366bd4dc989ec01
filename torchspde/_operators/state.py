"""The argument of F and B."""

from .._bases.space import Space
from .._core.types import Scalar, Values, Vector


class State:
    """The solution at one time. F and B share one transform of it to the grid.

    Args:
        t: the time, a tensor of one number.
        y: the solution, shaped (paths, size). A scheme adds and scales it, and need not know
            whether it holds coefficients or values.
    """

    def __init__(self, t: Scalar, y: Vector) -> None:
        self.t = t
        self.y = y
        self._values: Values | None = None

    def _on_grid(self, space: Space) -> Values:
        """The solution's values on the grid, which are worked out only once."""
        if self._values is None:
            self._values = space.values(self.y, self.t)
        return self._values
