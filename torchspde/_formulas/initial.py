"""The key `initial`."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._bases.domain import Domain
from .._core.errors import InputError
from .._operators.grid_values import GridValues
from .._operators.initial import Coefficients, GaussianConstant, GaussianField, Initial, as_initial
from .._operators.initial_by_field import InitialByField
from . import grammar
from .keys import checked, each_field
from .scope import Scope
from .spectra import eigenvalues
from .tables import is_table, table_from

_FORMS = ("coefficients", "values", "ends", "random", "mean", "file", "x")


def initial_value(
    given: object, scope: Scope, domain: Domain
) -> Initial | Tensor | np.ndarray | Callable[..., object]:
    """What `SPDE` takes as its `initial`."""
    fields = scope.fields
    if isinstance(given, Initial | Tensor | np.ndarray):
        return given
    if not isinstance(given, dict) or is_table(given, fields):
        return _profile("initial", given, scope, domain)
    given = _fields_outermost(given, scope)
    form = _form("initial", given, scope, domain)
    if form is not None:
        return form
    others = set(given) - set(fields)
    if others:
        checked("problem.initial", given, [*fields, *_FORMS])
        raise InputError(
            f"problem.initial has {', '.join(sorted(others))} in the wrong company. Give a formula "
            "for each field, or coefficients, or values with ends, or random with mean."
        )
    if all(map(_is_profile, given.values())):
        return _profile("initial", given, scope, domain)
    starts = [_of_one_field(field, given.get(field, 0), scope, domain) for field in fields]
    return InitialByField(fields, starts)


def _is_profile(given: object) -> bool:
    """Whether one field's initial value is a formula or a table."""
    return is_table(given) or not (isinstance(given, dict) or callable(given))


def _fields_outermost(given: dict[str, object], scope: Scope) -> dict[str, object]:
    """`{random: {u: A, v: B}}` as `{u: {random: A}, v: {random: B}}`. Others stay as they are."""
    spectra = given.get("random")
    is_by_field = isinstance(spectra, dict) and spectra and spectra.keys() <= set(scope.fields)
    if not is_by_field or given.keys() - {"random", "mean"}:
        return given
    assert isinstance(spectra, dict)
    means = each_field("initial.mean", given.get("mean"), scope.fields)
    return {
        field: {"random": spectra[field], "mean": mean} if field in spectra else mean
        for field, (_, mean) in zip(scope.fields, means, strict=True)
    }


def _form(key: str, given: dict[str, object], scope: Scope, domain: Domain) -> Initial | None:
    """The initial value that `given` spells as coefficients, as values or as random, if it does."""
    label = f"problem.{key}"
    keys = set(given)
    if keys == {"coefficients"}:
        return Coefficients(scope.fixed(f"{label}.coefficients", given["coefficients"], real=False))
    if keys - {"ends"} == {"values"}:
        values = scope.fixed(f"{label}.values", given["values"], real=False)
        return GridValues(values, given.get("ends"))  # type: ignore[arg-type]
    if keys - {"mean"} == {"random"}:
        mean = _profile(f"{key}.mean", given.get("mean"), scope, domain)
        spectrum = given["random"]
        options = spectrum if isinstance(spectrum, dict) else {"spectrum": spectrum}
        if str(options.get("spectrum")).lower() == "scalar":
            # It takes the amplitude of a white spectrum, in all of that one's forms.
            white = eigenvalues(f"{label}.random", options | {"spectrum": "white"}, scope, domain)
            return GaussianConstant(white, mean)
        variances = eigenvalues(f"{label}.random", spectrum, scope, domain)
        return GaussianField(variances, mean)
    return None


def _of_one_field(field: str, given: object, scope: Scope, domain: Domain) -> Initial:
    """An initial value of the whole system, in which `field` starts as `given` says."""
    if _is_profile(given):
        return as_initial(_profile("initial", {field: given}, scope, domain))
    if not isinstance(given, dict):
        return as_initial(given)
    own = dict(given)
    count = len(scope.fields)
    for name in own.keys() & {"coefficients", "values"}:
        own[name] = [own[name]] * count if count > 1 else own[name]
    if "mean" in own:
        own["mean"] = {field: own["mean"]}
    form = _form(f"initial.{field}", own, scope, domain)
    if form is None:
        checked(f"problem.initial.{field}", given, _FORMS)
        raise InputError(
            f"problem.initial.{field} has {', '.join(given) or 'no keys'}. Give a formula, a "
            "table, coefficients, values with ends, or random with mean."
        )
    return form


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
