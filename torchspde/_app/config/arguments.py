"""The command line, and a user's own file, as overrides that Hydra understands."""

import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from ... import _validate
from ..._errors import InputError
from . import groups
from .text import read_yaml

FILE_OVERRIDE = "+own=file"
_OVERRIDE = re.compile(r"(\+{0,2}\w[\w./@]*)=(.*)", re.DOTALL)
_OWN_SEARCH_PATH = ("--config-dir", "-cd", "--config-path", "-cp", "hydra.searchpath")


def _group_value(group: str, value: str, strict: bool) -> str:
    if value == "null" or "(" in value:
        return value
    try:
        return re.sub(r"[^,\[\]]+", lambda name: groups.option(group, name[0]), value)
    except InputError:
        if strict:
            raise
        return value


def _plain_value(key: str, value: str, sweep: bool) -> str:
    if not sweep and re.fullmatch(r"-?\d+,\d+([eE]-?\d+)?", value):
        raise InputError(
            f"{key}={value} has a comma. For a decimal comma write {value.replace(',', '.')}, for "
            f"thousands {value.replace(',', '')}, for a list [{value}], and for a sweep add "
            "--multirun."
        )
    if value[:1] in "'\"[{$" or (sweep and re.search(r",|^(range|glob|choice)\(", value)):
        return value
    # Hydra's grammar takes brackets for its own functions and has no ^.
    needs_quotes = re.search(r"[()^ ~=]|[^\x00-\x7f]", value) and "'" not in value
    return f"'{value}'" if needs_quotes else value


def _has_equation(experiment: str | None) -> bool:
    """Whether the experiment brings formulas of its own, which a file's then amend."""
    if experiment is None:
        return False
    content = read_yaml(
        groups.CONF / "experiment" / f"{groups.option('experiment', experiment)}.yaml"
    )
    return "_target_" not in read_yaml(
        groups.CONF / "problem" / f"{_choices_in(content)['problem']}.yaml"
    )


def _choices_in(content: dict[str, Any]) -> dict[str, str]:
    """Take the choices of groups out of a file's content."""
    chosen = {}
    for entry in content.pop("defaults", None) or []:
        for key, value in entry.items() if isinstance(entry, dict) else []:
            group = _validate.choice("defaults", key.split()[-1].lstrip("/"), groups.GROUPS)
            chosen[group] = str(value)
    for group in groups.GROUPS:
        value = content.get(group)
        if isinstance(value, list):
            chosen[group] = f"[{','.join(map(str, content.pop(group)))}]"
        elif group in content and not isinstance(value, dict):
            content.pop(group)
            chosen |= {} if value is None else {group: str(value)}
    if "name" in content.get("task", {}):
        chosen["task"] = str(content["task"].pop("name"))
    in_formulas = "problem" in content and "_target_" not in content["problem"]
    if in_formulas and not _has_equation(chosen.get("experiment")):
        chosen.setdefault("problem", "equation")
    return chosen


def _file_overrides(path: str, given: dict[str, str]) -> list[str]:
    content = read_yaml(Path(path).expanduser())
    content.pop("versions", None)
    chosen = {g: _group_value(g, value, True) for g, value in _choices_in(content).items()}
    for group in groups.GROUPS:
        # The command line has the last word, and the file's details belong to the file's choice.
        replaced = group in given and _group_value(group, given[group], False) != chosen.get(group)
        if replaced and (group != "task" or "task" in chosen):
            content.pop(group, None)
    ConfigStore.instance().store(name="file", group="own", package="_global_", node=content)
    return [*(f"{g}={value}" for g, value in chosen.items() if g not in given), FILE_OVERRIDE]


def for_hydra(arguments: list[str]) -> list[str]:
    sweep = any(a in ("-m", "--multirun") or a.lower() == "hydra.mode=multirun" for a in arguments)
    strict = not any(argument.startswith(_OWN_SEARCH_PATH) for argument in arguments)
    flags: list[str] = []
    overrides, given = [], {}
    for argument in arguments:
        if match := _OVERRIDE.fullmatch(argument):
            key, value = match.groups()
            given[key] = value
            if key in groups.GROUPS:
                overrides.append(f"{key}={_group_value(key, value, strict)}")
            elif key != "config":
                overrides.append(f"{key}={_plain_value(key, value, sweep)}")
        elif argument.startswith("~"):
            overrides.append(argument)
        elif argument.endswith((".yaml", ".yml")) and not flags:
            raise InputError(f"To run a file, write config={argument}.")
        else:
            flags.append(argument)
    if "config" in given:
        overrides = _file_overrides(given["config"], given) + overrides
    elif not given.keys() & {"experiment", "task", "problem"}:
        overrides.insert(0, "experiment=quickstart")
    return [*overrides, *flags]
