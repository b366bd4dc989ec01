"""A folder's lock, on file systems with and without `flock`."""

import errno
import os
import re
from pathlib import Path

import pytest
from helpers import equation

import torchspde as ts

fcntl = pytest.importorskip("fcntl")


def simulate(folder, **options):
    sizes = {"modes": 2, "steps": 2, "paths": 2, "compile": False}
    return ts.simulate(equation(), ts.CDFM(), **sizes, output_dir=folder, **options)


def follow_the_advice(folder):
    with pytest.raises(ts.InputError, match="live run") as refusal:
        simulate(folder)
    Path(re.search(r"delete (.*) and run again", str(refusal.value))[1]).unlink()


@pytest.mark.filterwarnings("error:flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.few_steps
def test_without_flock_a_lock_from_another_node_can_be_cleared(tmp_path, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    def intrude(done, label):
        with pytest.raises(ts.InputError, match="cannot tell"):
            simulate(tmp_path)
        locks.append((tmp_path / ".lock").read_text())

    locks = []
    monkeypatch.setattr(fcntl, "flock", flock)
    expected = simulate(tmp_path, progress=intrude)
    assert not (tmp_path / ".lock").exists()
    # filelock writes the process, the node, and more. Early releases write nothing.
    lines = locks[0].splitlines(keepends=True)
    (tmp_path / ".lock").write_text("".join([*lines[:1], "another-node\n", *lines[2:]]))
    follow_the_advice(tmp_path)
    assert (simulate(tmp_path).mean == expected.mean).all()


@pytest.mark.few_steps
def test_a_lock_that_the_system_still_holds_can_be_cleared(tmp_path):
    with open(tmp_path / ".lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        follow_the_advice(tmp_path)
        simulate(tmp_path)
