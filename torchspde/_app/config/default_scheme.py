"""When the command takes the defaults of `ts.solve` in place of its own first choices."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import yaml

from ..._checks.losses import spoils
from ..._checks.slight_losses import MOST_LOSS, loses_slightly
from ..._core.errors import InputError, SPDEError, warn
from ..._core.phrases import only_if
from ..._operators.path_values import row_count
from ..._operators.spde import SPDE
from ..._runs import footprint, options
from ..._runs.scheme_choice import default_scheme
from ..._runs.settings import Settings
from ..._schemes.base import Stepper
from . import objects
from .first_choice import as_config
from .schema import Config

# A study's levels are meant to be coarse, and the other tasks give no solution.
_TASKS = ("simulate", "dataset", "train", "expectation", "plan")
# Where the task chooses a size itself, a scheme is judged at these.
_USUAL_MODES = 16
_USUAL_STEPS = 256


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The task itself gives any message about the config, and any warning."""
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _trial_run(config: Config, problem: SPDE, scheme: Stepper) -> Settings:
    """The configured run with this scheme, on as few paths as it can have."""
    domain = problem.domain
    steps = config.steps or _USUAL_STEPS
    if isinstance(config.dt, int | float):
        steps = max(round(problem.t_final / config.dt), 1)
    run = Settings.check(
        problem,
        scheme,
        modes=config.modes or domain.limit_modes([_USUAL_MODES] * domain.mode_axes),
        noise_modes=config.noise_modes,
        steps=steps,
        paths=row_count(problem),
        **config.solver_options,
    )
    footprint.require_memory(run, 1)
    return run


def _is_begun(folder: Path) -> bool:
    return (folder / "config.yaml").exists() or (folder / "run.json").exists()


def _stored(folder: Path, key: str) -> object:
    """What the folder's config has under this key, or None if it cannot be read."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, yaml.YAMLError):
        return yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))[key]
    return None


def _was_begun_with(folder: Path, scheme: Stepper) -> bool:
    """Whether the folder's config names this scheme."""
    stored = _stored(folder, "scheme")
    with contextlib.suppress(ValueError, KeyError, TypeError, SPDEError):
        return stored is not None and repr(objects.make_scheme(stored)) == repr(scheme)
    return False


def _names_no_scheme(config: Config) -> bool:
    return config.scheme is None or objects.only_options(config.scheme)


def settled_noise_modes(config: Config, task: str) -> object:
    """The config's K, with the default's written in for a simulation of conserved white noise.

    A folder goes on with the K that it was begun with.
    """
    is_open = config.noise_modes is None and config.quadrature == "galerkin"
    if task != "simulate" or not is_open or not _names_no_scheme(config):
        return config.noise_modes
    folder = Path(config.output_dir)
    with _quietly():
        problem = objects.make_problem(config.problem)
        modes = options.check_modes(config.modes, problem)
        needed = options.modes_for_conserved_noise(modes, problem) or modes
        content = needed[0] if len(needed) == 1 else list(needed)
        if needed != modes and (not _is_begun(folder) or _stored(folder, "noise_modes") == content):
            return content
    return None


def settled_scheme(config: Config, task: str) -> object:
    """The config's scheme, with the default written in where the first choice would be warned of.

    A folder goes on with the scheme that it was begun with, whichever that is.
    """
    if task not in _TASKS or not _names_no_scheme(config):
        return config.scheme
    folder = Path(config.output_dir)
    with _quietly():
        problem = objects.make_problem(config.problem)
        first_choice = objects.chosen_scheme(config.scheme, problem)
        content = as_config(default_scheme(problem)) | dict(config.scheme or {})
        default = objects.make_scheme(content)
        if repr(default) == repr(first_choice):
            return config.scheme
        if _is_begun(folder):
            takes_default = _was_begun_with(folder, default)
        else:
            takes_default = spoils(_trial_run(config, problem, first_choice))
        if takes_default:
            return content
    return config.scheme


def warn_of_slight_loss(config: Config, task: str) -> None:
    """Warn if the first choice loses too little to be replaced, and yet enough to matter.

    Replacing it would change the numbers of configs that were written for earlier releases.
    """
    # Without steps of the user's, the task refines such a loss away.
    has_steps = config.steps is not None or config.dt is not None
    if task not in _TASKS or not has_steps or not _names_no_scheme(config):
        return
    better = None
    with _quietly():
        problem = objects.make_problem(config.problem)
        run = _trial_run(config, problem, objects.chosen_scheme(config.scheme, problem))
        # The default would be tamed too.
        untamed = copy.copy(run.scheme)
        untamed.tamed = False
        if loses_slightly(dataclasses.replace(run, scheme=untamed)):
            better = as_config(default_scheme(problem))
    if better is not None and better != as_config(untamed):
        option = only_if(better.get("exact_variance"), " scheme.exact_variance=true")
        warn(
            f"The command's usual scheme for this equation, {run.scheme!r}, loses over "
            f"{MOST_LOSS:.0%} of a variance or of a steady state at steps={run.steps}. Give "
            f"scheme={better['name']}{option}, which is the default in Python, or more steps."
        )
