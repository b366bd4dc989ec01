"""The content of a solution as a header and arrays, and back."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from .._bases.recorded_lift import RecordedLift
from .._bases.stored import Entry, restored_domain, stored_domain
from .._core.errors import InputError
from .._schemes.cost import Evaluations
from .._storage.files import Arrays, require_known_format
from .expansion import Expansion

# Format 2 added what `_additions` lists, format 3 modes that differ from path to path, format 4
# the sphere, and format 5 walls' tails. A solution is written in the lowest format that holds it.
SOLUTION_FORMAT = 5
_KEYS_OF_FORMAT_1 = {"kind", "length", "left", "right"}
# The JSON that describes a file's arrays.
Header = dict[str, Any]


class SolutionContent(NamedTuple):
    """What a file keeps of a `Solution`, whose complex fields are split if `is_split`."""

    times: Annotated[Tensor, "times"]
    expansion: Expansion
    field_names: tuple[str, ...]
    is_split: bool | None
    seed: int
    paths: range | None
    evaluations: Evaluations
    seconds: float
    compiled: bool
    stop_times: Annotated[Tensor, "paths"] | None
    failed: Annotated[Tensor, "paths"] | None
    scheme: str | None


def _additions(content: SolutionContent, bases: list[list[Entry]]) -> Header:
    """The entries that format 1 has no place for."""
    additions: Header = {}
    is_simple = all(axis.keys() <= _KEYS_OF_FORMAT_1 and "length" in axis for axis in bases[0])
    has_values_on_box = len(bases[0]) > 1 and bool(content.expansion.domain.walls(0))
    if len(bases) > 1 or has_values_on_box or not is_simple:
        additions["bases"] = bases
    lift = content.expansion.lift
    if lift is not None:
        additions["lift"] = {"fields": list(lift.lifted), "modes": list(lift.along)}
    if content.is_split:
        additions["complex"] = True
    return additions


def encoded(content: SolutionContent) -> tuple[Header, Arrays]:
    """The header and the arrays of a file."""
    expansion = content.expansion
    domain = stored_domain(expansion.domain)
    additions = _additions(content, domain.entries)
    version = 2 if additions else 1
    if expansion.domain.varies_by_path:
        version = 3
    if expansion.domain.radius is not None:
        version = 4
    if any(axis["kind"] == "enriched" for axes in domain.entries for axis in axes):
        version = 5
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
    if content.scheme is not None:
        # A reader of any format may ignore it.
        header["scheme"] = content.scheme
    tensors = {
        "t": content.times,
        "coefficients": expansion.coefficients,
        "stop_times": content.stop_times,
        "failed": content.failed,
        "lift": None if expansion.lift is None else expansion.lift.amplitudes,
    }
    arrays = {name: part.numpy(force=True) for name, part in tensors.items() if part is not None}
    return {"solution": header | additions}, arrays | domain.arrays


def _is_consistent(content: SolutionContent) -> bool:
    y = content.expansion.coefficients
    domain = content.expansion.domain
    leading = [len(y) if content.paths is None else len(content.paths), len(content.times)]
    if len(content.field_names) > 1:
        leading.append(len(content.field_names))
    by_path = [part for part in (content.stop_times, content.failed) if part is not None]
    return (
        list(y.shape[: -domain.mode_axes]) == leading
        and y.is_floating_point()
        and all(part.shape == (len(y),) for part in by_path)
        and domain.paths in (None, len(y))
    )


def decoded(header: Header, arrays: Arrays, source: Path) -> SolutionContent:
    """The content of a file. Raises ValueError, KeyError or TypeError if its parts do not fit."""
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
    content = SolutionContent(
        times=torch.from_numpy(arrays["t"]).to(coefficients),
        expansion=Expansion(domain, coefficients, lift),
        field_names=tuple(own["fields"]),
        is_split=own.get("complex"),
        seed=own["seed"],
        paths=None if own["paths"] is None else range(*own["paths"]),
        evaluations=Evaluations(**own["evaluations"]),
        seconds=own["seconds"],
        compiled=own["compiled"],
        stop_times=optional("stop_times"),
        failed=optional("failed"),
        scheme=own.get("scheme"),
    )
    if not _is_consistent(content):
        raise ValueError("its arrays do not fit its header")
    return content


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
