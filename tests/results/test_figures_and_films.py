"""What figures and films show, and what they say about it."""

import dataclasses
import math
import shutil

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import torchspde as ts

SIZES = {"steps": 2, "save_every": 1, "compile": False}


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def solved(modes=3, paths=1, **keys):
    return ts.solve(ts.equation(**keys), modes=modes, paths=paths, **SIZES)


def test_the_mean_is_that_of_the_formula():
    a = torch.tensor([[-1.0], [1.0], [3.0]])
    solution = solved(paths=3, boundary="neumann", initial="a", parameters={"a": a})
    plain, squared = solution.plot(field=["u", "u^2"]).axes
    assert plain.lines[0].get_ydata() == pytest.approx(1)
    assert squared.lines[0].get_ydata() == pytest.approx(11 / 3)
    top = squared.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(11 / 3 + np.std([1, 1, 9], ddof=1))
    assert squared.get_ylabel() == "u^2"


def test_curves_reach_the_walls_and_a_complex_field_has_its_modulus():
    problem = ts.equation(complex=True, boundary={"value": "(3 + 4*i)*x"}, initial="(3 + 4*i)*x")
    options = {"modes": 3, "paths": 2, **SIZES}
    for result in (ts.solve(problem, **options), ts.simulate(problem, **options)):
        panels = result.plot().axes
        assert panels[2].get_ylabel().endswith("|u|")
        for panel, slope in zip(panels, (3, 4, 5), strict=True):
            x, values = panel.lines[0].get_data()
            assert (x[0], x[-1]) == (0, 1)
            assert values == pytest.approx(slope * x)


def test_a_slice_is_where_it_says():
    solution = solved(boundary=["periodic"] * 3, linear=0, initial="cos(2*pi*y)")
    figure = solution.plot(slice={"y": 1 / 6})
    assert figure.get_suptitle() == "path 0, slice at y = 0.1667"
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("x", "z")
    assert np.allclose(figure.axes[0].collections[0].get_array(), 0.5)
    y, line = solution.plot(slice={"x": 0, "z": 0}).axes[0].lines[0].get_data()
    assert line == pytest.approx(np.cos(2 * math.pi * y))
    for panel in solution.plot([0, 1], ax=Figure().subplots(1, 2)):
        assert panel.get_title().endswith("path 0, slice at z = 0.5")
    for given in ({"w": 0}, {"x": 0, "y": 0, "z": 0}, 0.5):
        with pytest.raises(ts.InputError, match="slice"):
            solution.plot(slice=given)


def test_a_mesh_has_its_outline():
    pytest.importorskip("skfem")
    solution = solved(1, domain={"mesh": "l_shape", "refine": 2})
    edges = np.array(solution.plot().axes[0].collections[1].get_segments())
    assert np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1).sum() == pytest.approx(8)


def test_a_film_has_a_frame_for_each_time_on_one_scale(tmp_path):
    solution = solved(boundary=["neumann"] * 2, drift=1)
    film = solution.animate(tmp_path / "film.gif", fps=5)
    assert film._repr_html_().startswith('<img src="data:image/gif')
    with Image.open(tmp_path / "film.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)
        for frame, t in enumerate([0.0, 0.5, 1.0]):
            gif.seek(frame)
            colour = gif.convert("RGB").getpixel((gif.width // 2, gif.height // 2))
            assert colour == pytest.approx(
                [255 * part for part in matplotlib.colormaps["viridis"](t)[:3]], abs=10
            )


def test_a_film_of_curves_survives_a_failure_and_names_its_formats(tmp_path, monkeypatch):
    solution = dataclasses.replace(solved(paths=3), failed=torch.tensor([True, False, False]))
    solution.coefficients[0, 1:] = math.nan
    assert solution.animate().gif != solution.animate(path="mean").gif
    with pytest.raises(ts.InputError, match=r"\.gif or \.mp4"):
        solution.animate(tmp_path / "film.avi")
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(ts.InputError, match="needs the program ffmpeg"):
        solution.animate(tmp_path / "film.mp4")
    assert not list(tmp_path.iterdir())


def test_printed_statistics_have_numbers():
    a = torch.tensor([[1.0], [2.0], [6.0]])
    problem = ts.equation(boundary="neumann", initial="a", parameters={"a": a})
    text = str(ts.simulate(problem, modes=1, functionals={"twice": "2*u"}, **SIZES))
    twice, field = (line.split() for line in text.splitlines()[2:4])
    assert twice[:4] == ["twice", "6", "13.14", "28"]
    assert field[5:8] == ["3", "6.572", "7"]
