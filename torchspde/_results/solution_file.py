"""The content of a solution as a header and arrays, and back."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._bases.bounds import Bounds
from .._bases.recorded_lift import RecordedLift
from .._bases.stored import Entry, restored_domain, stored_domain
from .._core.errors import InputError
from .._noise.past import NoisePast, record_ending_with
from .._schemes.cost import Evaluations
from .._storage.files import Arrays, require_known_format
from .names import ProblemNames
from .saved_paths import Same, SavedPaths

# Format 2 added what `_additions` lists, format 3 modes that differ from path to path, format 4
# the sphere, format 5 walls' tails, format 6 the memory of a noise, and format 7 bounds. A solution
# is written in the lowest format that holds it.
SOLUTION_FORMAT = 7
_KEYS_OF_FORMAT_1 = {"kind", "length", "left", "right"}
# The JSON that describes a file's arrays.
Header = dict[str, Any]


def _additions(content: SavedPaths, bases: list[list[Entry]]) -> Header:
    """The entries that format 1 has no place for."""
    additions: Header = {}
    is_simple = all(axis.keys() <= _KEYS_OF_FORMAT_1 and "length" in axis for axis in bases[0])
    has_values_on_box = len(bases[0]) > 1 and bool(content._domain.walls(0))
    if len(bases) > 1 or has_values_on_box or not is_simple:
        additions["bases"] = bases
    lift = content._lift
    if lift is not None:
        additions["lift"] = {"fields": list(lift.lifted), "modes": list(lift.along)}
    if content._is_split:
        additions["complex"] = True
    if content._bounds is not None:
        additions["bounds"] = content._bounds.as_lists()
    return additions


def encoded(solution: SavedPaths) -> tuple[Header, Arrays]:
    """The header and the arrays of a file."""
    content = solution._split()
    domain = stored_domain(content._domain)
    additions = _additions(content, domain.entries)
    version = 2 if additions else 1
    if content._domain.varies_by_path:
        version = 3
    if content._domain.radius is not None:
        version = 4
    if any(axis["kind"] == "enriched" for axes in domain.entries for axis in axes):
        version = 5
    past = content._noise_past()
    if past is not None:
        version = 6
    if content._bounds is not None:
        version = 7
    paths = content.paths
    header = {
        "format": version,
        "basis": domain.entries[0],
        "fields": list(content.field_names),
        "seed": content.seed,
        "paths": None if paths is None else [paths.start, paths.stop, paths.step],
        "evaluations": {name: int(n) for name, n in content.evaluations._asdict().items()},
        "seconds": content.seconds,
        "compiled": bool(content.compiled),
    }
    # A reader of any format may ignore these two.
    if content._scheme is not None:
        header["scheme"] = content._scheme
    names = content._names.stored()
    if any(names.values()):
        header["names"] = names
    tensors = {
        "t": content.times,
        "coefficients": content.coefficients,
        "stop_times": content.stop_times,
        "failed": content.failed,
        "lift": None if content._lift is None else content._lift.amplitudes,
    }
    arrays = {name: part.numpy(force=True) for name, part in tensors.items() if part is not None}
    if past is not None:
        arrays |= past.arrays()
    return {"solution": header | additions}, arrays | domain.arrays


def _is_consistent(content: SavedPaths) -> bool:
    y = content.coefficients
    domain = content._domain
    leading = [len(y) if content.paths is None else len(content.paths), len(content.times)]
    if len(content.field_names) > 1:
        leading.append(len(content.field_names))
    ends = (content.stop_times, content.failed, getattr(content._noise_record, "rows", None))
    by_path = [part for part in ends if part is not None]
    return (
        list(y.shape[: -domain.mode_axes]) == leading
        and y.is_floating_point()
        and all(part.shape == (len(y),) for part in by_path)
        and domain.paths in (None, len(y))
    )


def decoded(kind: type[Same], header: Header, arrays: Arrays, source: Path) -> Same:
    """The solution in a file. Parts that do not fit raise ValueError, KeyError or TypeError."""
    own = header["solution"]
    require_known_format(source, own["format"], SOLUTION_FORMAT)

    def optional(name: str) -> Tensor | None:
        return torch.from_numpy(arrays[name]) if name in arrays else None

    lift = None
    if own.get("lift"):
        amplitudes = torch.from_numpy(arrays["lift"])
        lift = RecordedLift(tuple(own["lift"]["fields"]), tuple(own["lift"]["modes"]), amplitudes)
    domain = restored_domain(own.get("bases", [own["basis"]]), arrays)
    coefficients = torch.from_numpy(arrays["coefficients"])
    content = kind(
        times=torch.from_numpy(arrays["t"]).to(coefficients),
        coefficients=coefficients,
        _box=domain,
        _lift=lift,
        field_names=tuple(own["fields"]),
        _is_split=own.get("complex"),
        seed=own["seed"],
        paths=None if own["paths"] is None else range(*own["paths"]),
        evaluations=Evaluations(**own["evaluations"]),
        seconds=own["seconds"],
        compiled=own["compiled"],
        stop_times=optional("stop_times"),
        failed=optional("failed"),
        _bounds=Bounds.of(own.get("bounds"), len(own["fields"])),
        _scheme=own.get("scheme"),
        _noise_record=record_ending_with(NoisePast.among(arrays), len(arrays["t"])),
        _names=ProblemNames.restored(own["names"]) if "names" in own else ProblemNames(),
    )
    if not _is_consistent(content):
        raise ValueError("its arrays do not fit its header")
    return content._joined()


def checked_target(path: str | Path) -> Path:
    """The file that a user wants a solution saved to."""
    try:
        target = Path(path).expanduser()
    except TypeError:
        raise InputError(f"path={path!r:.60} is not valid: give a file's name.") from None
    if target.is_dir():
        raise InputError(
            f"path={path} is a folder: give a file, such as {target / 'solution.npz'}."
        )
    return target
