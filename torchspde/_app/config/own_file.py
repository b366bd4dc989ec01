"""A user's own config file, as overrides and one more config for Hydra to merge."""

import os

from hydra.core.config_store import ConfigStore

from ..._core import validate
from ..._core.errors import InputError
from ..._core.types import JsonDict
from . import groups
from .text import read_yaml
from .values import group_value

FILE_OVERRIDE = "+own=file"


def _has_equation(experiment: str | None) -> bool:
    """Whether the experiment brings formulas of its own, which a file's then amend."""
    if experiment is None:
        return False
    name = groups.option("experiment", experiment)
    content = read_yaml(groups.CONF / "experiment" / f"{name}.yaml")
    problem = _take_choices(content)["problem"]
    return "_target_" not in read_yaml(groups.CONF / "problem" / f"{problem}.yaml")


def _choices_in_defaults(defaults: object) -> dict[str, str]:
    """The choices in a list of Hydra's, with entries such as `override /scheme: cdfm`."""
    if not isinstance(defaults, list):
        raise InputError("defaults is not a list. Write choices as keys, such as `scheme: cdfm`.")
    chosen = {}
    for entry in defaults:
        if isinstance(entry, dict):
            for key, value in entry.items():
                group = str(key).rpartition(" ")[2].lstrip("/")
                chosen[validate.choice("defaults", group, groups.GROUPS)] = str(value)
    return chosen


def _take_choices(content: JsonDict) -> dict[str, str]:
    """Remove the choices of groups from a file's content, and return them."""
    chosen = _choices_in_defaults(content.pop("defaults", None) or [])
    for group in groups.GROUPS:
        if isinstance(content.get(group), dict):
            continue
        value = content.pop(group, None)
        if isinstance(value, list):
            chosen[group] = f"[{','.join(map(str, value))}]"
        elif value is not None:
            chosen[group] = str(value)
    if "name" in content.get("task", {}):
        chosen["task"] = str(content["task"].pop("name"))
    in_formulas = "problem" in content and "_target_" not in content["problem"]
    if in_formulas and not _has_equation(chosen.get("experiment")):
        chosen.setdefault("problem", "equation")
    return chosen


def file_overrides(content: JsonDict, given: dict[str, str]) -> list[str]:
    """The overrides that bring in a file's `content`, under those `given` on the command line."""
    content.pop("versions", None)
    if "steps" in given:
        content.pop("dt", None)
    elif content.get("dt") is not None:
        content.setdefault("steps", None)
    if isinstance(content.get("output_dir"), str):
        content["output_dir"] = os.path.expanduser(content["output_dir"])
    chosen = {
        group: group_value(group, value, strict=True)
        for group, value in _take_choices(content).items()
    }
    for group in groups.GROUPS:
        if group not in given or (group == "task" and "task" not in chosen):
            continue
        # The command line has the last word, and the file's details belong to the file's choice.
        if group_value(group, given[group], strict=False) != chosen.get(group):
            content.pop(group, None)
    ConfigStore.instance().store(name="file", group="own", package="_global_", node=content)
    choices = [f"{group}={value}" for group, value in chosen.items() if group not in given]
    return [*choices, FILE_OVERRIDE]
