"""What the config.yaml in a folder of format 1 adds to the little that its run.json says."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import yaml

from .._storage.identity import Verdict, difference
from .config.recipes import names_own_code
from .config.schema import Config

_SOLVE = ("scheme", "modes", "noise_modes", "steps", "paths", "seed", "quadrature", "dtype")


def _experiment(content: dict[str, Any]) -> dict[str, Any]:
    task = {key: value for key, value in content["task"].items() if key != "estimate_errors"}
    return {"task": task} | {key: content[key] for key in ("problem", *_SOLVE)}


def _stored_config(folder: Path) -> dict[str, Any] | None:
    try:
        return _experiment(yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8")))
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
    if found := difference(stored.get("options", options), options, "task."):
        return Verdict(found)
    if (then := _stored_config(folder)) is None:
        return verdict
    now = _experiment(config.model_dump())
    if verdict.difference or _derives_from_varied(config):
        if found := difference(then, now):
            return Verdict(found)
        return verdict if verdict.difference and names_own_code(now) else Verdict(outdated=True)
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
