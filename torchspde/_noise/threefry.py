"""The Threefry-4x32 counter-based generator (Salmon, Moraes, Dror and Shaw, SC11).

Words are int32 tensors: addition wraps as it does for unsigned words, and every device has them.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

import numpy as np
from torch import Tensor

from .._native.code import Value

Word = Annotated[Tensor, "*broadcast int32"]
# A tensor or an array of words, or the vector of them in generated code.
AnyWord = TypeVar("AnyWord", Tensor, np.ndarray, Value)

# Random123 publishes known answers for 13 rounds, one more than it needs to pass BigCrush.
ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA


def signed(word: int) -> int:
    """The int32 with the low 32 bits of `word`."""
    return (word + 2**31) % 2**32 - 2**31


def _rotate(word: AnyWord, bits: int) -> AnyWord:
    # The mask clears what the signed shift copies in.
    return (word << bits) | ((word >> (32 - bits)) & ((1 << bits) - 1))


def threefry(
    key: Sequence[AnyWord],
    counter: Sequence[AnyWord],
    rotate: Callable[[AnyWord, int], AnyWord] = _rotate,
) -> tuple[AnyWord, AnyWord, AnyWord, AnyWord]:
    """Four random words from four of a key and four of a counter."""
    keys = list(key)
    keys.append(key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY)
    a, b, c, d = (counter[i] + key[i] for i in range(4))
    for index in range(ROUNDS):
        first, second = _ROTATIONS[index % 8]
        if index % 2 == 0:
            a = a + b
            b = rotate(b, first) ^ a
            c = c + d
            d = rotate(d, second) ^ c
        else:
            a = a + d
            d = rotate(d, first) ^ a
            c = c + b
            b = rotate(b, second) ^ c
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + keys[injection % 5]
            b = b + keys[(injection + 1) % 5]
            c = c + keys[(injection + 2) % 5]
            d = d + (keys[(injection + 3) % 5] + injection)
    return a, b, c, d
