"""A solution as a header and arrays, and back."""

from pathlib import Path
from typing import Any

import torch

from .._bases.recorded_lift import RecordedLift as Record
from .._bases.stored import restored_basis, stored_basis
from .._core.errors import InputError
from .._schemes.cost import Evaluations
from .._storage.files import Arrays, require_known_format, save_arrays
from .solution import Solution

SOLUTION_FORMAT = 2
_PER_PATH = ("stop_times", "failed")
_KEYS_OF_FORMAT_1 = {"kind", "length", "left", "right"}


def _additions(solution: Solution, bases: list[Any]) -> dict[str, Any]:
    """What format 1 has no place for. A solution without any is written in that format."""
    plain = all(axis.keys() <= _KEYS_OF_FORMAT_1 and "length" in axis for axis in bases[0])
    lift, values = solution._lift, len(bases[0]) > 1 and bool(solution._domain.walls(0))
    added = {
        "bases": bases if len(bases) > 1 or values or not plain else None,
        "lift": lift and {"fields": list(lift.lifted), "modes": list(lift.along)},
        "complex": solution._is_split,
    }
    return {name: value for name, value in added.items() if value}


def stored(solution: Solution) -> tuple[dict[str, Any], Arrays]:
    solution = solution._split()
    paths, (bases, of_basis) = solution.paths, stored_basis(solution._domain)
    added = _additions(solution, bases)
    content = {
        "format": SOLUTION_FORMAT if added else 1,
        "basis": bases[0],
        "fields": list(solution.field_names),
        "seed": solution.seed,
        "paths": None if paths is None else [paths.start, paths.stop, paths.step],
        "evaluations": {name: int(n) for name, n in solution.evaluations._asdict().items()},
        "seconds": solution.seconds,
        "compiled": bool(solution.compiled),
    }
    tensors: dict[str, Any] = {"t": solution.times, "coefficients": solution.coefficients}
    tensors |= {name: getattr(solution, name) for name in _PER_PATH}
    tensors["lift"] = solution._lift and solution._lift.amplitudes
    arrays = {name: part.numpy(force=True) for name, part in tensors.items() if part is not None}
    return {"solution": content | added}, arrays | of_basis


def restored(header: dict[str, Any], arrays: Arrays, source: Path = Path("A solution")) -> Solution:
    """Raises ValueError, KeyError or TypeError if the parts do not fit together."""
    content = header["solution"]
    require_known_format(source, content["format"], SOLUTION_FORMAT)
    box, lift = restored_basis(content.get("bases", [content["basis"]]), arrays), None
    if layout := content.get("lift"):
        amplitudes = torch.from_numpy(arrays["lift"])
        lift = Record(tuple(layout["fields"]), tuple(layout["modes"]), amplitudes)
    times, coefficients = (torch.from_numpy(arrays[name]) for name in ("t", "coefficients"))
    per_path = {name: torch.from_numpy(arrays[name]) for name in _PER_PATH if name in arrays}
    paths = None if content["paths"] is None else range(*content["paths"])
    names, count = tuple(content["fields"]), len(coefficients)
    leading = (count if paths is None else len(paths), len(times), *[len(names)] * (len(names) > 1))
    if (
        coefficients.shape[: -box.mode_axes] != leading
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
        _lift=lift,
        _is_split=content.get("complex"),
    )._joined()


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
