# BRIDGE: use frames.burn_in_steps, frames.with_frames and stages.split_into_stages
from .frames import burn_in_steps as burnt_steps
from .frames import with_frames as framed
from .stages import split_into_stages as split

__all__ = ["burnt_steps", "framed", "split"]
