"""Threads that share the loops of one computation.

The leader posts a loop on the team's board, in as many shares as there are threads. Each thread
takes its own share, and then any that nobody has taken. The leader waits for the shares and never
for a thread, so a helper that starts late, or not at all, holds nothing up.
"""

import ctypes
import platform
import sys
from collections.abc import Callable

import numpy as np

from .code import ADDRESS, INDEX, WORD, Array, Function, Pointer, Value
from .functions import c_library
from .machine import Library, once

# The words of a board. Those that different threads write are two cache lines apart.
_POSTED, _LOOP, _FRAME, _TURNS, _SHARES = range(5)
_APART = 16
_DONE = _APART
_TAKEN = 2 * _APART
_DISMISSED = -1
# A thread that has waited for so many looks lets others have its core.
_PATIENCE = 256


def loop_function(name: str) -> Function:
    """A loop that can be shared. It takes its turns from `first` to `last`, as this `share`."""
    return Function(name, frame=Array(ADDRESS), first=INDEX, last=INDEX, share=INDEX)


def new_board(threads: int) -> np.ndarray:
    """The memory that a team of so many threads shares."""
    board = np.empty(_TAKEN + threads * _APART, np.int64)
    clear(board, threads)
    return board


def clear(board: np.ndarray, threads: int) -> None:
    board[:] = 0
    board[_SHARES] = threads


def _let_others_run(f: Function) -> None:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = c_library().sched_yield
    f.call(f.address(ctypes.cast(function, ctypes.c_void_p).value or 0, function), result=WORD)


def _wait_while(f: Function, look: Callable[[], Value], how: str, limit: Value) -> None:
    """Code that spins while what it looks at compares so with `limit`."""
    looks = f.variable(f.value(0, INDEX))
    with f.repeat(look, how, limit):
        looks[0] = looks[0] + 1
        if platform.machine().lower() in ("x86_64", "amd64"):
            f.call("llvm.x86.sse2.pause")
        with f.when(looks[0].compare("sgt", _PATIENCE)):
            _let_others_run(f)


def _take_shares(f: Function, board: Pointer, thread: Value, posted: Value) -> None:
    """Code that does what is left of the loop number `posted`, from the thread's own share on."""
    shares = board[_SHARES]
    with f.loop(shares) as turn:
        share = (thread + turn) % shares
        taken = board + (share * _APART + _TAKEN)
        is_free = taken.observe().compare("eq", posted - 1)
        with f.when(is_free), f.when(taken.replace(posted - 1, posted)):
            # The board holds this loop until every share is done.
            addresses = board.to(ADDRESS)
            first = board[_TURNS] * share // shares
            last = board[_TURNS] * (share + 1) // shares
            f.call(addresses[_LOOP], addresses[_FRAME], first, last, share)
            (board + _DONE).take_next()


def _share() -> Function:
    """Code with which the leader runs a loop. It returns once all its turns are done."""
    f = Function("share", board=Array(INDEX), body=ADDRESS, frame=ADDRESS, turns=INDEX)
    board = f.board
    shares = board[_SHARES]
    with f.when(shares.compare("eq", 1)):
        f.call(f.body, f.frame, 0, f.turns, 0)
    with f.when(shares.compare("ne", 1)):
        board.to(ADDRESS)[_LOOP] = f.body
        board.to(ADDRESS)[_FRAME] = f.frame
        board[_TURNS] = f.turns
        posted = board[_POSTED] + 1
        (board + _POSTED).publish(posted)
        _take_shares(f, board, f.value(0, INDEX), posted)
        _wait_while(f, (board + _DONE).observe, "ne", posted * shares)
    return f


def _serve() -> Function:
    """Code with which a helper takes part in each loop, until it is dismissed."""
    f = Function("serve", board=Array(INDEX), thread=INDEX)
    latest = (f.board + _POSTED).observe
    with f.repeat(latest, "ne", _DISMISSED) as posted:
        _take_shares(f, f.board, f.thread, posted)
        _wait_while(f, latest, "eq", posted)
    return f


def _dismiss() -> Function:
    f = Function("dismiss", board=Array(INDEX))
    (f.board + _POSTED).publish(_DISMISSED)
    return f


@once
def library() -> Library:
    """The functions "share", "serve" and "dismiss"."""
    return Library(_share(), _serve(), _dismiss())
