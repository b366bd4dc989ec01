"""BRIDGE: import Term, SumDiffusion and DifferentialDiffusion from .diffusion."""

from .diffusion import DifferentialDiffusion, SumDiffusion, Term

Terms = SumDiffusion  # BRIDGE: use SumDiffusion
__all__ = ["DifferentialDiffusion", "Term", "Terms"]
