"""Bases as plain values and arrays, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._core.errors import InputError
from .box import Box, domain_of, joined
from .conditions import Robin
from .domain import Domain
from .eigenbasis import Eigenbasis
from .grids import EXACT
from .intervals import Dirichlet, Neumann, Periodic
from .mesh import Mesh
from .mixed import Computed
from .pieces import Pieces
from .sturm_liouville import SturmLiouville, laplacian_axis

Arrays = dict[str, np.ndarray]
_KINDS = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_EIGENBASIS = ("points", "weights", "functions", "eigenvalues", "gradients", "cells")


def _stored_axis(axis: Any) -> tuple[dict[str, Any], Arrays]:
    for name, kind in _KINDS.items():
        if type(axis) is kind:
            given = {k: v for k, v in dataclasses.asdict(axis).items() if v is not None}
            return {"kind": name} | given, {}
    if type(axis) is Mesh:
        return {"kind": "mesh", "ratio": axis._ratio}, {"points": axis.points, "cells": axis.cells}
    if type(axis) is Eigenbasis:
        held = {name: getattr(axis, name) for name in _EIGENBASIS}
        return {"kind": "eigenbasis"}, {name: a for name, a in held.items() if a is not None}
    if not isinstance(axis, Computed):
        raise InputError(
            f"The basis {axis!r} cannot be stored. Save the solution's values() instead."
        )
    ratios = axis.robin_coefficients and [
        r if r is None else EXACT(r).item() for r in axis.robin_coefficients
    ]
    entry = {"kind": "segment", "origin": axis.start, "length": axis.length, "ratios": ratios}
    if not isinstance(axis, SturmLiouville) or axis.is_laplacian:
        return entry, {}
    fit = axis.coefficients
    return entry, {"breaks": fit.breaks, "series": fit.series.numpy(force=True)}


def stored_basis(box: Domain) -> tuple[list[list[dict[str, Any]]], Arrays]:
    """The axes of one box for all fields, or of one for each."""
    entries = []
    arrays: Arrays = {}
    for number, own in enumerate(box.by_field):
        axes = [_stored_axis(axis) for axis in own.bases]
        entries.append([entry for entry, _ in axes])
        arrays |= {f"basis-{number}-{name}": a for _, held in axes for name, a in held.items()}
    return entries, arrays


def _restored_axis(entry: Mapping[str, Any], arrays: Arrays) -> Any:
    kind, given = entry["kind"], {key: value for key, value in entry.items() if key != "kind"}
    if kind == "mesh":
        wall = None if given["ratio"] is None else Robin(given["ratio"], 1.0)
        return Mesh(arrays["points"], arrays["cells"], wall)
    if kind == "eigenbasis":
        return Eigenbasis(**arrays)
    if kind != "segment":
        return _KINDS[kind](**given)
    where = given["origin"], given["length"], given["ratios"] and tuple(given["ratios"])
    if not arrays:
        return laplacian_axis(*where)
    return SturmLiouville(*where, Pieces(arrays["breaks"], torch.from_numpy(arrays["series"])))


def restored_basis(entries: list[list[dict[str, Any]]], arrays: Mapping[str, np.ndarray]) -> Domain:
    boxes = []
    for number, axes in enumerate(entries):
        prefix = f"basis-{number}-"
        own = {
            name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)
        }
        boxes.append(
            domain_of(Box(*(_restored_axis(entry, own) for entry in axes))).without_conditions()
        )
    return joined(boxes)
