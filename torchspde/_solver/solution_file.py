"""A solution as a header and arrays, and back."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from .._bases.box import Box
from .._bases.intervals import Dirichlet, Neumann, Periodic
from .._errors import InputError
from .._schemes.cost import Evaluations
from .._storage.files import Arrays, require_known_format, save_arrays
from .solution import Solution

SOLUTION_FORMAT = 1
_KINDS = {"dirichlet": Dirichlet, "neumann": Neumann, "periodic": Periodic}
_PER_PATH = ("stop_times", "failed")


def _stored_axis(axis: Any) -> dict[str, Any]:
    for name, kind in _KINDS.items():
        if type(axis) is kind:
            return {"kind": name} | dataclasses.asdict(axis)
    raise InputError(f"The basis {axis!r} cannot be stored. Save the solution's values() instead.")


def stored(solution: Solution) -> tuple[dict[str, Any], Arrays]:
    paths = solution.paths
    content = {
        "format": SOLUTION_FORMAT,
        "basis": [_stored_axis(axis) for axis in solution._box.axes],
        "fields": list(solution.field_names),
        "seed": solution.seed,
        "paths": None if paths is None else [paths.start, paths.stop, paths.step],
        "evaluations": {name: int(n) for name, n in solution.evaluations._asdict().items()},
        "seconds": solution.seconds,
        "compiled": bool(solution.compiled),
    }
    tensors = {"t": solution.times, "coefficients": solution.coefficients}
    tensors |= {name: getattr(solution, name) for name in _PER_PATH}
    arrays = {name: part.numpy(force=True) for name, part in tensors.items() if part is not None}
    return {"solution": content}, arrays


def restored(header: dict[str, Any], arrays: Arrays, source: Path = Path("A solution")) -> Solution:
    """Raises ValueError, KeyError or TypeError if the parts do not fit together."""
    content = header["solution"]
    require_known_format(source, content["format"], SOLUTION_FORMAT)
    axes = [dict(axis) for axis in content["basis"]]
    box = Box(*(_KINDS[axis.pop("kind")](**axis) for axis in axes))
    times, coefficients = (torch.from_numpy(arrays[name]) for name in ("t", "coefficients"))
    per_path = {name: torch.from_numpy(arrays[name]) for name in _PER_PATH if name in arrays}
    paths = None if content["paths"] is None else range(*content["paths"])
    names, count = tuple(content["fields"]), len(coefficients)
    leading = (count if paths is None else len(paths), len(times), *[len(names)] * (len(names) > 1))
    if (
        coefficients.shape[: -box.dimensions] != leading
        or not coefficients.is_floating_point()
        or any(part.shape != (count,) for part in per_path.values())
    ):
        raise ValueError("its arrays do not fit its header")
    return Solution(
        times.to(coefficients),
        coefficients,
        Evaluations(**content["evaluations"]),
        content["seconds"],
        content["compiled"],
        box,
        seed=content["seed"],
        paths=paths,
        stop_times=per_path.get("stop_times"),
        failed=per_path.get("failed"),
        field_names=names,
    )


def save(solution: Solution, path: Any) -> None:
    try:
        target = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path={path!r:.60} is not valid: give a file's name.") from None
    if target.is_dir():
        raise InputError(
            f"path={path} is a folder: give a file, such as {target / 'solution.npz'}."
        )
    save_arrays(target, *stored(solution), shared=True)
