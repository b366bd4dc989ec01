"""Results as xarray's labelled arrays."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Protocol

import numpy as np

from .._core.extras import require
from .frames import Coordinate

if TYPE_CHECKING:
    import xarray

_ATTRIBUTES = {
    "lon": {"long_name": "longitude", "units": "radians"},
    "lat": {"long_name": "latitude", "units": "radians"},
}


class NamedArrays(Protocol):
    """A named tuple of arrays, such as a mean, a variance and their margins."""

    def _asdict(self) -> Mapping[str, np.ndarray]: ...


def field_array(
    values: Annotated[np.ndarray, "*leading times [fields] *points"],
    axes: Mapping[str, Coordinate],
    names: Sequence[str],
    paired: bool = False,
    **leading: np.ndarray,
) -> "xarray.DataArray":
    """The values with their labels. `axes` has the times and then each coordinate.

    Coordinates that are `paired` lie along one dimension, which is called "point". A cylinder's z
    has a dimension after that.
    """
    (time, times), *space = axes.items()
    coordinates: dict[str, object] = {**leading, time: times}
    if len(names) > 1:
        coordinates["field"] = list(names)
    dimensions = list(coordinates)
    if paired:
        dimensions.append("point")
        pairs = len(space) - (values.ndim - len(dimensions))
        coordinates |= {axis: ("point", x) for axis, x in space[:pairs]}
        space = space[pairs:]
    dimensions += [axis for axis, _ in space]
    coordinates |= {axis: (axis, x, _ATTRIBUTES.get(axis)) for axis, x in space}
    has_free_name = len(names) == 1 and names[0] not in (*dimensions, *coordinates)
    name = names[0] if has_free_name else "values"
    kind = require("xarray", "xarray").DataArray
    if np.iscomplexobj(values):
        from .complex_array import ComplexArray

        kind = ComplexArray
    return kind(values, coordinates, dimensions, name)


def with_seed(array: "xarray.DataArray", seed: int | None) -> "xarray.DataArray":
    """`array` with the attribute `seed`, which is text where netCDF 3 has no integer for it."""
    if seed is None:
        return array
    return array.assign_attrs(seed=seed if seed < 2**31 else str(seed))


def statistics_dataset(
    axes: Mapping[str, Coordinate],
    names: Sequence[str],
    field: NamedArrays,
    functionals: Mapping[str, NamedArrays],
    attrs: Mapping[str, object],
    paired: bool = False,
) -> "xarray.Dataset":
    """A dataset with a variable for each PART of `field`, and `functional_PART` for the others."""
    library = require("xarray", "xarray")
    parts = field._asdict()
    variables = {part: field_array(values, axes, names, paired) for part, values in parts.items()}
    if functionals:
        labels = {"functional": list(functionals), "t": axes["t"]}
        for part in parts:
            values = np.stack([summary._asdict()[part] for summary in functionals.values()])
            variables[f"functional_{part}"] = library.DataArray(values, labels, list(labels))
    return library.Dataset(variables, attrs=dict(attrs))
