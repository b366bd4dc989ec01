"""A `Run` as a header and arrays, and back. It is the file of its present solution, and more."""

import dataclasses
from pathlib import Path

import torch

from .._core import validate
from .._core.errors import InputError
from .._core.phrases import only_if
from .._core.types import JsonDict
from .._noise.past import NoisePast
from .._operators.spde import SPDE
from .._results import solution_file
from .._results.solution import Solution
from .._runs.timeline import Timeline
from .._schemes.base import Stepper
from .._storage.files import Arrays, require_known_format
from .._storage.fingerprint import Fingerprint, fingerprint
from .._storage.identity import changed_parts, listing
from .._storage.rounding import RoundedFingerprint
from .run_setup import RunDefinition
from .run_state import RunState

RUN_FORMAT = 1
_EARLIER = "earlier_"


def _fingerprint(definition: RunDefinition) -> Fingerprint:
    names = ("problem", "scheme", "stop")
    return fingerprint({name: getattr(definition, name) for name in names})


def key_of(definition: RunDefinition) -> JsonDict:
    """What tells whether a problem, a scheme and a stop are the definition's, to rounding."""
    code = _fingerprint(definition)
    return {"parts": code.parts, **RoundedFingerprint.of(code).stored()}


def require_key(definition: RunDefinition, own: JsonDict, source: Path) -> None:
    """Refuse a definition that is not the one whose file has this entry."""
    if own["scheme"] != (None if definition.scheme is None else repr(definition.scheme)):
        fix = "leave scheme out" if own["scheme"] is None else f"give scheme={own['scheme']}"
        raise InputError(f"{source} is a run with another scheme: {fix}.")
    code = _fingerprint(definition)
    if not RoundedFingerprint.of(code).agrees_with(own["key"]):
        detail = listing(list(changed_parts(own["key"]["parts"], code.parts)))
        raise InputError(
            f"{source} is a run of another problem or stop{only_if(detail, f': {detail}')}. Give "
            "them as they were when it was saved, and change them after loading. To go on with "
            "another problem and fresh noise, use ts.Run(problem, start=ts.load(path), ...)."
        )


def encoded(definition: RunDefinition, state: RunState) -> tuple[JsonDict, Arrays]:
    """The header and the arrays of a file, but for its key."""
    header, arrays = solution_file.encoded(state.solution())
    header["run"] = {
        "format": RUN_FORMAT,
        "step": state.step,
        "t": state.t,
        "timeline": dataclasses.asdict(definition.timeline),
        "continued": definition.is_continued,
        "options": definition.options,
        "scheme": None if definition.scheme is None else repr(definition.scheme),
        "stop": definition.stop if isinstance(definition.stop, str) else None,
        "save_every": definition.save_every,
        "save_steps": definition.save_steps,
        "recompute": definition.recompute,
    }
    if definition.increments is not None:
        arrays["increments"] = definition.increments.numpy(force=True)
    if state.on_grid is not None:
        # An edited path has left those values, which NaN stands for.
        on_grid = torch.where(state.edited[:, None], torch.nan, state.on_grid)
        arrays["on_grid"] = on_grid.numpy(force=True)
    if state.earlier_noise is not None:
        arrays |= {_EARLIER + name: part for name, part in state.earlier_noise.arrays().items()}
    return header, arrays


def decoded(
    header: JsonDict,
    arrays: Arrays,
    source: Path,
    problem: SPDE,
    scheme: Stepper | None,
    stop: object,
    device: object,
) -> tuple[RunDefinition, RunState]:
    """The run in a file, with these objects of the user's, on `device` or else the problem's."""
    own = header["run"]
    require_known_format(source, own["format"], RUN_FORMAT)
    where = validate.device(problem.default_placement.device if device is None else device)
    frame = solution_file.decoded(Solution, header, arrays, source)
    assert frame.paths is not None
    definition = RunDefinition(
        problem=problem,
        scheme=scheme,
        stop=own["stop"] if stop is None else stop,
        options=own["options"] | {"device": str(where)},
        paths=frame.paths,
        timeline=Timeline(**own["timeline"]),
        is_continued=own["continued"],
        save_every=own["save_every"],
        save_steps=None if own["save_steps"] is None else tuple(own["save_steps"]),
        recompute=own["recompute"],
        increments=torch.from_numpy(arrays["increments"]) if "increments" in arrays else None,
    )
    earlier = {name.removeprefix(_EARLIER): arrays[name] for name in arrays if _EARLIER in name}
    past = NoisePast.among(earlier)
    on_grid = torch.from_numpy(arrays["on_grid"]).to(where) if "on_grid" in arrays else None
    state = RunState.at_end_of(_on(frame, where), own["step"], own["t"], None, past, on_grid)
    return definition, state


def _on(frame: Solution, device: torch.device) -> Solution:
    names = ("times", "coefficients", "stop_times", "failed")
    moved = {name: getattr(frame, name).to(device) for name in names}
    lift = frame._lift
    lift = lift and dataclasses.replace(lift, amplitudes=lift.amplitudes.to(device))
    return dataclasses.replace(frame, _lift=lift, **moved)
