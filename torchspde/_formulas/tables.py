"""Tables in an equation's keys: `{file: ...}` and `{x: [...], values: [...]}`."""

import hashlib
import io
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._bases.domain import Domain
from .._core.errors import InputError, warn
from .._operators.table import Table
from .column_names import places_of, require_ordered
from .keys import checked
from .sheets import Columns, read_columns


def is_table(spec: object, fields: Sequence[str] = ()) -> bool:
    """Whether a setting is a table, and not a mapping by these `fields`."""
    keys = spec.keys() - set(fields) if isinstance(spec, Mapping) else set()
    return isinstance(spec, Table) or bool(keys & {"file", "x", "lon"})


def file_entries(content: object) -> Iterator[dict[str, Any]]:
    """The mappings in a problem's config that name a file."""
    if isinstance(content, dict) and "_target_" not in content:
        if isinstance(content.get("file"), str):
            yield content
        for item in content.values():
            yield from file_entries(item)


def note_contents(problem: object) -> None:
    """Put each file's hash beside its name, so that a config's key covers what the file holds."""
    for entry in file_entries(problem):
        if os.path.isfile(os.path.expanduser(entry["file"])):
            entry["sha256"] = hashlib.sha256(read_file("problem", entry["file"])).hexdigest()


def read_file(label: str, name: object, kind: str = "a .csv or .npy") -> bytes:
    """The content of the file that a setting names."""
    path = os.path.expanduser(str(name))
    if not os.path.isfile(path):
        raise InputError(
            f"{label}.file={name} is not a file. Give the path of {kind} file, whole or "
            f"from {os.getcwd()} or from the config file's folder."
        )
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{label}.file={name} cannot be read: {error.strerror}.") from None


def _array(label: str, raw: bytes) -> np.ndarray:
    try:
        return np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError):
        raise InputError(
            f"{label} is cut short or holds Python objects. Save an array of numbers with np.save."
        ) from None


def _even_points(label: str, values: np.ndarray, domain: Domain, ends: object) -> list[np.ndarray]:
    """From wall to wall. A periodic axis leaves out its right end, unless `ends` says otherwise."""
    if values.ndim < domain.coordinates or not (ends is None or isinstance(ends, bool)):
        raise InputError(
            f"{label} has shape {values.shape} and ends={ends}: give an array with an axis for "
            f"each of the {domain.coordinates} dimension(s), and ends as true or false."
        )
    points = []
    for axis, (low, high, periodic) in enumerate(domain.extents, -domain.coordinates):
        if ends is False and not periodic:
            raise InputError(f"{label} does not reach the walls if ends is false. Give its x.")
        if periodic and ends is None and values.shape[axis] > 4 and values.dtype.kind == "f":
            u = np.moveaxis(values, axis, 0)
            if np.abs(u[0] - u[-1]).max() < 1e-4 * np.abs(u[1] - u[0]).max():
                warn(
                    f"{label} ends with its first value, but is read without the right end of the "
                    "periodic axis. Add ends: true if it includes that, and else ends: false."
                )
        count = values.shape[axis]
        points.append(np.linspace(low, high, count, endpoint=bool(ends) or not periodic))
    return points


class _Samples(NamedTuple):
    """Each axis's `points`, which a file need not list, and the `values` on their product."""

    points: Sequence[np.ndarray]
    values: np.ndarray


def _on_product(label: str, columns: Columns, axes: int) -> _Samples:
    """The samples in a line for each point."""
    points, places = zip(*(np.unique(c, return_inverse=True) for c in columns[:axes]), strict=True)
    sizes = [len(each) for each in points]
    if math.prod(sizes) != len(columns[0]):
        raise InputError(
            f"{label} has {len(columns[0])} points, which do not fill a grid of "
            f"{' x '.join(map(str, sizes))}. Give a line for each combination of the coordinates."
        )
    values = np.empty((len(columns) - axes, *sizes), np.result_type(np.array(columns[axes:]), 0.0))
    values[(slice(None), *places)] = columns[axes:]
    return _Samples(points, values[0] if len(values) == 1 else values)


def _lists_x(array: np.ndarray, domain: Domain, fields: int) -> bool:
    """Whether an array has a line for each point, with x and then the fields, as a text file has.

    Else it would hold a row of only that many points for each path.
    """
    if domain.coordinates > 1 or array.shape[1:] != (1 + fields,) or array.dtype.kind not in "iuf":
        return False
    steps = np.diff(array[:, 0])
    return len(array) > 1 + fields and bool((steps > 0).all() or (steps < 0).all())


def archive_in(label: str, raw: bytes) -> dict[str, np.ndarray] | None:
    """The arrays that np.savez wrote, or None for any other file."""
    if not raw.startswith(b"PK"):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
            if not all(name.endswith(".npy") for name in names):
                return None
            return {name.removesuffix(".npy"): _array(label, archive.read(name)) for name in names}
    except (zipfile.BadZipFile, zlib.error):
        return None


def _in_archive(
    label: str, archive: dict[str, np.ndarray], axes: Sequence[str], columns: Sequence[str]
) -> _Samples:
    if {"header", "coefficients"} <= archive.keys():
        raise InputError(
            f"{label} is a saved solution. To go on from it, give it as start. To begin anew from "
            "its values, take them from ts.load."
        )
    # Single numbers are remarks, such as the time of a snapshot.
    archive = {name: array for name, array in archive.items() if array.ndim}
    names = [re.sub(r"^arr_\d+$", "", name) for name in archive]
    arrays = list(archive.values())
    if "values" in names and len(columns) > 1:
        columns = ["values"]
    places = places_of(label, names, axes, columns)
    points = [arrays[place] for place in places[: len(axes)] if place is not None]
    fields = [arrays[place] for place in places[len(axes) :] if place is not None]
    if len({array.shape for array in fields}) > 1:
        raise InputError(f"{label} has fields of different shapes. Give them on the same points.")
    if len(axes) > 1 and points and all(array.shape == fields[0].shape for array in points):
        # The coordinates of every point, as np.meshgrid gives them.
        return _on_product(label, [array.ravel().tolist() for array in points + fields], len(axes))
    if len(axes) == 1 and points and axes[0] not in names:
        require_ordered(label, points[0])
    return _Samples(points, fields[0] if len(fields) == 1 else np.stack(fields))


def samples_in(label: str, raw: bytes, axes: Sequence[str], columns: Sequence[str]) -> _Samples:
    """The samples in a file of any kind."""
    if raw.startswith(np.lib.format.MAGIC_PREFIX):
        return _Samples([], _array(label, raw))
    archive = archive_in(label, raw)
    if archive is not None:
        return _in_archive(label, archive, axes, columns)
    found = read_columns(label, raw, axes, columns)
    if found[0]:
        return _on_product(label, found, len(axes))
    rows = np.array(found[len(axes) :])
    return _Samples([], rows[0] if len(rows) == 1 else rows)


def table_from(label: str, spec: object, domain: Domain, columns: Sequence[str]) -> Table:
    """A table that covers the domain. `columns` names the values that a CSV file must have."""
    if isinstance(spec, Table):
        return spec._fitted(label, domain)
    axes = domain.coordinate_names
    spec = checked(label, spec, [*axes, "values", "file", "ends", "period", "sha256"])
    points: Sequence[Any] = [spec[axis] for axis in axes if axis in spec]
    values: Any = spec.get("values")
    source = ""
    lacks_points = len(points) < len(axes) and (points or "values" in spec)
    if ("file" in spec) == ("values" in spec) or lacks_points:
        raise InputError(f"{label} is not a table: give file, or {', '.join(axes)} and values.")
    if "file" in spec:
        raw = read_file(label, spec["file"])
        name = os.path.basename(spec["file"])
        label = f"{label}: {name}"
        source = f" from {name}"
        listed, values = samples_in(label, raw, axes, columns)
        if listed and (points or "ends" in spec):
            raise InputError(f"{label} lists its own points. Leave out {axes[0]} and ends.")
        if not (listed or points or "ends" in spec) and _lists_x(values, domain, len(columns)):
            listed, values = _on_product(label, values.T.tolist(), 1)
        points = listed or points
        if not points:
            source += ", taken as equally spaced"
            points = _even_points(label, values, domain, spec.get("ends"))
    try:
        table = Table(points, values, spec.get("period"))
    except InputError as error:
        raise InputError(f"{label}: {str(error).removeprefix('Table: ')[:300]}") from None
    table._source = source
    return table._fitted(label, domain)
