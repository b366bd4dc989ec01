import gc
import itertools
import os
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest
import remembered_shapes
from helpers import audit_nothing
from hypothesis import settings

from torchspde._accuracy import estimates, search
from torchspde._checks import long_steps
from torchspde._noise import stream
from torchspde._solver import kept
from torchspde._studies import level_times

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
# The libraries hold a million lasting objects, which frequent collections would walk in vain.
gc.set_threshold(50_000)
remembered_shapes.install()

# The folders that test how noise is drawn and which code is compiled, or pin its numbers.
OWN_NOISE = {"core", "engines", "fused", "noise", "solver", "storage"}
# The folders whose studies are there to be stored, resumed or shared out, whatever their errors.
UNAUDITED = {"jobs", "loading", "storage"}
# Markers for tests that draw a true warning on purpose, with the start of its message.
EXPECTED_WARNINGS = {
    "few_steps": "At steps=.* (far more steps|does not follow)",
    "walls_without_derivative": "(The field .*|A field) has no spatial derivative",
}
_FOLDER_NUMBERS = itertools.count()


def pytest_itemcollected(item):
    for marker, message in EXPECTED_WARNINGS.items():
        if item.get_closest_marker(marker):
            item.add_marker(pytest.mark.filterwarnings(f"ignore:{message}:torchspde.SPDEWarning"))


def pytest_collection_modifyitems(items):
    """Put the files that start processes first, so that one worker pays for their fork server."""
    items.sort(key=lambda item: not hasattr(item.module, "started"))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def tmp_path(tmp_path_factory):
    """Every test has one, and pytest's own would list all the others to number it."""
    return tmp_path_factory.mktemp(f"test-{next(_FOLDER_NUMBERS)}", numbered=False)


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    if os.path.exists("/sys/class/net/lo"):
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


@pytest.fixture(autouse=True)
def no_bytecode_for_written_modules(tmp_path, monkeypatch):
    """Python would take stored bytecode for that of a module edited within the same second."""
    store = SourceFileLoader.set_data

    def store_unless_written(loader, *arguments, **options):
        if not Path(loader.path).resolve().is_relative_to(tmp_path):
            store(loader, *arguments, **options)

    monkeypatch.setattr(SourceFileLoader, "set_data", store_unless_written)


@pytest.fixture(autouse=True)
def no_kept_setups():
    """A test that patches internals must not meet another test's set-up."""
    kept.forget_all()


@pytest.fixture(autouse=True)
def untimed_studies(monkeypatch):
    """Timing a study's levels repeats their steps, which only test_level_times has use for."""

    def made_up(run, integrator=None):
        return level_times.LevelTime(1e-9 * run.evaluations.total, compiled=False)

    monkeypatch.setattr(level_times, "_measure", made_up)


@pytest.fixture(autouse=True)
def unaudited_studies(request, monkeypatch):
    if request.path.parent.name in UNAUDITED or request.node.get_closest_marker("unaudited"):
        audit_nothing(monkeypatch)


@pytest.fixture(autouse=True)
def no_unheard_advice(request, monkeypatch):
    """Looking for long steps takes a fifth of a tiny solve, and these tests ignore the warning."""
    if request.node.get_closest_marker("few_steps"):
        monkeypatch.setattr(long_steps, "warn_of_long_steps", lambda trial, states: None)


@pytest.fixture
def brief(monkeypatch):
    """Shorter reruns, for tests that are not about the defaults."""
    monkeypatch.setattr(estimates, "_LEAST_SECONDS", 0.3)
    monkeypatch.setattr(search, "_MOST_SECONDS", 1.5)


@pytest.fixture(autouse=True)
def fast_noise(request, monkeypatch):
    """Draw all noise in machine code, which test_noise holds to the same numbers.

    In PyTorch, small runs would spend a tenth of the suite's time on it.
    """
    if request.path.parent.name in OWN_NOISE or request.node.get_closest_marker("own_noise"):
        return
    is_native = stream._is_native
    monkeypatch.setattr(stream, "_is_native", lambda device, _, n: is_native(device, True, n))
