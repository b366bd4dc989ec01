"""Data for surrogate models, and their comparison with the solver."""

from ._compare import Score, compare, figure
from ._dataset import SPDEDataset
from ._surrogate import Surrogate

__all__ = ["SPDEDataset", "Score", "Surrogate", "compare", "figure"]
