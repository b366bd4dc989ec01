"""The keys `domain` and `length`: where an equation lives, whatever its walls are."""

import io
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeGuard

import numpy as np

from .._bases.box import Box, box_of, domain_of
from .._bases.conditions import Condition
from .._bases.intervals import Dirichlet, Interval
from .._bases.mesh import Mesh
from .._bases.point_basis import PointBasis
from .._bases.sphere import Sphere
from .._core import validate
from .._core.errors import InputError
from .._core.text import find
from .keys import as_list, checked
from .scope import Scope
from .tables import read_file

_SHAPES = {"disc": "radius", "l_shape": "side"}


class Span(NamedTuple):
    """Where an axis starts, and how long it is."""

    start: float
    length: float


def _mesh_file(spec: Mapping[str, object]) -> Mesh:
    checked("problem.domain", spec, ["file", "sha256"])
    raw = read_file("problem.domain", spec["file"], "an .npz")
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            points = archive["points"]
            triangles = archive["triangles"]
    except Exception:  # Damage surfaces from zip, zlib and NumPy alike.
        raise InputError(
            f"problem.domain.file={spec['file']} is no mesh. Save one with "
            "np.savez(file, points=..., triangles=...)."
        ) from None
    return Mesh(points, triangles)


def _cylinder(section: object, span: object, scope: Scope) -> Box:
    mesh = whole_basis(section, scope)
    if not isinstance(mesh, Mesh):
        raise InputError("problem.domain can have only a mesh beside the [start, end] of z.")
    ((start, length),) = spans([span], None, 1, scope)
    return Box(mesh, Dirichlet(length, origin=start))


def is_cylinder(basis: object) -> TypeGuard[Box]:
    """Whether it is the box of a mesh and an interval."""
    return isinstance(basis, Box) and len(basis.axes) == 2 and isinstance(basis.axes[0], Mesh)


def with_walls(basis: Mesh | Box, wall: Condition, line: Callable[..., Interval]) -> Box:
    """A mesh or a cylinder with another `wall`, and with modes of the kind `line` along any z."""
    given = domain_of(basis, fixed=True)
    mesh, *along = given.bases
    assert isinstance(mesh, Mesh)
    lines = [line(each.length, origin=each.start) for each in along]
    return Box(Mesh(mesh.points, mesh.cells, wall), *lines)


def whole_basis(domain: object, scope: Scope) -> PointBasis | Box | None:
    """The mesh, the eigenbasis, the cylinder or the sphere that `domain` names, if it names one."""
    if isinstance(domain, PointBasis) or is_cylinder(domain):
        return domain
    match domain:
        case [str() | Mapping() | PointBasis() as section, list() as span]:
            return _cylinder(section, span, scope)
    if isinstance(domain, str) and domain.lower() == "sphere":
        domain = {"sphere": 1}
    spec = {"mesh": domain} if isinstance(domain, str) else domain
    if not isinstance(spec, Mapping):
        return None
    if "file" in spec:
        return _mesh_file(spec)
    if "sphere" in spec:
        checked("problem.domain", spec, ["sphere"])
        label = "problem.domain.sphere"
        return box_of(Sphere(validate.positive(label, scope.fixed(label, spec["sphere"]))))
    if "mesh" not in spec:
        raise InputError(
            f"problem.domain={domain!r} is not valid: give [start, end], one such pair for each "
            "axis, {sphere: RADIUS}, {mesh: disc}, {mesh: l_shape} or {file: mesh.npz}."
        )
    shape = find("problem.domain.mesh", spec["mesh"], _SHAPES)
    given = checked("problem.domain", spec, ["mesh", _SHAPES[shape], "refine"])
    sizes = {k: scope.fixed(f"problem.domain.{k}", v) for k, v in given.items() if k != "mesh"}
    return getattr(Mesh, shape)(**sizes)


def spans(domain: object, length: object, axes: int, scope: Scope) -> list[Span]:
    """The span of each axis. `axes` is how many the boundary speaks of."""
    if domain is None:
        lengths = [
            validate.positive("length", n) for n in scope.fixed("problem.length", as_list(length))
        ]
        if len(lengths) > 1 and axes > len(lengths):
            raise InputError(
                "problem.boundary and problem.length must list the same number of axes."
            )
        return [Span(0.0, each) for each in lengths] * (axes if len(lengths) == 1 else 1)
    is_nested = isinstance(domain, list) and all(isinstance(pair, list) for pair in domain)
    pairs = scope.fixed("problem.domain", domain if is_nested else [domain])
    for pair in pairs or [None]:
        is_pair = isinstance(pair, list) and len(pair) == 2 and not any(map(validate.is_list, pair))
        if not is_pair or pair[0] >= pair[1]:
            raise InputError(
                f"problem.domain={domain!r} is not valid: give [start, end] with the end above "
                "the start, or one such pair for each axis."
            )
    if axes > len(pairs):
        raise InputError(
            f"problem.boundary speaks of {axes} axes, and problem.domain has {len(pairs)}. For the "
            "two ends of one axis, write {left: ..., right: ...}. For a box, give a pair for each "
            "axis."
        )
    return [Span(start, end - start) for start, end in pairs]
