"""BRIDGE: use B.mode_amplitudes and B.noise_on_grid."""

from .diffusion.noise_maps import OwnModes as ModeByMode
from .diffusion.noise_maps import Projected as ThroughGrid

__all__ = ["ModeByMode", "ThroughGrid"]
