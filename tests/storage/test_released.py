"""What release c368112 stored opens, resumes and gives the same numbers."""

import json
import pickle
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import released_equations as released
from fresh_python import run_program
from networks import draw_nothing

import torchspde as ts
from torchspde._core import stored
from torchspde._storage import attributes
from torchspde._storage.fingerprint import fingerprint

STORED = Path(__file__).parents[1] / "stored" / "release-c368112"
KEYS = json.loads((STORED / "keys.json").read_text("utf-8"))
RESULTS = np.load(STORED / "results.npz")
# The release damped what the rising walls add. test_exact_walls.py has the right values.
CORRECTED = {"formula-affine_walls"}
DRAWN_NOWHERE_ELSE = {"kdv", "kpz", "model_b", "phi42", "two_layer_rod", "wave"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(STORED / "files.tar.xz") as archive:
        # Filters came with Python 3.11.4.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.fixture(autouse=True)
def quiet():
    with released.quietly():
        yield


def unpickled(files, name):
    return pickle.loads((files / "pickles" / name).read_bytes())


def assert_as_released(found, name):
    expected = RESULTS[name]
    case, _, kind = name.partition(" ")
    # The values of a pickled solution are read, and not solved again.
    share = 1e-2 if case in CORRECTED and kind != "values" else 1e-10
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max() + 1e-14)


def skip_if_the_key_holds_other_bytecode(name):
    if sys.version_info[:2] != (3, 11) and name.startswith(("paper", "parts")):
        pytest.skip("The key holds Python 3.11's bytecode.")


@pytest.mark.parametrize("name", KEYS)
@pytest.mark.few_steps
def test_an_equation_and_its_pickle_give_the_released_solution(files, name):
    case = released.CASES[name]()
    problem, solution = unpickled(files, name)
    assert_as_released(solution.values()[:, -1], f"{name} values")
    assert repr(problem) == repr(case.problem)
    assert fingerprint({"a": problem}).digest == fingerprint({"a": case.problem}).digest
    for each in (case.problem, problem):
        assert list(each.state_dict()) == KEYS[name]["state_dict"]
        assert_as_released(released.solve(case, each).coefficients, f"{name} coefficients")


@pytest.mark.parametrize("name", KEYS)
def test_an_unfinished_simulation_resumes(files, name):
    skip_if_the_key_holds_other_bytecode(name)
    folder, shares = files / "folders" / name, []
    found = released.simulate(released.CASES[name](), folder, lambda s, _: shares.append(s))
    assert_as_released(released.numbers_of(found), f"{name} statistics")
    # Two of the four steps were done, so the first is not reported again.
    # A run that has been corrected since starts again, and keeps the old files.
    assert (0.25 in shares) == (folder / "superseded").exists() == (name in CORRECTED)
    assert 0.75 in shares
    contents = json.loads((folder / "run.json").read_text())["identity"]["contents"]
    assert all(contents[part]["digest"] == KEYS[name][part] for part in contents)


@pytest.mark.parametrize("name", released.GALLERY)
def test_a_folder_of_the_gallery_opens_and_grows(files, name, capsys, monkeypatch):
    if name not in DRAWN_NOWHERE_ELSE:
        draw_nothing(monkeypatch)
    folder = files / "gallery" / name
    assert ts.load(folder).paths == 2
    released.run_gallery(name, folder, "paths=3")
    assert "from 2 to 3 paths" in capsys.readouterr().out
    assert_as_released(released.numbers_of(ts.load(folder)), f"gallery-{name}")


def test_other_pickles_open_and_work(files):
    assert_as_released(unpickled(files, "solver")().coefficients, "solver")
    for name in ("statistics", "study", "estimate", "expectation", "assumptions"):
        assert str(unpickled(files, name))
    problem, scheme = released.FORMULAS["functions"]().problem, ts.DFMM()
    dataset = ts.ml.SPDEDataset(problem, scheme, samples=2, saves=2, modes=4, steps=8)
    for part, value in unpickled(files, "dataset")[1].items():
        np.testing.assert_allclose(value, dataset[1][part], atol=1e-6)
    assert unpickled(files, "brownian").seed == 3
    additive = ts.equation(drift="sin(u)", noise="white")
    fresh = [ts.ETDRK4(), ts.Strang(), ts.Milstein(), ts.ExponentialEuler(exact_variance=True)]
    for pair in zip(unpickled(files, "schemes"), fresh, strict=True):
        then, now = (ts.solve(additive, each, **released.SIZES).coefficients for each in pair)
        assert then.equal(now)


def test_a_pickle_opens_before_torchspde_is_imported(files):
    script = "import pickle; assert pickle.load(open('statistics', 'rb')).paths == 3"
    run_program(script, files / "pickles")


def test_keys_do_not_depend_on_the_names_of_private_classes(monkeypatch):
    def keys():
        cases = [make() for name, make in released.CASES.items() if not name.startswith("shipped")]
        return [fingerprint(case._asdict()).digest for case in cases]

    hashed, of_instance = set(), attributes.of_instance
    monkeypatch.setattr(attributes, "of_instance", lambda x: hashed.add(type(x)) or of_instance(x))
    before = keys()
    public = {getattr(m, name) for m in (ts, ts.ml, ts.spectra) for name in m.__all__}
    private = {cls for cls in hashed - public if cls.__module__.startswith("torchspde._")}
    assert len(private) > 10
    assert [cls for cls in private if not stored.is_declared(cls)] == []
    names = {cls: cls.__name__ for cls in private}
    try:
        for cls in private:
            cls.__name__ = "Renamed"
        assert keys() == before
    finally:
        for cls, name in names.items():
            cls.__name__ = name
