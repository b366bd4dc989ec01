"""Parameters that are a series in time, `{t: ..., values: ...}`, or a medium, `{random: ...}`."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._bases.domain import Domain
from .._bases.series import resize
from .._core import validate
from .._core.errors import InputError, warn
from .._noise.wiener import Variances
from .._operators.media import DEFAULT_MODES, RandomMedium
from .._operators.named_functions import TimeSeries
from .._operators.table import Table
from .keys import checked
from .sheets import decoded
from .tables import archive_in, read_file, samples_in, table_from

# A file names its columns within so many characters.
_HEAD_CHARACTERS = 4096
# A medium whose last half of the modes has more than this share of its variance needs more.
_MOST_IN_LAST_MODES = 0.1


def _time_column(label: str, spec: Mapping[str, object]) -> str | None:
    """The name of the times in the file that `spec` names, if it seems to have any."""
    if "file" not in spec:
        return None
    words = _words_in(label, read_file(label, spec["file"]))
    return next((name for name in ("t", "time") if name in words), None)


def _words_in(label: str, raw: bytes) -> list[str]:
    """The words among which a file names its columns or its arrays."""
    if raw.startswith(np.lib.format.MAGIC_PREFIX):
        return []
    archive = archive_in(label, raw)
    if archive is not None:
        return [name for name, array in archive.items() if array.ndim]
    return re.findall(r"\w+", decoded(raw)[:_HEAD_CHARACTERS].lower())


def table_or_series(label: str, given: object, domain: Domain, name: str) -> Table | TimeSeries:
    """The data of the parameter `name`. A file holds a series if it has times, and is no table."""
    if not isinstance(given, Mapping):
        return table_from(label, given, domain, [name])
    if "t" in given:
        return _series_from(label, given, domain, name)
    if _time_column(label, given) is None:
        return table_from(label, given, domain, [name])
    with contextlib.suppress(InputError):
        table = table_from(label, given, domain, [name])
        if not table._rows:
            return table
    return _series_from(label, given, domain, name)


def _series_from(label: str, given: Mapping[str, object], domain: Domain, name: str) -> TimeSeries:
    """The series of the parameter `name`. It varies in space too if it lists x."""
    axes = domain.coordinate_names
    spec = checked(label, given, ["t", *axes, "values", "file", "period", "sha256"])
    points: list[Any] = [spec[axis] for axis in ("t", *axes) if axis in spec]
    values: Any = spec.get("values")
    if ("file" in spec) == ("values" in spec) or len(points) not in (0, 1, 1 + len(axes)):
        raise InputError(
            f"{label} is not a series: give t and values, or a file with a column t. For data that "
            f"vary in space too, add {', '.join(axes)}."
        )
    if "file" in spec:
        raw = read_file(label, spec["file"])
        time = _time_column(label, spec) or "t"
        columns = [time, *axes] if axes[0] in _words_in(label, raw) else [time]
        listed, values = samples_in(label, raw, columns, [name])
        if bool(listed) == bool(points):
            raise InputError(f"{label}: give the times either in the file or as t, and not both.")
        points = list(listed) or points
    try:
        return _series(points, values, spec.get("period"), domain)
    except InputError as error:
        text = str(error).removeprefix("Table: ")
        raise InputError(f"{label}: {text[:300]}") from None


def _series(
    points: list[Tensor], values: Tensor, period: float | None, domain: Domain
) -> TimeSeries:
    times, *places = points
    if not validate.is_list(times):
        raise InputError(f"t={times!r} is not valid: give a list of times.")
    try:
        in_time = Table(times, torch.zeros(len(times)) if places else values, period)
    except InputError as error:
        raise InputError(re.sub(r"\bx\b", "t", str(error))) from None
    in_space = Table(places, values)._fitted("The table", domain) if places else None
    (in_time if in_space is None else in_space)._require_real("values")
    series = TimeSeries(in_time, in_space)
    wanted = tuple(map(len, points))
    if series.values.shape != wanted:
        raise InputError(
            f"values has shape {tuple(series.values.shape)}: give {wanted}, with the times first."
        )
    return series


def require_times(label: str, series: TimeSeries, t_final: float) -> None:
    """Refuse a series that does not last as long as the equation does."""
    times = series.times
    first = float(times.min())
    last = float(times.max())
    slack = 1e-6 * (last - first)
    if series.in_time.periods[0] or (first <= slack and last >= t_final - slack):
        return
    raise InputError(
        f"{label} covers t from {first:g} to {last:g}, but is needed from 0 to {t_final:g}. Add "
        "times that reach both, or give its period if it repeats."
    )


def medium_from(
    label: str, modes: object, variances: Variances, domain: Domain, number: int, rows: int
) -> RandomMedium:
    """The medium at this place among an equation's, whose tensors have so many `rows`."""
    count = domain.coordinates
    given = DEFAULT_MODES[count] if modes is None else modes
    listed = given if isinstance(given, list) else [given] * count
    if len(listed) != count:
        raise InputError(f"{label}.modes={modes!r} is not valid: give one number, or {count}.")
    shape = tuple(validate.count(f"{label}.modes", each, most=2**16) for each in listed)
    medium = RandomMedium(variances, domain, shape, number)
    with torch.no_grad():
        table = medium.variances(rows)
    first_half = resize(table, tuple(size // 2 + 1 for size in shape))
    if modes is None and first_half.sum() < (1 - _MOST_IN_LAST_MODES) * table.sum():
        warn(
            f"{label} is cut off at {shape[0]} modes an axis, and its spectrum has not fallen off "
            f"by then, so it lacks fine scales. Say how many it is to have, as in "
            f"{{random: ..., modes: {4 * shape[0] - 3}}}."
        )
    return medium
