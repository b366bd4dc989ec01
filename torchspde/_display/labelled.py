"""Results as xarray's labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.extras import require


def field_array(
    values: np.ndarray,
    axes: Mapping[str, np.ndarray],
    names: Sequence[str],
    scattered: bool = False,
    **leading: Any,
) -> Any:
    """`values` is shaped (*leading, t, [field], *space). Only a system has a field axis."""
    time, *space = axes.items()
    outer = dict([*leading.items(), time, *[("field", list(names))] * (len(names) > 1)])
    inner = {axis: ("point", x) if scattered else x for axis, x in space}
    dimensions = [*outer, *(["point"] if scattered else inner)]
    name = names[0] if len(names) == 1 and names[0] not in (*dimensions, *inner) else "values"
    return require("xarray", "xarray").DataArray(values, outer | inner, dimensions, name)


def statistics_dataset(
    axes: Mapping[str, np.ndarray],
    names: Sequence[str],
    field: Any,
    functionals: Mapping[str, Any],
    attrs: Mapping[str, Any],
    scattered: bool = False,
) -> Any:
    """A variable for each part of the summary `field`, and `functional_PART` for the others."""
    xarray = require("xarray", "xarray")
    variables = {
        part: field_array(values, axes, names, scattered)
        for part, values in field._asdict().items()
    }
    coordinates = {"functional": list(functionals), "t": axes["t"]}
    for part in field._fields if functionals else ():
        values = np.stack([getattr(summary, part) for summary in functionals.values()])
        variables[f"functional_{part}"] = xarray.DataArray(values, coordinates, list(coordinates))
    return xarray.Dataset(variables, attrs=dict(attrs))
