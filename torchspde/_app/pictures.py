"""The pictures that the tasks draw."""

from .._display.pictures import animation, functionals, snapshots, space_time

__all__ = ["animation", "functionals", "snapshots", "space_time"]
