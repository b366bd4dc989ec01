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
        self._spaces: list[Space] = []
        self._values: list[Values] = []

    def _on_grid(self, space: Space) -> Values:
        """The solution's values on the grid of `space`, which are worked out only once."""
        for known, values in zip(self._spaces, self._values, strict=True):
            if known is space:
                return values
        self._spaces.append(space)
        self._values.append(space.values(self.y, self.t))
        return self._values[-1]
