"""A simulation's functionals from their config."""

from collections.abc import Mapping
from typing import Any

import hydra.errors
import hydra.utils

from .._analysis.functionals import Functional, Integral
from .._errors import InputError
from .._formulas.equation import Builder
from .._formulas.tree import walk
from .._solver.settings import Settings


def _integral(label: str, text: Any, builder: Builder, run: Settings) -> Integral:
    tree = builder.tree(label, text, differentiable=True)
    if any(part[0] == "outer" for part in walk(tree)):
        raise InputError(f"{label}: differentiate only the fields here, as in dx(u)^2.")
    return Integral(label, builder.formulas([tree]), run)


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


def make_functionals(
    content: Mapping[str, Any], problem: Mapping[str, Any], fields: list[str], run: Settings
) -> dict[str, Functional]:
    """Each is a formula to integrate, or a `_target_` function of a `Solution`."""
    if "_target_" in problem:
        problem = {"fields": fields, "length": [axis.length for axis in run.problem.basis_box.axes]}
    return {
        name: _imported(f"task.functionals.{name}", spec)
        if isinstance(spec, Mapping)
        else _integral(f"task.functionals.{name}", spec, Builder(problem), run)
        for name, spec in content.items()
    }
