"""What the config.yaml in a folder of format 1 adds to the little that its run.json says."""

import dataclasses
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from .._storage.identity import Verdict, difference
from .config.recipes import names_own_code
from .config.schema import Config

_SOLVE = ("scheme", "modes", "noise_modes", "steps", "paths", "seed", "quadrature", "dtype")
# Format 1 had no such keys, and ran as these values do.
_IMPLIED = {"burn_in": 0, "on_failure": "raise", "earlier_ends": [], "mat": {}}
# The library has judged these in a folder that grows.
_GROWING = {
    "simulate": ("paths", "steps", "t_final", "earlier_ends"),
    "dataset": ("paths", "splits"),
    "convergence": ("paths", "scheme", "schemes", "modes", "noise_modes", "steps", "reference"),
}


def _telling(content: dict[str, Any], ignored: Collection[str]) -> dict[str, Any]:
    return {
        key: value
        for key, value in content.items()
        if key not in (*ignored, "estimate_errors") and (key, value) not in _IMPLIED.items()
    }


def _experiment(content: dict[str, Any], ignored: Collection[str]) -> dict[str, Any]:
    solve = {key: content[key] for key in _SOLVE if key not in ignored}
    return {key: _telling(content[key], ignored) for key in ("task", "problem")} | solve


def _stored_config(folder: Path, ignored: Collection[str]) -> dict[str, Any] | None:
    try:
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        return _experiment(yaml.safe_load(text), ignored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError):
        return None


def _derives_from_varied(config: Config) -> bool:
    """Such parameters stayed at their defaults, and the key may not show it."""
    parameters = {} if "_target_" in config.problem else config.problem.get("parameters") or {}
    varied = set(config.task.get("vary") or ())
    formulas = [str(text) for name, text in parameters.items() if name not in varied]
    return any(varied.intersection(re.findall(r"\b[^\W\d]\w*", text)) for text in formulas)


def review(
    verdict: Verdict, stored: dict[str, Any], folder: Path, config: Config, options: dict[str, Any]
) -> Verdict:
    """`verdict` is the library's on the `stored` identity, and `options` are the task's."""
    if stored.get("task") != str(config.task["name"]).lower():
        return verdict
    ignored = _GROWING[stored["task"]] if verdict.growth else ()
    both = (_telling(each, ignored) for each in (stored.get("options", options), options))
    if found := difference(next(both), next(both), "task."):
        return Verdict(found)
    if (then := _stored_config(folder, ignored)) is None:
        return verdict
    now = _experiment(config.model_dump(), ignored)
    if verdict.difference or _derives_from_varied(config):
        if found := difference(then, now):
            return Verdict(found)
        is_open = verdict.difference and (verdict.growth or names_own_code(now))
        return verdict if is_open else Verdict(outdated=True)
    if verdict.unchecked and (found := difference(then["problem"], now["problem"], "problem.")):
        return Verdict(found)
    sections = {
        "equation": [config.problem, config.scheme, config.task.get("schemes")],
        "functionals": config.task.get("functionals"),
        "network": config.task.get("model"),
    }
    shown = {part for part, content in sections.items() if not names_own_code(content)}
    left = {part: text for part, text in verdict.unchecked.items() if part not in shown}
    return dataclasses.replace(verdict, unchecked=left)
