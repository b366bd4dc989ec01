"""The paper's cost model (section 4.1)."""

from typing import NamedTuple


class Evaluations(NamedTuple):
    """Real-valued evaluations of F, B and B′, and normal random numbers.

    Attributes:
        drift: of F.
        diffusion: of B.
        derivative: of B′.
        normals: the random numbers.
    """

    drift: int = 0
    diffusion: int = 0
    derivative: int = 0
    normals: int = 0

    @property
    def total(self) -> int:
        """The sum of all four."""
        return sum(self)
