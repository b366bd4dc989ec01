"""What the config.yaml in a folder of format 1 adds to the little that its run.json says."""

import dataclasses
import re
from collections.abc import Collection
from pathlib import Path

import yaml

from .._core.types import JsonDict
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


def _defining(content: JsonDict, ignored: Collection[str]) -> JsonDict:
    """The keys of a section that tell one experiment from another."""
    return {
        key: value
        for key, value in content.items()
        if key not in (*ignored, "estimate_errors") and (key, value) not in _IMPLIED.items()
    }


def _experiment(content: JsonDict, ignored: Collection[str]) -> JsonDict:
    """The parts of a whole config that tell one experiment from another."""
    solve = {key: content[key] for key in _SOLVE if key not in ignored}
    return {key: _defining(content[key], ignored) for key in ("task", "problem")} | solve


def _stored_config(folder: Path, ignored: Collection[str]) -> JsonDict | None:
    try:
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        return _experiment(yaml.safe_load(text), ignored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError):
        return None


def _derives_from_varied(config: Config) -> bool:
    """Whether a parameter is a formula of a varied one.

    In format 1, such a parameter stayed at its default, and the key may not show it.
    """
    parameters = {} if "_target_" in config.problem else config.problem.get("parameters") or {}
    varied = set(config.task.get("vary") or ())
    formulas = [str(text) for name, text in parameters.items() if name not in varied]
    return any(varied.intersection(re.findall(r"\b[^\W\d]\w*", text)) for text in formulas)


def review(
    verdict: Verdict, stored: JsonDict, folder: Path, config: Config, options: JsonDict
) -> Verdict:
    """The verdict on a folder of format 1, once its config.yaml has been compared too.

    `verdict` is the library's on the `stored` identity, and `options` are the task's.
    """
    if stored.get("task") != str(config.task["name"]).lower():
        return verdict
    ignored = _GROWING[stored["task"]] if verdict.growth else ()
    stored_options = _defining(stored.get("options", options), ignored)
    found = difference(stored_options, _defining(options, ignored), "task.")
    if found:
        return Verdict(found)
    then = _stored_config(folder, ignored)
    if then is None:
        return verdict
    now = _experiment(config.model_dump(), ignored)

    if verdict.difference or _derives_from_varied(config):
        found = difference(then, now)
        if found:
            return Verdict(found)
        # With the same config, other results come from a correction, or from the user's code.
        has_other_cause = verdict.difference and (verdict.growth or names_own_code(now))
        return verdict if has_other_cause else Verdict(outdated=True)
    if verdict.unchecked:
        found = difference(then["problem"], now["problem"], "problem.")
        if found:
            return Verdict(found)
    sections = {
        "equation": [config.problem, config.scheme, config.task.get("schemes")],
        "functionals": config.task.get("functionals"),
        "network": config.task.get("model"),
    }
    # The config shows all of a part that names no code of the user's.
    checked = {part for part, content in sections.items() if not names_own_code(content)}
    unchecked = {part: text for part, text in verdict.unchecked.items() if part not in checked}
    return dataclasses.replace(verdict, unchecked=unchecked)
