"""Functionals from their config."""

from collections.abc import Mapping
from typing import Any

import hydra.errors
import hydra.utils

from .._core.errors import InputError
from .._ensembles.functionals import Functional, integral_of
from .._runs.settings import Settings


def _imported(label: str, spec: Mapping[str, Any]) -> Functional:
    if "_target_" not in spec:
        raise InputError(f"{label} is not valid: give a formula such as u^2, or a _target_.")
    try:
        return hydra.utils.instantiate(spec, _partial_=True)
    except hydra.errors.InstantiationException:
        raise InputError(
            f"{label}._target_={spec['_target_']} cannot be imported. Give module.function, for "
            "a module that is installed or in the current folder."
        ) from None


def make_functionals(content: Mapping[str, Any], run: Settings) -> dict[str, Functional]:
    """Each is a formula to integrate, or a `_target_` function of a `Solution`."""
    return {
        name: _imported(f"task.functionals.{name}", spec)
        if isinstance(spec, Mapping)
        else integral_of(f"task.functionals.{name}", spec, run)
        for name, spec in content.items()
    }


def make_functional(spec: Any) -> Any:
    """The one of `task.functional`. A formula stays text, since it is bound to each size anew."""
    if isinstance(spec, Mapping):
        return _imported("task.functional", spec)
    return str(spec) if type(spec) in (int, float) else spec


def functional_name(spec: Any) -> str:
    return str(spec["_target_"]) if isinstance(spec, Mapping) else f"the integral of {spec}"
