"""The command line, as overrides that Hydra understands."""

import copy
import itertools
import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from ..._core.errors import InputError
from ..._core.phrases import only_if
from ..._core.types import JsonDict
from . import groups, interpolation, limits
from .own_file import FILE_OVERRIDE, file_overrides
from .text import read_yaml
from .values import group_value, setting_value
from .wall_overrides import is_blanking, replacing_walls

# Makes a key exist, so that the user's own override of it needs no plus sign.
_PLACEHOLDER = "++{}=placeholder"
# A dt takes the place of the steps that a task, an experiment or a file gives.
_NO_STEPS = "++steps=null"
_OVERRIDE = re.compile(r"(\+{0,2}\w[\w./@]*)=(.*)", re.DOTALL)
_OWN_SEARCH_PATH = ("--config-dir", "-cd", "--config-path", "-cp", "hydra.searchpath")


def is_added(override: str) -> bool:
    """Whether an override comes from here, and not from the user."""
    placeholder = _PLACEHOLDER.format(override[2:].partition("=")[0])
    return override in (FILE_OVERRIDE, _NO_STEPS, placeholder) or is_blanking(override)


def _require_bounded(content: JsonDict, given: dict[str, str]) -> None:
    """Check the interpolations now, since Hydra resolves some values before a job starts."""
    merged = copy.deepcopy(content)
    for key, value in given.items():
        *parents, name = key.lstrip("+").split(".")
        section = merged
        for parent in parents:
            if not isinstance(section.get(parent), dict):
                section[parent] = {}
            section = section[parent]
        section[name] = value
    interpolation.require_bounded(merged)


def _require_few_jobs(overrides: list[str]) -> None:
    jobs = 1
    for override in OverridesParser.create().parse_overrides(overrides):
        if override.is_discrete_sweep() and not override.input_line.count("glob("):  # type: ignore[union-attr]
            jobs *= len(list(itertools.islice(override.sweep_iterator(), limits.MOST_JOBS + 1)))
    if jobs > limits.MOST_JOBS:
        raise InputError(f"The sweep has more than {limits.MOST_JOBS} jobs. Run it in parts.")


def _stray(argument: str, previous: str) -> str:
    """The message for an argument that is neither a flag nor key=value."""
    if argument.endswith((".yaml", ".yml")):
        return f"To run a file, write config={argument}."
    for group in groups.GROUPS:
        if argument in groups.options(group):
            return f"Write {group}={argument}."
    hint = only_if(previous, f" If it belongs to {previous[:60]}, put both in one pair of quotes.")
    return f"{argument[:60]!r} is not of the form key=value, with no spaces.{hint}"


def _overrides_for(key: str, value: str, sweep: bool, strict: bool) -> list[str]:
    """What Hydra is given for the user's `key=value`."""
    if key == "config":
        return []
    if key in groups.GROUPS:
        limits.require_shallow_brackets(key, value)
        return [f"{key}={group_value(key, value, strict)}"]
    overrides = replacing_walls(f"{key}={setting_value(key, value, sweep)}")
    if re.fullmatch(r"scheme\.\w+", key):
        return [_PLACEHOLDER.format(key), *overrides]
    return overrides


def for_hydra(arguments: list[str]) -> list[str]:
    """The arguments to give Hydra in place of the user's."""
    sweep = any(a in ("-m", "--multirun") or a.lower() == "hydra.mode=multirun" for a in arguments)
    # On a search path of the user's, a group may have choices that we do not ship.
    strict = not any(argument.startswith(_OWN_SEARCH_PATH) for argument in arguments)
    flags: list[str] = []
    overrides: list[str] = []
    given: dict[str, str] = {}
    for previous, argument in itertools.pairwise(["", *arguments]):
        if len(argument) > limits.MOST_ARGUMENT:
            raise InputError(
                f"{argument[:30]}... has more than {limits.MOST_ARGUMENT} characters. Put it in a "
                "file, and give that as config=."
            )
        match = _OVERRIDE.fullmatch(argument)
        if match:
            key, value = match.groups()
            given[key] = value
            overrides += _overrides_for(key, value, sweep, strict)
        elif argument.startswith("~") and not argument.startswith("~/"):
            limits.require_shallow_brackets(argument[:30], argument)
            overrides.append(argument)
        elif argument.startswith("-") or previous in flags or "=" in argument[1:]:
            limits.require_shallow_brackets(argument[:30], argument)
            flags.append(argument)
        else:
            raise InputError(_stray(argument, previous))
    content = read_yaml(Path(os.path.expanduser(given["config"]))) if "config" in given else {}
    _require_bounded(content, given)
    if sweep and "hydra/sweeper" not in given:
        _require_few_jobs(overrides)
    if given.get("dt", "null") != "null" and "steps" not in given:
        overrides.append(_NO_STEPS)
    if "config" in given:
        overrides = file_overrides(content, given) + overrides
    elif not given.keys() & {"experiment", "task", "problem"}:
        overrides.insert(0, "experiment=quickstart")
    return [*overrides, *flags]
