"""BRIDGE: import BoundDiffusion and StratonovichCorrection from .diffusion."""

from .diffusion import BoundDiffusion, StratonovichCorrection

__all__ = ["BoundDiffusion", "StratonovichCorrection"]
