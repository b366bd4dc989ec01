"""A fingerprint that overlooks the last bits of numbers, in which processors differ."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core.types import Content, JsonDict
from .fingerprint import Fingerprint, Hasher

ROUNDING_FORMAT = 1
# Up to this many numbers are compared one by one, since they may be in different units.
_MOST_LISTED = 16
# The share of itself by which such a number may differ, and of a longer array's norm.
_SHARE_OF_NUMBER = 1e-14
_SHARE_OF_NORM = 1e-12
_SHARE_IN_SINGLE_PRECISION = 5e-7


class _Check(NamedTuple):
    """A `value` worked out from some numbers, and how far rounding may move it."""

    value: float
    slack: float


def _checks(numbers: np.ndarray, is_single: bool) -> list[_Check]:
    if len(numbers) <= _MOST_LISTED:
        share = _SHARE_IN_SINGLE_PRECISION if is_single else _SHARE_OF_NUMBER
        return [_Check(number, share * abs(number)) for number in numbers.tolist()]
    share = _SHARE_IN_SINGLE_PRECISION if is_single else _SHARE_OF_NORM
    largest = float(np.abs(numbers).max()) or 1.0
    norm = largest * float(np.linalg.norm(numbers / largest))
    # These weights are irregular, so that no smooth or periodic change cancels in both sums.
    places = np.arange(len(numbers), dtype=np.int64)
    angles = (places * places % 1_000_003).astype(np.float64)
    sums = [float((numbers * weights).sum()) for weights in (np.cos(angles), np.sin(angles))]
    return [_Check(total, share * norm) for total in sums]


class _RoundingHasher(Hasher):
    """Hashes all but the values of floats, for which it collects `checks`."""

    def __init__(self, seeded: bool, checks: list[_Check]) -> None:
        super().__init__(seeded)
        self.checks = checks

    def leaf(self, name: str, content: object, shown: str | None = None) -> str:
        items = content if isinstance(content, list | tuple) else [content]
        kinds = set(map(type, items))
        if float in kinds and kinds <= {int, float}:
            return self.array(np.array(items, dtype=np.float64), name)
        return super().leaf(name, content, shown)

    def array(self, thing: Tensor | np.ndarray | np.generic, name: str) -> str:
        array = self.as_numpy(thing)
        if array.dtype.kind not in "fc" or not np.isfinite(array).all():
            return super().array(thing, name)
        wide = np.complex128 if array.dtype.kind == "c" else np.float64
        numbers = array.astype(wide).ravel().view(np.float64)
        is_single = str(thing.dtype).endswith(("float32", "complex64"))
        self.checks += _checks(numbers, is_single)
        return super().leaf(name, (array.dtype.kind, array.shape))


class RoundedFingerprint(NamedTuple):
    """The `digests` of some objects without their floats, and the `checks` of those."""

    digests: list[str]
    checks: list[_Check]

    @classmethod
    def of(cls, exact: Fingerprint) -> "RoundedFingerprint":
        """That of the objects which `exact` was taken of."""
        checks: list[_Check] = []
        digests = []
        hashers = {seeded: _RoundingHasher(seeded, checks) for seeded in (False, True)}
        for things, seeded in exact.sources:
            digests.append(hashers[seeded].digest_of(things))
        return cls(digests, checks)

    def stored(self) -> JsonDict:
        """What run.json keeps of it. A sum that overflows is None, and agrees with nothing."""
        values = [value if math.isfinite(value) else None for value, _ in self.checks]
        return {"digests": self.digests, "numbers": values}

    def agrees_with(self, stored: Content) -> bool:
        """Whether the `stored` objects were these, to rounding."""
        numbers = stored["numbers"]
        if stored["digests"] != self.digests or len(numbers) != len(self.checks):
            return False
        pairs = zip(numbers, self.checks, strict=True)
        return all(then is not None and abs(then - now.value) <= now.slack for then, now in pairs)
