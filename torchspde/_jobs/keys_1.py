"""The keys of format 1, kept to recognise the folders and cached references that hold them."""

from collections.abc import Mapping, Sequence

import torch

from .._operators.diffusion import PointwiseDiffusion
from .._operators.drift import GeneralDrift, PointwiseDrift
from .._storage.identity import Verdict, difference
from .keys import ROUNDING, Key, short_hash, sizes_and_method, time_options

_TAKE_T_FIRST = (PointwiseDrift, GeneralDrift, PointwiseDiffusion)


def _digits(key: Key) -> set[str]:
    """Each text that format 1 may have written for the first steps, whatever the rounding."""
    if key.state is None:
        return {"non-finite"}
    dtype = key.run.place.dtype
    share = ROUNDING[dtype].share
    places = 7 if dtype == torch.float64 else 1
    squares = key.state.square()
    # The weights had torch's default dtype, which may have been either.
    sums = [
        (squares * torch.linspace(1, 2, key.run.size, dtype=default, device="cpu")).sum().item()
        for default in ROUNDING
    ]
    return {f"{total * (1 + shift):.{places}e}" for total in sums for shift in (-share, 0, share)}


def _is_corrected(key: Key) -> bool:
    """Whether format 1's run differed in a way that the digits of a few steps may not show."""
    problem = key.run.problem
    if key.run.scheme.tamed and problem.drift is not None and problem.domain.volume > 1:
        return True
    # A function always got t first and x second, whatever it called them.
    forms = [part.form for part in problem.modules() if isinstance(part, _TAKE_T_FIRST)]
    return any("t" in form[1:] or "x" in (*form[:1], *form[2:]) for form in forms)


def texts(key: Key) -> list[str]:
    """Each key that format 1 may have given to this run, if it computed what today's does."""
    if time_options(key.run) or key.run.initial is not None:
        return []
    code = key.code_1 and key.code_1.digest
    digits = [] if _is_corrected(key) else sorted(_digits(key))
    return [short_hash([code, first, *sizes_and_method(key.run)]) for first in digits]


def unchecked(key: Key) -> dict[str, str]:
    """What a matching key of format 1 leaves open."""
    found = {}
    run = key.run
    if key.code_1 is None or not key.code_1.whole or key.code.unseen:
        found["equation"] = "the equation's functions beyond their first steps"
    has_flux = any(getattr(drift, "outer", None) for drift in run.problem.listed_parts("drift"))
    # In float32 the key has two digits.
    if has_flux and run.place.dtype == torch.float32:
        found["numerics"] = "whether its fluxes were computed as they are today"
    return found


def judge(
    stored: Mapping[str, object], settings: Mapping[str, object], entry: str, keys: Sequence[Key]
) -> Verdict:
    """The verdict on a `stored` identity, which should have `settings`, and `keys` in `entry`."""
    if found := difference({name: stored.get(name) for name in settings}, settings):
        return Verdict(found)
    listed = stored.get(entry)
    earlier = listed if isinstance(listed, list) else [listed]
    pairs = list(zip(keys, earlier, strict=False))
    if len(earlier) != len(keys) or any(text not in texts(key) for key, text in pairs):
        return Verdict(
            "the equation's functions or parameters differ, or its resolution, or an earlier "
            "torchspde computed it with numerics that have since been corrected"
        )
    return Verdict(
        aliases={key.text: str(text) for key, text in pairs},
        unchecked={part: text for key in keys for part, text in unchecked(key).items()},
    )
