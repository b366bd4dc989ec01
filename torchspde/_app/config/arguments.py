"""The command line, and a user's own file, as overrides that Hydra understands."""

import copy
import itertools
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from ..._core import validate
from ..._core.errors import InputError
from . import groups, interpolation, limits
from .text import TEXT_KEYS, read_yaml
from .wall_overrides import is_blanking, replacing_walls

FILE_OVERRIDE = "+own=file"
# Makes a key exist, so that the user's own override of it needs no plus sign.
PLACEHOLDER = "++{}=placeholder"
# A dt takes the place of the steps that a task, an experiment or a file gives.
_NO_STEPS = "++steps=null"
_OVERRIDE = re.compile(r"(\+{0,2}\w[\w./@]*)=(.*)", re.DOTALL)
_OWN_SEARCH_PATH = ("--config-dir", "-cd", "--config-path", "-cp", "hydra.searchpath")


def is_added(override: str) -> bool:
    """Whether an override comes from here, and not from the user."""
    placeholder = PLACEHOLDER.format(override[2:].partition("=")[0])
    return override in (FILE_OVERRIDE, _NO_STEPS, placeholder) or is_blanking(override)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _text_value(key: str, value: str, sweep: bool) -> str:
    if value.lower() == "null":
        return value
    if re.fullmatch(r"'[^']*'|\"[^\"]*\"", value):
        return value[0] + os.path.expanduser(value[1:-1]) + value[-1]
    if key.endswith("_dir"):
        return _quoted(os.path.expanduser(value))
    if sweep and "," in value:
        return ",".join(_text_value(key, part, False) for part in value.split(","))
    # A sweep's folders are named after its overrides, so plain words stay as they are.
    is_plain = re.fullmatch(r"[A-Za-z][\w.-]*|[1-9]\d*", value, re.ASCII)
    is_literal = value.lower() in ("true", "false", "inf", "nan")
    return value if is_plain and not is_literal else _quoted(value)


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
    if key.lstrip("+") in TEXT_KEYS:
        return _text_value(key, value, sweep)
    limits.require_shallow_brackets(key[:60], value, key.count("."))
    if value[:1] in ("[", "{") and sum(map(value.count, "[{")) > sum(map(value.count, "]}")):
        raise InputError(
            f"{key}={value[:60]} ends before its bracket closes, since the shell splits at a "
            f"space. Leave the spaces out, as in modes=[4,8], or quote it: '{key}=...'."
        )
    if not sweep and re.fullmatch(r"-?\d+,\d+([eE]-?\d+)?", value):
        raise InputError(
            f"{key}={value} has a comma. For a decimal comma write {value.replace(',', '.')}, for "
            f"thousands {value.replace(',', '')}, for a list [{value}], and for a sweep add "
            "--multirun."
        )
    if value[:1] in "'\"[{$" or (sweep and re.search(r",|^(range|glob|choice)\(", value)):
        return value
    # Hydra's grammar takes brackets for its own functions and has no ^.
    return _quoted(value) if re.search(r"[()^ ~=#'<>!]|[^\x00-\x7f]", value) else value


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
    defaults = content.pop("defaults", None) or []
    if not isinstance(defaults, list):
        raise InputError("defaults is not a list. Write choices as keys, such as `scheme: cdfm`.")
    for entry in defaults:
        for key, value in entry.items() if isinstance(entry, dict) else []:
            group = validate.choice(
                "defaults", str(key).rpartition(" ")[2].lstrip("/"), groups.GROUPS
            )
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


def _file_overrides(content: dict[str, Any], given: dict[str, str]) -> list[str]:
    content.pop("versions", None)
    if "steps" in given:
        content.pop("dt", None)
    elif content.get("dt") is not None:
        content.setdefault("steps", None)
    if isinstance(content.get("output_dir"), str):
        content["output_dir"] = os.path.expanduser(content["output_dir"])
    chosen = {g: _group_value(g, value, True) for g, value in _choices_in(content).items()}
    for group in groups.GROUPS:
        # The command line has the last word, and the file's details belong to the file's choice.
        replaced = group in given and _group_value(group, given[group], False) != chosen.get(group)
        if replaced and (group != "task" or "task" in chosen):
            content.pop(group, None)
    ConfigStore.instance().store(name="file", group="own", package="_global_", node=content)
    return [*(f"{g}={value}" for g, value in chosen.items() if g not in given), FILE_OVERRIDE]


def _require_bounded(content: dict[str, Any], given: dict[str, str]) -> None:
    """Hydra resolves some values before a job starts, such as a sweep's folder."""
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
    if argument.endswith((".yaml", ".yml")):
        return f"To run a file, write config={argument}."
    for group in groups.GROUPS:
        if argument in groups.options(group):
            return f"Write {group}={argument}."
    together = f" If it belongs to {previous[:60]}, put both in one pair of quotes." * bool(
        previous
    )
    return f"{argument[:60]!r} is not of the form key=value, with no spaces.{together}"


def for_hydra(arguments: list[str]) -> list[str]:
    sweep = any(a in ("-m", "--multirun") or a.lower() == "hydra.mode=multirun" for a in arguments)
    strict = not any(argument.startswith(_OWN_SEARCH_PATH) for argument in arguments)
    flags: list[str] = []
    overrides, given = [], {}
    for previous, argument in itertools.pairwise(["", *arguments]):
        if len(argument) > limits.MOST_ARGUMENT:
            raise InputError(
                f"{argument[:30]}... has more than {limits.MOST_ARGUMENT} characters. Put it in a "
                "file, and give that as config=."
            )
        if match := _OVERRIDE.fullmatch(argument):
            key, value = match.groups()
            given[key] = value
            if key in groups.GROUPS:
                limits.require_shallow_brackets(key, value)
                overrides.append(f"{key}={_group_value(key, value, strict)}")
            elif key != "config":
                if re.fullmatch(r"scheme\.\w+", key):
                    overrides.append(PLACEHOLDER.format(key))
                overrides += replacing_walls(f"{key}={_plain_value(key, value, sweep)}")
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
        overrides = _file_overrides(content, given) + overrides
    elif not given.keys() & {"experiment", "task", "problem"}:
        overrides.insert(0, "experiment=quickstart")
    return [*overrides, *flags]
