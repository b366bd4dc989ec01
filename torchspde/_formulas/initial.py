"""The key `initial`."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.grid_values import GridValues
from .._operators.initial import Coefficients, GaussianField, Initial
from . import grammar
from .keys import checked, each_field
from .scope import Scope
from .spectra import eigenvalues
from .tables import is_table, table_from

_LABEL = "problem.initial"
_FORMS = ("coefficients", "values", "ends", "random", "mean", "file", "x")


def initial_value(
    given: object, scope: Scope, domain: Domain
) -> Initial | Tensor | np.ndarray | Callable[..., object]:
    """What `SPDE` takes as its `initial`."""
    if isinstance(given, Initial | Tensor | np.ndarray):
        return given
    if not isinstance(given, dict) or is_table(given, scope.fields):
        return _profile("initial", given, scope, domain)
    keys = set(given)
    if keys == {"coefficients"}:
        return Coefficients(
            scope.fixed(f"{_LABEL}.coefficients", given["coefficients"], real=False)
        )
    if keys - {"ends"} == {"values"}:
        values = scope.fixed(f"{_LABEL}.values", given["values"], real=False)
        return GridValues(values, given.get("ends"))
    if keys - {"mean"} == {"random"}:
        mean = _profile("initial.mean", given.get("mean"), scope, domain)
        variances = eigenvalues(f"{_LABEL}.random", given["random"], scope, domain.mode_axes)
        return GaussianField(variances, mean)
    others = keys - set(scope.fields)
    if others:
        checked(_LABEL, given, [*scope.fields, *_FORMS])
        raise InputError(
            f"{_LABEL} has {', '.join(sorted(others))} in the wrong company. Give a formula for "
            "each field, or coefficients, or values with ends, or random with mean."
        )
    return _profile("initial", given, scope, domain)


def _profile(key: str, given: object, scope: Scope, domain: Domain) -> Callable[..., object]:
    """A function of x, from a table, a function, or a formula or a table for each field."""
    fields = scope.fields
    if is_table(given, fields):
        return table_from(f"problem.{key}", given, domain, fields)
    if callable(given):
        return given
    trees = []
    for field, (label, own) in zip(fields, each_field(key, given, fields), strict=True):
        if is_table(own):
            trees.append(scope.add_table(label, f"{field}(0)", own, domain, field))
        else:
            trees.append(scope.parse(label, own, grammar.of_time_and_place(domain)))
    return scope.formulas(f"problem.{key}", trees, domain).of_x
