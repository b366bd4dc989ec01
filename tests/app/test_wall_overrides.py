"""Changing a wall's kind on the command line."""

import pytest
import yaml
from helpers import command, refusal

ROD = {"left": {"value": 1}, "right": {"value": 2}}
INSULATED = {"left": {"slope": 0}, "right": {"value": 2}}
RUN = ["config=rod.yaml", "task=simulate", "modes=2", "steps=1", "paths=1", "compile=false"]
RUN += ["task.saves=1", "task.estimate_errors=false", "output_dir=out"]


@pytest.fixture
def rod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda walls: (tmp_path / "rod.yaml").write_text(
        yaml.safe_dump({"problem": {"boundary": walls}})
    )


def solved_walls(folder):
    files = sorted(folder.glob("out/**/config.yaml"))
    return [yaml.safe_load(file.read_text())["problem"]["boundary"] for file in files]


@pytest.mark.parametrize(
    ("before", "override"),
    [
        (ROD, "problem.boundary.left={slope: 0}"),
        (ROD, "++problem.boundary.left={slope: 0}"),
        (ROD, "problem.boundary={left: {slope: 0}}"),
        ({"flux": 0}, "problem.boundary={left: {slope: 0}, right: {value: 2}}"),
    ],
)
def test_a_condition_replaces_the_one_before(rod, tmp_path, before, override):
    rod(before)
    command(*RUN, override)
    assert solved_walls(tmp_path) == [INSULATED]


def test_a_sweep_over_kinds(rod, tmp_path):
    rod(ROD)
    command(*RUN, "problem.boundary.left={slope: 0},neumann", "--multirun")
    assert solved_walls(tmp_path) == [INSULATED, ROD | {"left": "neumann"}]
    assert not list(tmp_path.glob("out/*no_wall*"))


def test_one_side_does_not_drop_the_other(rod):
    rod("neumann")
    assert "Give all walls" in refusal(*RUN, "problem.boundary.left={value: 1}")
