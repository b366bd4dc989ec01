"""The `torchspde` command. A user's mistake ends in a message, not a traceback."""

import os
import re
import signal
import sys
from typing import Any

import hydra
import torch.distributed as dist
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .. import _validate
from .._errors import SPDEError
from .config import groups
from .config.arguments import for_hydra
from .launch import launch


def _keys(content: Any, prefix: str = "") -> list[str]:
    if not isinstance(content, dict):
        return []
    return [
        k
        for key, value in content.items()
        for k in [prefix + key, *_keys(value, f"{prefix}{key}.")]
    ]


def _explain(error: Exception, arguments: list[str]) -> str:
    text = str(error).strip()
    if not (unknown := re.match(r"Could not override '([^']+)'", text)):
        return "\n".join(text.splitlines()[:4])
    key = unknown[1]
    choices = [a for a in arguments if a.split("=")[0] in (*groups.GROUPS, "+own") and "," not in a]
    try:
        with hydra.initialize_config_dir(str(groups.CONF), version_base="1.3"):
            known = _keys(OmegaConf.to_container(hydra.compose("config", choices)))
    except (HydraException, ValueError):
        known = []
    parent = key.rpartition(".")[0]
    siblings = [k for k in [*known, *groups.GROUPS, "config"] if k.rpartition(".")[0] == parent]
    hint = _validate.suggestion(key, siblings or known)
    return f"{key} is not a setting. {hint} To add a new key, write +{key}=..."


def _interrupt(number: int, frame: Any) -> None:
    raise KeyboardInterrupt(number)


def main() -> None:
    verbose = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # With this set, Hydra passes errors on and prints no traceback itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    signal.signal(signal.SIGTERM, _interrupt)

    def job(composed: DictConfig) -> None:
        launch(composed, verbose)

    try:
        sys.argv = ["torchspde", *for_hydra(sys.argv[1:])]
        hydra.main(str(groups.CONF), "config", version_base="1.3")(job)()
    except (SPDEError, HydraException, OmegaConfBaseException) as error:
        if verbose:
            raise
        message = str(error) if isinstance(error, SPDEError) else _explain(error, sys.argv[1:])
        sys.exit(f"error: {message}")
    except KeyboardInterrupt as stop:
        print("Stopped. Run again with the same output_dir to go on.", file=sys.stderr)
        sys.exit(128 + (stop.args[0] if stop.args else signal.SIGINT))
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()
