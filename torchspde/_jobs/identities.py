"""What a folder's run.json says of the experiment in it."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._runs.settings import Settings
from .._storage.fingerprint import Fingerprint
from .._storage.identity import Identity, Verdict
from . import keys_1
from .keys import Key, short_hash, time_options


def merged(codes: Sequence[Fingerprint]) -> Fingerprint:
    return Fingerprint(
        short_hash([code.digest for code in codes]),
        {name: value for code in codes for name, value in code.parts.items()},
        list(dict.fromkeys(name for code in codes for name in code.unseen)),
    )


def settings_of(run: Settings) -> dict[str, Any]:
    sizes = {"modes": run.modes, "noise_modes": run.noise_modes, "steps": run.steps}
    method = {"scheme": repr(run.scheme), "quadrature": run.quadrature, "seed": run.seed}
    kept = {"dtype": str(run.place.dtype), "steps per frame": run.save_every}
    return sizes | method | kept | time_options(run)


def more_paths(then: int, now: int, noun: str = "paths") -> str:
    return f"from {then} to {now} {noun}"


def of_study(run: Settings, norm: str, keys: Mapping[str, Key]) -> Identity:
    """`run` is any of the study's runs, and `keys` has all of them by their labels."""
    settings = {
        "task": "convergence",
        "paths": str(run.paths),
        "seed": run.seed,
        "dtype": str(run.place.dtype),
        "quadrature": run.quadrature,
        "norm": norm,
        "schemes or resolutions": list(keys),
    }

    def judge_format_1(stored: dict[str, Any]) -> Verdict:
        return keys_1.judge(
            stored, settings, "equation's functions or parameters", [*keys.values()]
        )

    first_steps = {label: key.first_steps for label, key in keys.items()}
    equation = merged([key.code for key in keys.values()])
    return Identity(settings, {"equation": equation}, first_steps, judge_format_1)
