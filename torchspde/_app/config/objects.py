"""Problems, schemes and models from their config."""

import inspect
from collections.abc import Mapping
from typing import Any

import hydra.errors
import hydra.utils
from torch import Tensor

from ..._core import validate
from ..._core.errors import InputError, SPDEError
from ..._core.text import find
from ..._formulas.equation import Builder
from ..._operators.spde import SPDE
from ..._schemes.base import Stepper
from . import groups
from .default_scheme import default_scheme, milstein_type
from .text import read_yaml


def instantiate(label: str, content: Mapping[str, Any], kind: type, **extra: Any) -> Any:
    try:
        target = hydra.utils.get_object(content["_target_"])
    except (ImportError, ValueError):
        raise InputError(
            f"{label}._target_={content['_target_']} cannot be imported. Give module.name, for a "
            "module that is installed or in the current folder."
        ) from None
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


def make_problem(content: Mapping[str, Any], **varied: Tensor) -> SPDE:
    if "_target_" in content:
        return instantiate("problem", content, SPDE, **varied)
    return Builder(content, varied).build()


def make_scheme(content: Any, label: str = "scheme") -> Stepper:
    """From a name, or from a mapping with `name` or `_target_` and the scheme's options."""
    options = dict(content) if isinstance(content, Mapping) else {"name": content}
    if "name" in options:
        name = find(label, options.pop("name"), groups.options("scheme"))
        shipped = read_yaml(groups.CONF / "scheme" / f"{name}.yaml")
        options = shipped | options | {"_target_": shipped["_target_"]}
    if "_target_" not in options:
        raise InputError(f"{label} needs a name, such as scheme=cdfm, or a _target_.")
    return instantiate(label, options, Stepper)


def only_options(content: Any) -> bool:
    """Whether a scheme's config, such as `scheme.tamed=true` gives, leaves the scheme open."""
    return isinstance(content, Mapping) and not content.keys() & {"name", "_target_"}


def chosen_scheme(content: Any, problem: SPDE) -> Stepper:
    """The configured scheme, or else the best that applies."""
    if content is not None and not only_options(content):
        return make_scheme(content)
    return make_scheme(default_scheme(problem) | dict(content or {}))


def study_schemes(listed: Any, options: Mapping[str, Any], problem: SPDE) -> list[dict[str, Any]]:
    """The config of each scheme of a study, with `options` set on all."""
    listed = listed or [milstein_type(problem), "exponential_euler"]
    return [
        (dict(scheme) if isinstance(scheme, Mapping) else {"name": scheme}) | dict(options)
        for scheme in (listed if isinstance(listed, list) else [listed])
    ]
