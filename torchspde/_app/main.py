"""The `torchspde` command. A user's mistake ends in a message, not a traceback."""

import argparse
import contextlib
import os
import re
import signal
import sys
from collections.abc import Iterator
from typing import Any

import hydra
import torch.distributed as dist
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .. import __version__
from .._core.errors import SPDEError
from .._core.startup import stop_now
from . import console, sweeps
from .config import groups, hints
from .config.arguments import for_hydra
from .launch import launch

# Users add keys of their own below these.
_OPEN = ("problem.", "scheme.", "hydra.", "task.functional", "task.vary.", "task.model.")


def _keys(content: object, prefix: str = "") -> list[str]:
    """The dotted path of every key in `content`, at every depth."""
    if not isinstance(content, dict):
        return []
    keys = []
    for key, value in content.items():
        keys.append(f"{prefix}{key}")
        keys += _keys(value, f"{prefix}{key}.")
    return keys


def _known_keys(arguments: list[str]) -> list[str]:
    """The keys of the config that the command line's choices of groups give."""
    choices = [
        argument
        for argument in arguments
        if argument.split("=")[0] in (*groups.GROUPS, "+own") and "," not in argument
    ]
    try:
        with hydra.initialize_config_dir(str(groups.CONF), version_base="1.3"):
            return _keys(OmegaConf.to_container(hydra.compose("config", choices)))
    except (HydraException, ValueError):
        return []


def _explain(error: Exception, arguments: list[str]) -> str:
    """A short message in place of one of Hydra's, with the likely fix for an unknown key."""
    text = str(error).strip()
    unknown = re.match(r"Could not override '([^']+)'", text)
    if not unknown:
        return "\n".join(line[:200] for line in text.splitlines()[:4])
    key = unknown[1]
    if key.startswith("problem.boundary."):
        return (
            f"{key} is not listed in problem.boundary. Give all walls, as in "
            "'problem.boundary={left: {slope: 0}, right: {value: 1}}': one left out has value 0."
        )
    known = _known_keys(arguments)
    if key in known:
        return f"{key} lacks a key that was given for it. To add keys, write +{key}={{...}}."
    hint = hints.for_key(key, [*known, *groups.GROUPS, "config"])
    may_be_new = key.startswith(_OPEN) and (key.count(".") > 1 or "problem._target_" in known)
    is_sure_hint = hint.startswith(("Write", "Give", "This"))
    if not hint or (may_be_new and not is_sure_hint):
        hint += f" To add a new key, write +{key}=..."
    return f"{key} is not a setting. {hint.strip()}"


@contextlib.contextmanager
def _stopping_quietly() -> Iterator[None]:
    """Let a signal end the command with one line, whatever error a library makes of it."""
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def unraisable(failure: "sys.UnraisableHookArgs") -> None:
        # Python would print an interrupt that lands in a finalizer, and carry on.
        if received:
            stop_now(received[0])
        usual_hook(failure)

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    usual_hook = sys.unraisablehook
    sys.unraisablehook = unraisable
    handlers = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    except BaseException as error:
        if not received and not isinstance(error, KeyboardInterrupt):
            raise
        print("Stopped. Run again with the same output_dir to go on.", file=sys.stderr)
        sys.exit(128 + (received[0] if received else signal.SIGINT))
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _without_argparses_check_of_help() -> Iterator[None]:
    """From Python 3.14 on, argparse refuses a help text that is no string, as one of Hydra's is."""
    parser: Any = argparse.ArgumentParser
    # The check is inherited, so deleting this brings it back.
    parser._check_help = lambda *arguments: None
    try:
        yield
    finally:
        del parser._check_help


def main() -> None:
    if "--version" in sys.argv[1:]:
        print(f"torchspde {__version__}")
        return
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # With this set, Hydra passes errors on and prints no traceback itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    console.spell_out_missing_characters()

    def job(composed: DictConfig) -> None:
        launch(composed, verbose, sweep.folder)

    with _stopping_quietly(), _without_argparses_check_of_help():
        try:
            sys.argv = ["torchspde", *for_hydra(sys.argv[1:])]
            with sweeps.ending_with_table() as sweep:
                hydra.main(str(groups.CONF), "config", version_base="1.3")(job)()
        except (SPDEError, HydraException, OmegaConfBaseException) as error:
            if verbose:
                raise
            message = str(error) if isinstance(error, SPDEError) else _explain(error, sys.argv[1:])
            sys.exit(f"error: {message}")
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()
