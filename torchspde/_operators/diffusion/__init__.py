"""The diffusion B.

On the grid, every diffusion is one sum of terms:

    B(u)w = Σₖ outerₖ( factorₖ(t, x, u) · innerₖ(w) )

`parts` has what users write, and each of those lists its `terms`. `binding` takes the terms to a
resolution, as a `TermSum`. Only a general matrix on the coefficients has no such form.
"""

from .base import Diffusion
from .bound import BoundDiffusion, StratonovichCorrection
from .coefficient_parts import GeneralDiffusion, SeparableDiffusion
from .matrix import BoundMatrix
from .parts import (
    AdditiveDiffusion,
    DifferentialDiffusion,
    PointwiseDiffusion,
    ProportionalDiffusion,
    SumDiffusion,
)
from .term_sum import TermSum
from .terms import Term

__all__ = [
    "AdditiveDiffusion",
    "BoundDiffusion",
    "BoundMatrix",
    "DifferentialDiffusion",
    "Diffusion",
    "GeneralDiffusion",
    "PointwiseDiffusion",
    "ProportionalDiffusion",
    "SeparableDiffusion",
    "StratonovichCorrection",
    "SumDiffusion",
    "Term",
    "TermSum",
]
