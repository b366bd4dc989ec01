"""A domain's modes as plain values and arrays, and back."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core.errors import InputError
from .axis import Axis, Modes, RobinCoefficient
from .box import Box, domain_of, joined
from .computed import Computed, plain_robins, robins_for
from .conditions import Robin
from .domain import Domain
from .eigenbasis import Eigenbasis
from .enriched import EnrichedAxis
from .grids import EXACT
from .intervals import Dirichlet, Neumann, Periodic
from .mesh import Mesh
from .per_path_axis import PerPathAxis
from .pieces import Pieces
from .sphere_axes import Latitude, Longitude
from .variable import SturmLiouville, laplacian_axis

Arrays = dict[str, np.ndarray]
# The JSON of one axis of modes.
Entry = dict[str, Any]
_INTERVALS = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_SPHERE_AXES = {"longitude": Longitude, "latitude": Latitude}
_DATACLASSES = _INTERVALS | _SPHERE_AXES
_EIGENBASIS = ("points", "weights", "functions", "eigenvalues", "gradients", "cells")


class StoredDomain(NamedTuple):
    """The `entries` of each axis, once for all fields or once for each, and their `arrays`."""

    entries: list[list[Entry]]
    arrays: Arrays


def _fit_arrays(axis: Modes, suffix: str = "") -> Arrays:
    assert isinstance(axis, SturmLiouville)
    fit = axis.coefficients
    return {f"breaks{suffix}": fit.breaks, f"series{suffix}": fit.series.numpy(force=True)}


def _stored_segment(axis: Computed) -> tuple[Entry, Arrays]:
    entry: Entry = {
        "kind": "segment",
        "origin": axis.start,
        "length": axis.length,
        "ratios": plain_robins(axis.robin_coefficients),
    }
    if axis._paths is not None:
        entry["paths"] = axis._paths
    if axis.is_laplacian:
        return entry, {}
    if not isinstance(axis, PerPathAxis):
        return entry, _fit_arrays(axis)
    arrays: Arrays = {}
    for path, own in enumerate(axis.each):
        arrays |= _fit_arrays(own, f"-{path}")
    return entry, arrays


def _stored_axis(axis: Modes) -> tuple[Entry, Arrays]:
    for name, kind in _DATACLASSES.items():
        if type(axis) is kind:
            given = {k: v for k, v in dataclasses.asdict(axis).items() if v is not None}
            return {"kind": name} | given, {}
    if type(axis) is Mesh:
        return {"kind": "mesh", "ratio": axis._robin}, {"points": axis.points, "cells": axis.cells}
    if type(axis) is Eigenbasis:
        held = {name: getattr(axis, name) for name in _EIGENBASIS}
        return {"kind": "eigenbasis"}, {name: a for name, a in held.items() if a is not None}
    if isinstance(axis, EnrichedAxis):
        entry, arrays = _stored_axis(axis.base)
        return {"kind": "enriched", "base": entry, "sides": list(axis.sides)}, arrays
    if isinstance(axis, Computed):
        return _stored_segment(axis)
    raise InputError(f"The basis {axis!r} cannot be stored. Save the solution's values() instead.")


def stored_domain(domain: Domain) -> StoredDomain:
    """The stored form of the domain's modes. The data at its walls are left out."""
    stored = StoredDomain([], {})
    for field, own in enumerate(domain.by_field):
        stored.entries.append([])
        for basis in own.bases:
            entry, arrays = _stored_axis(basis)
            stored.entries[-1].append(entry)
            stored.arrays.update({f"basis-{field}-{name}": a for name, a in arrays.items()})
    return stored


def _restored_robin(stored: Sequence[float] | float | None) -> RobinCoefficient:
    return EXACT(stored)[:, None] if isinstance(stored, list | tuple) else stored  # type: ignore[return-value]


def _restored_segment(entry: Entry, arrays: Arrays) -> Modes:
    start = entry["origin"]
    length = entry["length"]
    robins = None
    if entry["ratios"] is not None:
        left, right = entry["ratios"]
        robins = (_restored_robin(left), _restored_robin(right))
    if not arrays:
        return laplacian_axis(start, length, robins)

    def fit(suffix: str) -> Pieces:
        return Pieces(arrays[f"breaks{suffix}"], torch.from_numpy(arrays[f"series{suffix}"]))

    if "paths" not in entry:
        return SturmLiouville(start, length, robins, fit(""))
    each = [
        SturmLiouville(start, length, robins_for(robins, path), fit(f"-{path}"))
        for path in range(entry["paths"])
    ]
    return PerPathAxis(each, robins)


def _restored_axis(entry: Entry, arrays: Arrays) -> Modes:
    kind = entry["kind"]
    if kind == "mesh":
        wall = None if entry["ratio"] is None else Robin(entry["ratio"], 1.0)
        return Mesh(arrays["points"], arrays["cells"], wall)
    if kind == "eigenbasis":
        return Eigenbasis(**arrays)  # type: ignore[arg-type]
    if kind == "enriched":
        base = _restored_axis(entry["base"], arrays)
        assert isinstance(base, Axis)
        return EnrichedAxis(base, entry["sides"])
    if kind == "segment":
        return _restored_segment(entry, arrays)
    return _DATACLASSES[kind](**{key: value for key, value in entry.items() if key != "kind"})


def restored_domain(entries: list[list[Entry]], arrays: Mapping[str, np.ndarray]) -> Domain:
    """The domain that `stored_domain` gave these parts for."""
    each = []
    for field, axes in enumerate(entries):
        prefix = f"basis-{field}-"
        own = {
            name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)
        }
        box = Box(*(_restored_axis(entry, own) for entry in axes))
        each.append(domain_of(box).without_conditions())
    return joined(each)
