"""A folder resumes where numbers differ in their last bits, and not where they have changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchspde as ts

SAMPLE = Path(__file__).parents[1] / "stored" / "rounding-1"
X = np.arange(200) / 199
BUMP = 1 / (1 + 50 * (X - 0.5) * (X - 0.5))
SIZES = {"modes": 4, "steps": 8, "compile": False}


def heat(values=BUMP, sigma=0.3):
    return ts.equation(initial=ts.Table(X, values), diffusion=sigma, noise="white", t_final=0.01)


def elsewhere(values):
    """`values` with a third of them one bit higher."""
    places = np.arange(values.size).reshape(values.shape)
    return np.where(places % 3 == 0, np.nextafter(values, np.inf), values)


def simulate(problem, folder, paths):
    return ts.simulate(problem, ts.ExponentialEuler(), paths=paths, output_dir=folder, **SIZES)


def keys_in(folder):
    files = (folder / "checkpoints").glob("statistics*.npz")
    return {json.loads(str(np.load(file)["header"]))["key"] for file in files}


def test_the_stored_sample_resumes_and_grows_on_any_processor(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    other = heat(elsewhere(BUMP), np.nextafter(0.3, 1))
    for problem, paths in [(other, 2), (other, 3), (heat(), 3), (heat(), 5)]:
        found = simulate(problem, folder, paths)
        # Work under another key would have been done again.
        assert keys_in(folder) == keys_in(SAMPLE)
    np.testing.assert_allclose(found.mean, simulate(heat(), None, 5).mean, rtol=1e-12)


@pytest.mark.parametrize(
    "problem",
    [heat(BUMP + 1e-9 * (X[3] == X)), heat(BUMP * (1 + 1e-10)), heat(sigma=0.3 + 1e-13)],
)
def test_a_small_real_change_is_refused(tmp_path, problem):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    with pytest.raises(ts.InputError, match="different experiment"):
        simulate(problem, folder, 2)


def test_a_study_grows_elsewhere(tmp_path):
    def study(values, paths):
        options = {"modes": 2, "steps": [2, 4], "paths": paths, "compile": False}
        ts.convergence_study(heat(values), ts.ExponentialEuler(), output_dir=tmp_path, **options)
        return {file.name for file in (tmp_path / "checkpoints").iterdir()}

    assert study(BUMP, 4) == study(elsewhere(BUMP), 4) == study(elsewhere(BUMP), 6)
