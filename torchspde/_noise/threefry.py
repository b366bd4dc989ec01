"""The Threefry-4x32 counter-based generator (Salmon, Moraes, Dror and Shaw, SC11).

Words are int32 tensors: addition wraps as it does for unsigned words, and every device has them.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

from torch import Tensor

Word = Annotated[Tensor, "*broadcast int32"]

# Random123 publishes known answers for 13 rounds, one more than it needs to pass BigCrush.
ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA


def signed(word: int) -> int:
    """The int32 with the low 32 bits of `word`."""
    return (word + 2**31) % 2**32 - 2**31


def _rotate(word: Word, bits: int) -> Word:
    # The mask clears what the signed shift copies in.
    return (word << bits) | ((word >> (32 - bits)) & ((1 << bits) - 1))


def threefry(
    key: Sequence[Any], counter: Sequence[Any], rotate: Callable[[Any, int], Any] = _rotate
) -> tuple[Any, Any, Any, Any]:
    """Four random words. With its own `rotate`, any type of word with + and ^ will do."""
    keys = (*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ _PARITY)
    a, b, c, d = (counter[i] + key[i] for i in range(4))
    for index in range(ROUNDS):
        first, second = _ROTATIONS[index % 8]
        if index % 2 == 0:
            a, c = a + b, c + d
            b, d = rotate(b, first) ^ a, rotate(d, second) ^ c
        else:
            a, c = a + d, c + b
            d, b = rotate(d, first) ^ a, rotate(b, second) ^ c
        if index % 4 == 3:
            turn = index // 4 + 1
            a, b, c = a + keys[turn % 5], b + keys[(turn + 1) % 5], c + keys[(turn + 2) % 5]
            d = d + (keys[(turn + 3) % 5] + turn)
    return a, b, c, d
