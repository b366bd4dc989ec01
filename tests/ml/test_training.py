"""task=train in one process: precision, resuming, and networks that do not fit."""

import numpy as np
import pytest
from helpers import command, refusal, rows
from networks import draw_nothing, exit_in_batch

TRAIN = ["task=train", "problem=equation", "problem.noise=white", "modes=4", "steps=4", "paths=4"]
TRAIN += ["task.saves=2", "task.splits={valid:2,test:2}", "task.epochs=2", "compile=false"]


@pytest.fixture(autouse=True)
def without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw_nothing(monkeypatch)


def weights(folder):
    return {name: a for name, a in np.load(f"{folder}/model.npz").items() if name != "header"}


def test_an_fno_trains_in_double_precision():
    pytest.importorskip("neuralop")
    small = ["task.model.n_modes=[2,2]", "task.model.n_layers=1"]
    for precision in ("float32", "float64"):
        command(*TRAIN, *small, f"task.precision={precision}", f"output_dir={precision}")
    single, double = weights("float32"), weights("float64")
    assert {array.dtype.name for array in double.values()} == {"float64", "complex128"}
    for name, array in single.items():
        np.testing.assert_allclose(double[name], array, atol=1e-3, err_msg=name)


def test_dropout_is_the_same_after_resuming(monkeypatch):
    arguments = [*TRAIN, "~task.model", "+task.model={_target_:networks.Awkward,dropout:0.5}"]
    command(*arguments, "output_dir=whole")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="9"):
        exit_in_batch(patch, 2)
        command(*arguments, "output_dir=stopped")
    command(*arguments, "output_dir=stopped")
    np.testing.assert_equal(weights("stopped"), weights("whole"))


@pytest.mark.parametrize(
    "network", ["torch.nn.Conv1d,kernel_size:1", "torch.nn.Conv2d,kernel_size:2"]
)
def test_a_network_that_does_not_fit_is_refused_before_any_work(tmp_path, network):
    message = refusal(*TRAIN, "~task.model", f"+task.model={{_target_:{network}}}")
    assert "task.model must map float32" in message and "(1, 3, 3, 4)" in message
    assert not list(tmp_path.glob("outputs/*"))


def test_a_tiny_run_compares_each_resolution_once(recwarn):
    network = ["~task.model", "+task.model={_target_:networks.Awkward}"]
    command(*TRAIN, *network, "task.splits.test=1", "output_dir=tiny")
    resolutions = [row["resolution"] for row in rows("tiny/comparison.csv")[2:]]
    assert resolutions == ["N=1 M=2", "N=2 M=2", "N=4 M=2"]
    assert not [w for w in recwarn if "degrees of freedom" in str(w.message)]
