"""When this process is the command, a Ctrl-C during the slow imports ends it without a traceback.

Python imports the package before any code of the command runs, so the package imports this first.
"""

import os
import signal
import sys
import threading
from typing import NoReturn


def stop_now(number: int, frame: object = None) -> NoReturn:
    """End the process at once, as the handler of the signal `number`."""
    # An exception would not do: extension modules turn it into other errors while they load.
    os.write(2, b"Stopped.\n")
    os._exit(128 + number)


def _is_command() -> bool:
    """Whether this process was started as `torchspde` or `python -m torchspde`."""
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m" and len(sys.orig_argv) > len(arguments):
        return sys.orig_argv[-len(arguments)].removeprefix("-m") == "torchspde"
    return os.path.basename(arguments[0]) in ("torchspde", "torchspde.exe")


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, stop_now)
