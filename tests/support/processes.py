"""Real processes for tests, forked from one server so that they share its slow imports."""

import contextlib
import gc
import multiprocessing
import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from helpers import audit_nothing, command

import torchspde as ts

START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_CONTEXT = multiprocessing.get_context("forkserver" if START_METHOD == "fork" else "spawn")
_CONTEXT.set_forkserver_preload(
    [
        *("pytest", "torchspde._app.main", "torch._dynamo", "torch.distributed.run"),
        *("torch.utils.tensorboard", "matplotlib.figure", "torchspde._app.tasks.convergence"),
        *("torchspde._app.tasks.train", "torchspde._app.tasks.simulate", "scipy.special"),
        *("llvmlite.binding", "matplotlib.backends.backend_agg"),
    ]
)


def _enter(function, arguments, environment, log):
    # A collection would walk, and so copy, all that the server imported.
    gc.freeze()
    os.environ.clear()
    os.environ.update(environment)
    torch.set_num_threads(1)
    with open(log, "w") as file:
        os.dup2(file.fileno(), 2)
    audit_nothing(pytest.MonkeyPatch())
    function(*arguments)


class Process:
    def __init__(self, function, arguments, environment, log):
        self._log = log
        self._process = _CONTEXT.Process(
            target=_enter, args=(function, arguments, environment, log)
        )
        self._process.start()
        self.kill, self.is_alive = self._process.kill, self._process.is_alive

    @property
    def stderr(self):
        return self._log.read_text()

    def wait(self):
        self._process.join(300)
        return self._process.exitcode


def torchspde(*arguments):
    # Short segments give these small runs many checkpoints.
    ts._engines.eager.STRETCH_SECONDS = 0.02
    command(*arguments)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def started(ranks, function, *arguments):
    """`function` on each of so many ranks, which find each other over loopback."""
    shared = {"WORLD_SIZE": str(ranks), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    with tempfile.TemporaryDirectory() as logs:
        processes = [
            Process(function, arguments, os.environ | shared | {"RANK": str(n)}, Path(logs, str(n)))
            for n in range(ranks)
        ]
        try:
            yield processes
        finally:
            for process in processes:
                process.kill()
                process.wait()


def succeed(processes):
    for process in processes:
        assert process.wait() == 0, process.stderr
