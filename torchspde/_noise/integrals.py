"""Integrals of the noise over a step, besides its increment. This is integrals format 1.

They are made of further Brownian motions, which lie in the same tree as the noise's own, under
other counter words. Noise format 1 fixes every midpoint within a step, and an integral depends on
all of them, so none can follow from its address alone. Runs that are to agree draw them at one
level, and join neighbouring steps from there. docs/extending.md has the formulas.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import InputError
from .._core.types import PerMode
from .address import Address

INTEGRALS_FORMAT = 1
TIME, ITERATED, CONVOLUTION = NAMES = ("time_integrals", "iterated_integrals", "convolution")
# The increments of the noise, and then those of the further Brownian motions.
Drawn = Annotated[Tensor, "*batch paths drawn_size"]
# The increments, and then each integral that was asked for.
Packed = Annotated[Tensor, "*batch paths width"]

_FURTHER, _PAIR, _POSITION_BITS = 2**31, 2**30, 22


class Response(NamedTuple):
    """Over a step, each mode's e^{λh}, and the convolution's weights on Δβ and on ζ."""

    decay: PerMode
    mean: PerMode
    spread: PerMode


def check_needs(label: str, needs: Any) -> None:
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
    """Enough to keep the areas' error at order 1. It leaves K out, so that any two K agree.

    As in a continuation's key, h is rounded, so that all legs of a run get the same count.
    """
    return math.ceil((6 * float(np.float32(h))) ** -0.5)


def normals_for(needs: Sequence[str], k: Any, terms: Any) -> Any:
    """Those of one step, besides the `k` increments. The sizes may be symbols."""
    if ITERATED not in needs:
        return k if needs else 0
    pairs = math.comb(k, 2) if isinstance(k, int) else k * (k - 1) / 2
    return k * (2 + 2 * terms) + pairs


def further_normals(needs: Sequence[str], k: int, h: float) -> int:
    return normals_for(needs, k, series_terms(h) if ITERATED in needs else 0)


@dataclass(frozen=True)
class Widened:
    """An address with the further Brownian motions after its own. `terms` is 0 without areas."""

    plain: Address
    terms: int

    def __getattr__(self, name: str) -> Any:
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
        names, channels = self._names(), np.arange(1, 2 * self.terms + 2)
        low, high = np.triu_indices(len(names), 1)
        first = np.concatenate([np.tile(names, len(channels)), names[low]])
        second = np.concatenate([channels.repeat(len(names)), _PAIR + names[high]])
        return np.stack([first, _FURTHER + second]).astype(np.uint32).view(np.int32)

    def words(self, paths: np.ndarray) -> Annotated[np.ndarray, "3 paths size"]:
        own = self.plain.words(paths)
        words, k = np.empty((3, len(paths), self.size), np.int32), self.plain.size
        words[:, :, :k], words[1:, :, k : 2 * k] = own, own[1:]
        # No path's own number has the top bit.
        words[0, :, k:] = own[0, :, :1] | np.int32(-_FURTHER)
        if self.terms:
            words[1:, :, 2 * k :] = self._area_words[:, None]
        return words


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


class Integrals:
    """Those that a scheme `needs`, of `size` standard Brownian motions over steps of length `h`."""

    def __init__(
        self,
        needs: tuple[str, ...],
        size: int,
        h: float,
        response: Callable[[float], Response] | None = None,
    ) -> None:
        self.needs, self.size, self.h, self._response = needs, size, h, response
        self.terms = series_terms(h) if ITERATED in needs else 0
        self.drawn_size = size + normals_for(needs, size, self.terms)
        self._widths = [size, *(size**2 if name == ITERATED else size for name in needs)]
        self.width = sum(self._widths)
        self.response = None if response is None else response(h)

    def over(self, h: float) -> "Integrals":
        return Integrals(self.needs, self.size, h, self._response)

    def address(self, plain: Address) -> Any:
        return Widened(plain, self.terms) if self.needs else plain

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
        if not self.needs:
            return drawn
        k = self.size
        increments, zeta = drawn[..., :k], drawn[..., k : 2 * k]

        def integral(name: str) -> Tensor:
            if name == TIME:
                return (self.h / 2) * increments + (self.h / 12**0.5) * zeta
            if name == ITERATED:
                return self._iterated(drawn).flatten(-2)
            assert self.response is not None
            _, mean, spread = (weight.to(drawn) for weight in self.response)
            return mean * increments + spread * zeta

        return torch.cat([increments, *map(integral, self.needs)], -1)

    def _iterated(self, drawn: Drawn) -> Annotated[Tensor, "*batch paths size size"]:
        """Mrongowius and Rößler's method: a Fourier series, with a Gaussian for what it leaves."""
        k, terms, h = self.size, self.terms, self.h
        channels = drawn[..., : (3 + 2 * terms) * k].unflatten(-1, (-1, k))
        increments, zeta, gamma = (channels[..., n, :] for n in range(3))
        alpha, beta = channels[..., 3::2, :], channels[..., 4::2, :]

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
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each pair's normal is drawn, and its sign, as K × K tables."""
        low, high = np.triu_indices(self.size, 1)
        places, signs = np.zeros((2, self.size, self.size), np.int64)
        places[low, high] = places[high, low] = self.drawn_size - len(low) + np.arange(len(low))
        signs[low, high], signs[high, low] = 1, -1
        return places, signs

    def joined(self, first: Packed, second: Packed) -> Packed:
        """Over two steps, from those over each."""
        (early, *ones), (late, *others) = self.unpacked(first), self.unpacked(second)

        def integral(name: str, one: Tensor, other: Tensor) -> Tensor:
            if name == TIME:
                return one + other + self.h * early
            if name == ITERATED:
                return (one + other + _outer(early, late)).flatten(-2)
            assert self.response is not None
            return self.response.decay.to(one) * one + other

        return torch.cat([early + late, *map(integral, self.needs, ones, others)], -1)
