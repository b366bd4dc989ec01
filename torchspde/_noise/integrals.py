"""Integrals of the noise over a step, besides its increment. This is integrals format 1.

They are made of extra Brownian motions, which lie in the same tree as the noise's own, under
other counter words. Noise format 1 fixes every midpoint within a step, and an integral depends on
all of them, so none can follow from its address alone. Runs that are to agree draw them at one
level, and join neighbouring steps from there. docs/reference/formats.md has the formulas.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.types import PerMode
from .address import Address

if TYPE_CHECKING:
    import sympy

INTEGRALS_FORMAT = 1
TIME = "time_integrals"
ITERATED = "iterated_integrals"
CONVOLUTION = "convolution"
NAMES = (TIME, ITERATED, CONVOLUTION)
# A number of modes or of terms, which the theory takes as a symbol.
Count = TypeVar("Count", int, "sympy.Expr")
# The increments of the noise, and then those of the extra Brownian motions.
Drawn = Annotated[Tensor, "*batch paths drawn_size"]
# The increments, and then each integral that was asked for.
Packed = Annotated[Tensor, "*batch paths width"]

# Bits of a counter word that mark an extra Brownian motion, and one that belongs to two modes.
_EXTRA = 2**31
_PAIR = 2**30
# The bits of a word that hold a mode's position. Those above them hold its field.
_POSITION_BITS = 22


class Response(NamedTuple):
    """Over a step, each mode's e^{λh}, and the convolution's weights on Δβ and on ζ."""

    decay: PerMode
    mean: PerMode
    spread: PerMode


def check_needs(label: str, needs: object) -> None:
    """Refuse a scheme's `needs_integrals` unless they can be drawn jointly."""
    if not isinstance(needs, tuple) or any(name not in NAMES for name in needs):
        raise InputError(
            f"{label}.needs_integrals={needs!r} is not valid: give a tuple of any of "
            f"{', '.join(map(repr, NAMES))}."
        )
    if CONVOLUTION in needs and len(needs) > 1:
        raise InputError(
            f"{label}.needs_integrals={needs!r} is not valid: the convolution has no exact joint "
            "law with the other integrals. Ask for it alone."
        )


def series_terms(h: float) -> int:
    """The number of terms in the series of the Lévy areas that keeps their error at order 1.

    It leaves K out, so that any two K agree. As in a continuation's key, h is rounded, so that a
    run and its continuations get the same count.
    """
    return math.ceil((6 * float(np.float32(h))) ** -0.5)


def normals_for(needs: Sequence[str], k: Count, terms: Count) -> Count:
    """The number of normals in a step besides the `k` increments. The sizes may be symbols."""
    if ITERATED not in needs:
        return k if needs else 0
    pairs = math.comb(k, 2) if isinstance(k, int) else k * (k - 1) / 2
    return k * (2 + 2 * terms) + pairs


def extra_normals(needs: Sequence[str], k: int, h: float) -> int:
    """The number of normals in a step of length `h`, besides the `k` increments."""
    return normals_for(needs, k, series_terms(h) if ITERATED in needs else 0)


@dataclass(frozen=True)
class ExtendedAddress:
    """An address with the extra Brownian motions after its own. `terms` is 0 without areas."""

    plain: Address
    terms: int

    def __getattr__(self, name: str) -> object:
        # The tree, with its keys and variances, is that of the plain address.
        return getattr(object.__getattribute__(self, "plain"), name)

    @property
    def size(self) -> int:
        k = self.plain.size
        return k + normals_for([ITERATED if self.terms else TIME], k, self.terms)

    def _names(self) -> Annotated[np.ndarray, "modes"]:
        """One word for each mode, which rises with its place among them whatever K is."""
        modes = self.plain.modes
        bits = _POSITION_BITS // len(modes)
        if max(modes) > 2**bits:
            raise InputError(
                f"noise_modes={modes} is more than Lévy areas can address: at most {2**bits} on "
                "each axis."
            )
        field, *places = np.indices((self.plain.fields, *modes)).reshape(len(modes) + 1, -1)
        position = functools.reduce(lambda high, low: high << bits | low, places)
        return field << _POSITION_BITS | position

    @functools.cached_property
    def _area_words(self) -> Annotated[np.ndarray, "2 streams"]:
        """The second and third counter words of the series' terms, and then of each pair."""
        names = self._names()
        channels = np.arange(1, 2 * self.terms + 2)
        low, high = np.triu_indices(len(names), 1)
        first = np.concatenate([np.tile(names, len(channels)), names[low]])
        second = np.concatenate([channels.repeat(len(names)), _PAIR + names[high]])
        return np.stack([first, _EXTRA + second]).astype(np.uint32).view(np.int32)

    def words(self, paths: np.ndarray) -> Annotated[np.ndarray, "3 paths size"]:
        """The first three counter words of each path and Brownian motion."""
        own = self.plain.words(paths)
        k = self.plain.size
        words = np.empty((3, len(paths), self.size), np.int32)
        words[:, :, :k] = own
        words[1:, :, k : 2 * k] = own[1:]
        # No path's own number has the top bit.
        words[0, :, k:] = own[0, :, :1] | np.int32(-_EXTRA)
        if self.terms:
            words[1:, :, 2 * k :] = self._area_words[:, None]
        return words


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


class _Pairs(NamedTuple):
    """For each pair of modes, where its normal is drawn, and the sign that it takes."""

    places: Annotated[np.ndarray, "size size"]
    signs: Annotated[np.ndarray, "size size"]


class StepIntegrals:
    """The integrals over one step that a scheme needs, made from the normals that are drawn.

    Args:
        needs: Their names.
        size: The number of standard Brownian motions.
        h: The length of a step.
        response: For the convolution, how the modes respond over a step of any length.

    Attributes:
        drawn_size: The number of normals that a path draws in a step.
        width: The number of values in a path's increments and integrals, packed side by side.
    """

    def __init__(
        self,
        needs: tuple[str, ...],
        size: int,
        h: float,
        response: Callable[[float], Response] | None = None,
    ) -> None:
        self.needs = needs
        self.size = size
        self.h = h
        self._response = response
        self.terms = series_terms(h) if ITERATED in needs else 0
        self.drawn_size = size + normals_for(needs, size, self.terms)
        self._widths = [size, *(size**2 if name == ITERATED else size for name in needs)]
        self.width = sum(self._widths)
        self.response = None if response is None else response(h)

    def over(self, h: float) -> "StepIntegrals":
        """The same integrals over steps of another length."""
        return StepIntegrals(self.needs, self.size, h, self._response)

    def address(self, plain: Address) -> Address:
        """The address of all that is drawn, from that of the increments."""
        return cast(Address, ExtendedAddress(plain, self.terms)) if self.needs else plain

    def unpacked(self, packed: Packed) -> list[Tensor]:
        """The increments and each integral. The iterated ones are (…, K, K)."""
        if not self.needs:
            return [packed]
        increments, *parts = packed.split(self._widths, -1)
        return [increments] + [
            part.unflatten(-1, (self.size, self.size)) if name == ITERATED else part
            for name, part in zip(self.needs, parts, strict=True)
        ]

    def of(self, drawn: Drawn) -> Packed:
        """The increments and each integral, side by side, from the increments that were drawn."""
        if not self.needs:
            return drawn
        k = self.size
        increments = drawn[..., :k]
        zeta = drawn[..., k : 2 * k]

        def integral(name: str) -> Tensor:
            if name == TIME:
                return (self.h / 2) * increments + (self.h / 12**0.5) * zeta
            if name == ITERATED:
                return self._iterated(drawn).flatten(-2)
            assert self.response is not None
            return self.response.mean.to(drawn) * increments + self.response.spread.to(drawn) * zeta

        return torch.cat([increments, *map(integral, self.needs)], -1)

    def _iterated(self, drawn: Drawn) -> Annotated[Tensor, "*batch paths size size"]:
        """The Iᵢⱼ, by Mrongowius and Rößler's Fourier series with a Gaussian for its tail."""
        k = self.size
        terms = self.terms
        h = self.h
        channels = drawn[..., : (3 + 2 * terms) * k].unflatten(-1, (-1, k))
        increments, zeta, gamma = (channels[..., n, :] for n in range(3))
        alpha = channels[..., 3::2, :]
        beta = channels[..., 4::2, :]

        inverses = 1 / np.arange(1, terms + 1)
        whole = math.pi**2 / 6
        tail = whole - math.fsum(inverses**2)
        inverse = torch.tensor(inverses[:, None], dtype=drawn.dtype, device=drawn.device)
        # The cosines' coefficients add up to the time integral, so they are drawn given ζ.
        excess = (inverse * alpha).sum(-2) + tail**0.5 * gamma - whole**0.5 * zeta
        alpha = alpha - (inverse / whole) * excess[..., None, :]
        series = ((inverse / (2 * math.pi)) * alpha).mT @ beta
        half = series + _outer(zeta / 12**0.5, increments)

        places, signs = (torch.tensor(table, device=drawn.device) for table in self._pairs)
        rest = drawn[..., places] * (signs.to(drawn.dtype) * (math.sqrt(tail * h / 2) / math.pi))
        ito = (h / 2) * torch.eye(k, dtype=drawn.dtype, device=drawn.device)
        return _outer(0.5 * increments, increments) - ito + (half - half.mT + rest)

    @functools.cached_property
    def _pairs(self) -> _Pairs:
        low, high = np.triu_indices(self.size, 1)
        places, signs = np.zeros((2, self.size, self.size), np.int64)
        places[low, high] = places[high, low] = self.drawn_size - len(low) + np.arange(len(low))
        signs[low, high] = 1
        signs[high, low] = -1
        return _Pairs(places, signs)

    def joined(self, first: Packed, second: Packed) -> Packed:
        """The increments and integrals over two neighbouring steps, from those over each."""
        early, *ones = self.unpacked(first)
        late, *others = self.unpacked(second)

        def integral(name: str, one: Tensor, other: Tensor) -> Tensor:
            if name == TIME:
                return one + other + self.h * early
            if name == ITERATED:
                return (one + other + _outer(early, late)).flatten(-2)
            assert self.response is not None
            return self.response.decay.to(one) * one + other

        return torch.cat([early + late, *map(integral, self.needs, ones, others)], -1)
