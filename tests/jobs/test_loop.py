"""The loop of all resumable work, on a task that only counts."""

import signal

import numpy as np
import pytest
import stored_runs
import torch
from networks import draw_nothing

import torchspde as ts
from torchspde._jobs.job import Job
from torchspde._jobs.loop import Save


class Counting:
    """Counts to 5. When it stands at `at`, it signals itself in the method named `where`."""

    def __init__(self, job, saving=Save.NOW, where=None, at=2):
        self.checkpoint = job.checkpoint("count", "key")
        self.saving = saving
        self.where = where
        self.at = at
        self.saved = []

    def signal_in(self, where):
        if where == self.where and self.count == self.at:
            signal.raise_signal(signal.SIGINT)

    def load(self):
        return self.checkpoint.load()

    def restore(self, stored):
        self.count = stored.header["count"] if stored else 0

    def save(self):
        self.signal_in("save")
        self.checkpoint.save({"count": self.count}, {})
        self.saved.append(self.count)

    @property
    def is_finished(self):
        return self.count == 5

    def compute(self, time_slice):
        def one():
            self.signal_in("compute")
            return 1

        return time_slice.attempt(one)

    def merge(self, pieces):
        self.signal_in("merge")
        self.count += sum(piece or 0 for piece in pieces)
        return self.saving


@pytest.mark.parametrize(
    ("saving", "where", "at", "kept"),
    [
        (Save.WHEN_DUE, "compute", 2, 2),
        (Save.WHEN_DUE, "merge", 2, 3),
        (Save.NOW, "save", 2, 2),
        (Save.NOW, "save", 5, 5),
        (Save.NOT_YET, "compute", 2, 0),
    ],
)
def test_a_signal_cancels_only_computing_and_keeps_what_is_whole(tmp_path, saving, where, at, kept):
    handler = signal.getsignal(signal.SIGINT)
    job = Job(tmp_path)
    with pytest.raises(ts.Interrupted, match="Progress is saved") as stop:
        job.complete(Counting(job, saving, where, at))
    assert stop.value.signal == signal.SIGINT
    assert signal.getsignal(signal.SIGINT) is handler
    rest = Counting(job)
    job.complete(rest)
    assert rest.saved == list(range(kept + 1, 6))


def test_a_signal_in_the_last_merge_still_saves(tmp_path):
    job = Job(tmp_path)
    work = Counting(job, Save.WHEN_DUE, "merge", 4)
    with pytest.raises(ts.Interrupted):
        job.complete(work)
    assert work.saved == [5]


def test_a_signal_in_an_epoch_leaves_the_last_whole_one(tmp_path, monkeypatch, capsys):
    draw_nothing(monkeypatch)
    step = torch.optim.Adam.step
    steps = []

    def stepping(optimizer):
        steps.append(step(optimizer))
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(torch.optim.Adam, "step", stepping)
    with pytest.raises(SystemExit, match="143"):
        stored_runs.run("training", tmp_path / "out", "task.batch_size=4")
    assert "Progress is saved" in capsys.readouterr().err
    stored_runs.run("training", tmp_path / "out", "task.batch_size=4")
    stored_runs.run("training", tmp_path / "fresh", "task.batch_size=4")
    # Four epochs of two batches, twice, and the one step that was lost.
    assert len(steps) == 2 * 8 + 1
    ours, fresh = (dict(np.load(tmp_path / name / "model.npz")) for name in ("out", "fresh"))
    np.testing.assert_array_equal(ours["network.weight"], fresh["network.weight"])
