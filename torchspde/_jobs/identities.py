"""The parts of a folder's run.json that all kinds of experiment share."""

from collections.abc import Sequence

from .._runs.settings import Settings
from .._storage.fingerprint import Fingerprint
from .keys import short_hash, time_options


def merged(codes: Sequence[Fingerprint]) -> Fingerprint:
    """One fingerprint that changes whenever one of `codes` does."""
    return Fingerprint(
        short_hash([code.digest for code in codes]),
        {name: value for code in codes for name, value in code.parts.items()},
        list(dict.fromkeys(name for code in codes for name in code.unseen)),
        tuple(source for code in codes for source in code.sources),
    )


def settings_of(run: Settings) -> dict[str, object]:
    """The run's settings that bear on its result, other than its paths, as run.json has them."""
    return {
        "modes": run.modes,
        "noise_modes": run.noise_modes,
        "steps": run.steps,
        "scheme": repr(run.scheme),
        "quadrature": run.quadrature,
        "seed": run.seed,
        "dtype": str(run.place.dtype),
        "steps per frame": run.save_every,
        **time_options(run),
    }
