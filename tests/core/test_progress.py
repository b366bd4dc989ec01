import io
import sys
import types

import pytest

from torchspde._core import progress as progress_module
from torchspde._core.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress_module, "time", clock)
    for name in ("TORCHSPDE_PROGRESS", "RANK", "TERM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("NO_COLOR", "1")
    return clock


def shown(monkeypatch, clock, stream, seconds=100, name="stderr"):
    """The lines drawn during steady work."""
    monkeypatch.setattr(sys, name, stream)
    with progress("solve") as update:
        for percent in range(101):
            clock.now = seconds * percent / 100
            update(percent / 100, "N=8 " * 30)
    return [line for line in stream.getvalue().split("\r") if line]


@pytest.mark.parametrize(("kind", "name"), [(Terminal, "stderr"), (Notebook, "stdout")])
def test_a_long_call_shows_the_time_left_and_cleans_up(monkeypatch, clock, kind, name):
    lines = shown(monkeypatch, clock, kind(), name=name)
    assert any(line.startswith(f"solve {'━' * 5}{' ' * 15}  25% 0:01:15 left") for line in lines)
    assert max(map(len, lines)) < 80 and lines[-1] == " " * len(lines[-2])


def test_only_a_terminal_gets_colours(monkeypatch, clock):
    monkeypatch.delenv("NO_COLOR")
    # ipykernel sets this.
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert "\x1b[" in "".join(shown(monkeypatch, clock, Terminal()))
    assert "\x1b[" not in "".join(shown(monkeypatch, clock, Notebook(), name="stdout"))


def test_a_terminal_without_unicode_gets_a_bar_of_dashes(monkeypatch, clock):
    class Plain(Terminal):
        encoding = "ascii"

    lines = shown(monkeypatch, clock, Plain())
    assert "".join(lines).isascii() and lines[-2].startswith(f"solve {'-' * 20} 100%")


def test_short_calls_and_pipes_are_silent(monkeypatch, clock):
    assert not shown(monkeypatch, clock, Terminal(), seconds=1)
    assert not shown(monkeypatch, clock, io.StringIO())


@pytest.mark.parametrize(("name", "value"), [("TORCHSPDE_PROGRESS", "0"), ("RANK", "1")])
def test_the_switch_and_other_ranks_are_silent(monkeypatch, clock, name, value):
    monkeypatch.setenv(name, value)
    assert not shown(monkeypatch, clock, Terminal())


def test_inner_calls_only_keep_the_outer_clock_going(monkeypatch, clock):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    with progress("estimate") as outer:
        outer(0.0)
        clock.now = 10.0
        outer(0.25)
        with progress("solve") as inner:
            clock.now = 14.0
            inner(0.9)
    assert "25% 0:00:26 left" in stream.getvalue() and "solve" not in stream.getvalue()


def test_an_error_frees_the_bar(monkeypatch, clock):
    with pytest.raises(KeyboardInterrupt), progress("first"):
        raise KeyboardInterrupt
    assert shown(monkeypatch, clock, Terminal())
