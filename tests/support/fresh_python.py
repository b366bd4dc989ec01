"""Programs in a new Python, which is forked from one that has imported PyTorch and no more."""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_SERVER = """
import gc, json, os, sys
import torch

gc.freeze()
for line in sys.stdin:
    if os.fork() == 0:
        program, folder, environment, log = json.loads(line)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        with open(log, "w") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
        exec(program, {"__name__": "__main__"})
        break
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@functools.cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _SERVER], text=True, **pipes)


def run_program(program, folder=".", **changed_variables):
    """Run this source code in `folder`, and assert that it exits without an error."""
    environment = os.environ | changed_variables
    if sys.platform != "linux":
        subprocess.run([sys.executable, "-c", program], cwd=folder, env=environment, check=True)
        return
    with tempfile.NamedTemporaryFile("r") as log:
        request = [program, str(Path(folder).resolve()), environment, log.name]
        print(json.dumps(request), file=_server().stdin, flush=True)
        assert _server().stdout.readline() == "0\n", log.read()
