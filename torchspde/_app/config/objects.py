"""Problems, schemes and models from their config."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeVar

import hydra.errors
import hydra.utils
import torch
from torch import Tensor

from ..._core import validate
from ..._core.errors import InputError, SPDEError
from ..._core.text import find
from ..._core.types import Content, JsonDict
from ..._formulas.equation import EquationBuilder
from ..._operators.spde import SPDE
from ..._schemes.base import Stepper
from . import groups
from .first_choice import first_choice, milstein_type, takes_default
from .text import read_yaml

Made = TypeVar("Made")


def _target_of(label: str, content: Content) -> Callable[..., object]:
    try:
        return hydra.utils.get_object(content["_target_"])
    except (ImportError, ValueError):
        raise InputError(
            f"{label}._target_={content['_target_']} cannot be imported. Give module.name, for a "
            "module that is installed or in the current folder."
        ) from None


def instantiate(label: str, content: Content, kind: type[Made], **extra: object) -> Made:
    """Call the `_target_` of `content` with its other keys and `extra`. It must give a `kind`."""
    target = _target_of(label, content)
    parameters = inspect.signature(target).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in content.keys() - parameters.keys() - {"_target_"}:
            hint = validate.suggestion(key, parameters) if parameters else "It takes none."
            raise InputError(f"{label}.{key} is not an option of {content['_target_']}. {hint}")
    try:
        made = hydra.utils.instantiate(dict(content), _convert_="all", _partial_=True)(**extra)
    except hydra.errors.InstantiationException as error:
        if isinstance(error.__cause__, SPDEError):
            raise error.__cause__ from None
        raise
    if not isinstance(made, kind):
        raise InputError(f"{label}._target_ gave a {type(made).__name__}, not a {kind.__name__}.")
    return made


def make_problem(content: Content, **varied: Tensor) -> SPDE:
    if "_target_" in content:
        return instantiate("problem", content, SPDE, **varied)
    functions = content.get("functions")
    if isinstance(functions, Mapping):
        made = {name: _function(f"problem.functions.{name}", f) for name, f in functions.items()}
        content = {**content, "functions": made}
    return EquationBuilder(content, varied).build()


def _function(label: str, content: object) -> object:
    """The function that a `_target_` names, or what it makes if it is a class or has options."""
    if not isinstance(content, Mapping) or "_target_" not in content:
        return content
    target = _target_of(label, content)
    if len(content) == 1 and not isinstance(target, type):
        return target
    # A network's first weights are part of the equation, so they must be the same in every run.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return instantiate(label, content, object)


def _as_mapping(scheme: object) -> JsonDict:
    return dict(scheme) if isinstance(scheme, Mapping) else {"name": scheme}


def make_scheme(content: object, label: str = "scheme") -> Stepper:
    """The scheme for a name, or for a mapping with `name` or `_target_` and its options."""
    options = _as_mapping(content)
    if "name" in options:
        name = find(label, options.pop("name"), groups.options("scheme"))
        shipped = read_yaml(groups.CONF / "scheme" / f"{name}.yaml")
        options = shipped | options | {"_target_": shipped["_target_"]}
    if "_target_" not in options:
        raise InputError(f"{label} needs a name, such as scheme=cdfm, or a _target_.")
    return instantiate(label, options, Stepper)


def only_options(content: object) -> bool:
    """Whether a scheme's config, such as `scheme.tamed=true` gives, leaves the scheme open."""
    return isinstance(content, Mapping) and not content.keys() & {"name", "_target_"}


def chosen_scheme(content: object, problem: SPDE) -> Stepper:
    """The configured scheme, or else the command's first choice."""
    if content is not None and not only_options(content):
        return make_scheme(content)
    options = {} if content is None else _as_mapping(content)
    return make_scheme(first_choice(problem) | options)


def study_schemes(listed: object, options: Content, problem: SPDE) -> list[JsonDict]:
    """The config of each scheme of a study, with `options` set on all."""
    if not listed:
        listed = [milstein_type(problem), "exponential_euler"]
        if takes_default(problem):
            listed = [first_choice(problem)]
    schemes = listed if isinstance(listed, list) else [listed]
    return [_as_mapping(scheme) | dict(options) for scheme in schemes]
