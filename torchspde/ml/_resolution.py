"""The frames of a dataset's run, and the other solves that share its noise and its frames."""

import dataclasses
import math

from .._core.errors import InputError
from .._core.types import Size
from .._noise.address import odd_part
from .._runs.clock import steps_at
from .._runs.settings import Settings
from .._schemes.base import Stepper


def with_even_frames(run: Settings, saves: int, burn_in: float) -> Settings:
    """The run with a frame at `burn_in`, and `saves` more at even steps up to the end."""
    (dropped,) = steps_at("burn_in", [burn_in], 0.0, run.problem.t_final, run.steps)
    every, rest = divmod(run.steps - dropped, saves)
    if dropped and (rest or not every):
        raise InputError(
            f"burn_in={burn_in} leaves {run.steps - dropped} steps, which saves={saves} must "
            "divide. Change saves, or the steps."
        )
    if rest:
        nearest = max(1, round(run.steps / saves)) * saves
        raise InputError(
            f"steps={run.steps} is not a multiple of saves={saves}. Try steps={nearest}."
        )
    frames = tuple(range(dropped, run.steps + 1, every)) if dropped else None
    return dataclasses.replace(run, save_every=every, save_steps=frames)


def fewest_steps(run: Settings) -> int:
    """The steps of the coarsest solve that shares the run's noise and has a step at every frame."""
    common = math.gcd(*run.saved_steps())
    return run.steps // (common // odd_part(common))


def solved_by(run: Settings, scheme: Stepper | None, modes: Size, steps: int) -> Settings:
    """The run with the same noise and frames, by another scheme and at other sizes."""
    checked = Settings.check(
        run.problem, scheme, modes=modes, noise_modes=run.noise_modes, steps=steps, paths=run.paths
    )
    if steps % fewest_steps(run) or odd_part(steps) != odd_part(run.steps):
        raise InputError(
            f"steps={steps} cannot share the dataset's noise: give {fewest_steps(run)} times "
            "a power of two."
        )
    noise_modes = run.noise_modes
    if run.quadrature == "collocation" and checked.size < run.size:
        # A coarser grid would alias the noise modes that it cannot resolve.
        noise_modes = tuple(map(min, run.noise_modes, checked.modes))
    frames = run.save_steps and tuple(step * steps // run.steps for step in run.save_steps)
    return dataclasses.replace(
        run,
        scheme=checked.scheme,
        modes=checked.modes,
        noise_modes=noise_modes,
        steps=steps,
        save_every=run.save_every * steps // run.steps,
        save_steps=frames,
    )
