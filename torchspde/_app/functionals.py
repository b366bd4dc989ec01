"""Functionals from their config."""

from collections.abc import Mapping
from typing import cast

import hydra.errors
import hydra.utils

from .._core.errors import InputError
from .._core.types import Content
from .._ensembles.functionals import Functional, integral_of
from .._runs.settings import Settings


def _imported(label: str, spec: Content) -> Functional:
    if "_target_" not in spec:
        raise InputError(f"{label} is not valid: give a formula such as u^2, or a _target_.")
    try:
        return hydra.utils.instantiate(spec, _partial_=True)
    except hydra.errors.InstantiationException:
        raise InputError(
            f"{label}._target_={spec['_target_']} cannot be imported. Give module.function, for "
            "a module that is installed or in the current folder."
        ) from None


def make_functionals(content: Content, run: Settings) -> dict[str, Functional]:
    """The functionals of `task.functionals`: formulas to integrate, or functions by `_target_`."""
    functionals = {}
    for name, spec in content.items():
        label = f"task.functionals.{name}"
        if isinstance(spec, Mapping):
            functionals[name] = _imported(label, spec)
        else:
            functionals[name] = integral_of(label, spec, run)
    return functionals


def make_functional(spec: object) -> Functional | str:
    """The one of `task.functional`. A formula stays text, since it is bound to each size anew."""
    if isinstance(spec, Mapping):
        return _imported("task.functional", spec)
    if type(spec) in (int, float):
        return str(spec)
    # Anything else is checked where it is used.
    return cast(str, spec)


def functional_name(spec: object) -> str:
    return str(spec["_target_"]) if isinstance(spec, Mapping) else f"the integral of {spec}"
