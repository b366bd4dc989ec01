"""Plots, spectra, labelled arrays and reprs, against values written out by hand."""

import dataclasses
import io
import math

import matplotlib
import numpy as np
import pytest
import torch
from fresh_python import run_program
from helpers import command, equation
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchspde as ts
from torchspde._app import console
from torchspde._studies.results import Measurement, Order

ROOT2 = math.sqrt(2)


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def made(coefficients, *axes, times=(0.5,), **more):
    y, t = (torch.as_tensor(np.array(part, float)) for part in (coefficients, times))
    return ts.Solution(t, y, ts.Evaluations(), 0.0, False, ts.Box(*axes), **more)


def three_sines(**more):
    """The paths are 1 + 2x + a·√2 sin πx, with a = 1, 2, 3 and then twice that."""
    paths = [[[a], [2 * a]] for a in (1, 2, 3)]
    return made(paths, ts.Dirichlet(1, 1, 3), times=(0.25, 0.7), **more)


def with_a_failure():
    solution = three_sines(failed=torch.tensor([False, False, True]))
    solution.coefficients[2, 1] = math.nan
    return solution


@pytest.mark.parametrize(
    ("options", "amplitude"), [({}, 4), ({"t": 0.25}, 2), ({"path": 2}, 6), ({"path": -3}, 2)]
)
def test_a_curve_is_the_mean_or_one_path(options, amplitude):
    (panel,) = three_sines().plot(**options).axes
    x, u = panel.lines[0].get_data()
    assert u == pytest.approx(1 + 2 * x + amplitude * ROOT2 * np.sin(np.pi * x))
    assert len(panel.collections) == ("path" not in options)


def test_the_band_is_one_standard_deviation():
    figure = three_sines().plot()
    x, u = figure.axes[0].collections[0].get_paths()[0].vertices.T
    sine = ROOT2 * np.sin(np.pi * x)
    assert np.abs(u - 1 - 2 * x - 4 * sine) == pytest.approx(2 * sine)
    assert pyplot.gcf() is figure


def test_failed_paths_are_left_out_and_counted():
    solution = with_a_failure()
    figure = solution.plot(t=0.25)
    x, u = figure.axes[0].lines[0].get_data()
    assert u == pytest.approx(1 + 2 * x + 1.5 * ROOT2 * np.sin(np.pi * x))
    assert "2 paths (1 failed and left out)" in figure.get_suptitle()
    assert "failed" in solution.plot("all", path=2).get_suptitle()
    with pytest.warns(ts.SPDEWarning, match="1 failed"):
        assert solution.spectrum().power.tolist() == [(4 + 16) / 2]
    with pytest.raises(ts.InputError, match="All 3 paths failed"):
        dataclasses.replace(solution, failed=torch.ones(3, dtype=torch.bool)).plot()


@pytest.mark.parametrize("depth", [[], [ts.Dirichlet(4.0)]])
def test_an_image_has_x_across_and_cuts_the_middle_of_z(depth):
    y = np.zeros((1, 1, 2, 3, *[1] * len(depth)))
    y[0, 0, 1, 0] = 1
    panel = Figure().subplots()
    assert made(y, ts.Dirichlet(), ts.Neumann(2.0), *depth).plot(ax=panel) is panel
    mesh = panel.collections[0]
    edges = mesh.get_coordinates()[0, :, 0].data
    wave = np.sin(np.pi * (edges[1:] + edges[:-1])) * (math.sqrt(0.5) if depth else 1)
    assert np.allclose(mesh.get_array(), wave[None]) and not pyplot.get_fignums()
    assert ("z = 2" in panel.get_title()) == bool(depth)


def test_a_system_has_a_panel_for_each_field_or_shares_one():
    solution = made([[[[1], [5]]]], ts.Neumann(), field_names=("a", "$b"))
    figure = solution.plot()
    figure.savefig(io.BytesIO())
    assert [(p.get_ylabel(), p.lines[0].get_ydata()[0]) for p in figure.axes] == [
        ("a", pytest.approx(1)),
        ("$b", pytest.approx(5)),
    ]
    assert len(solution.plot(ax=Figure().subplots()).lines) == 2
    assert solution.plot(field="$b").axes[0].lines[0].get_ydata() == pytest.approx(5)


def test_all_times_are_drawn_where_they_lie():
    solution = made([[[1], [2], [3]]], ts.Neumann(), times=(1.0, 1.5, 4.0))
    mesh = solution.plot("all").axes[0].collections[0]
    assert np.allclose(mesh.get_array(), [[1], [2], [3]])
    assert mesh.get_coordinates()[1:3, 0, 1].tolist() == [1.25, 2.75]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t": 0.3}, "nearest is t=0.25"),
        ({"t": "every"}, "all"),
        ({"t": []}, "empty"),
        ({"path": 3}, "at most 2"),
        ({"field": "v"}, "choices are: u"),
        ({"ax": "left"}, "Matplotlib Axes"),
        ({"ax": Figure().subplots(2)}, "1 panels"),
    ],
)
def test_a_bad_plot_is_refused_before_a_figure_opens(options, words):
    with pytest.raises(ts.InputError, match=words):
        three_sines().plot(**options)
    assert not pyplot.get_fignums()


def test_the_spectrum_of_the_heat_equation():
    problem = equation(
        basis=ts.Periodic(2.0),
        linear=ts.Laplacian(0.05),
        drift=None,
        diffusion=ts.AdditiveDiffusion(1.0),
        noise=ts.QWiener(ts.spectra.White()),
    )
    scheme = ts.ExponentialEuler(exact_variance=True)
    solution = ts.solve(problem, scheme, modes=7, steps=1, paths=20000, compile=False)
    k, power = solution.spectrum()
    assert k.tolist() == pytest.approx([0, np.pi, 2 * np.pi, 3 * np.pi])
    rates = 0.05 * k[1:].numpy() ** 2
    assert power.tolist() == pytest.approx([1, *(1 - np.exp(-2 * rates)) / rates], rel=0.04)
    assert torch.equal(solution.spectrum("all").power, torch.stack([0 * power, power]))


def test_shells_hold_the_whole_norm():
    y = np.zeros((1, 1, 9, 9))
    # cos(2π·3x)·sin(2π·4y) has the length 5, and (1, 1) is nearest to 1.
    y[0, 0, 5, 8], y[0, 0, 1, 1], y[0, 0, 0, 2] = 3, 2, 1
    k, power = made(y, ts.Periodic(), ts.Periodic()).spectrum()
    assert (k / (2 * np.pi)).tolist() == pytest.approx(range(7))
    assert power.tolist() == [0, 5, 0, 0, 0, 9, 0]
    y = np.random.default_rng(0).normal(size=(2, 1, 2, 3, 4, 5))
    solution = made(y, ts.Dirichlet(2.0), ts.Neumann(0.5), ts.Periodic(3.0))
    midpoints = [(np.arange(16) + 0.5) / 16 * length for length in (2, 0.5, 3)]
    norms = 3 * solution.values(*midpoints).square().mean((0, 1, 3, 4, 5))
    assert torch.allclose(solution.spectrum().power.sum(-1), norms)


def test_xarray_has_named_coordinates():
    array = with_a_failure().to_xarray()
    assert array.dims == ("path", "t", "x") and array.failed.values.tolist() == [0, 0, 1]
    assert array.sel(path=1, t=0.7, x=0.5).item() == pytest.approx(2 + 4 * ROOT2)
    y = np.arange(2.0).reshape(1, 1, 2, 1, 1, 1)
    system = made(y, *[ts.Neumann()] * 3, paths=range(7, 8), field_names=("a", "b")).to_xarray()
    assert system.dims == ("path", "t", "field", "x", "y", "z")
    assert system.sel(path=7, field="b").item() == pytest.approx(1)


def study(label="A()"):
    rows = [
        Measurement("A", n, n, 4, 9, 1 / n, 0.1 / n, 10**n, 1.0, label, 0, 0, 0, 0, False)
        for n in (2, 4, 8)
    ]
    return ts.Study(rows, [Order(label, "modes", 1.0, 0.9, 1.1, math.nan)], "B()", "H")


def test_reprs_are_short_and_escaped():
    assert repr(with_a_failure()) == (
        "<Solution u: 3 paths (1 failed), 2 times from 0.25 to 0.7, modes=1>"
    )
    assert repr(study()) == (
        "<Study: 9 paths, against B()\n"
        "  A(): error 5.00e-01 to 1.25e-01, order 1.00 ± 0.10 in modes>"
    )
    for result in (study("<i>"), three_sines(field_names=("<i>",))):
        assert "&lt;i&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()


def test_a_study_has_error_bars_and_plain_ticks():
    figure = study().figure("modes")
    assert figure._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")
    (panel,) = figure.axes
    assert [text.get_text() for text in panel.get_xticklabels(which="both")] == ["2", "4", "8"]
    assert {"0.2", "0.5"} <= {text.get_text() for text in panel.get_yticklabels()}
    bars = np.array(panel.containers[0].lines[2][0].get_segments())
    assert np.allclose(bars[:, :, 1], np.outer([1 / 2, 1 / 4, 1 / 8], [0.9, 1.1]))


def test_long_names_go_above_their_rows(capsys):
    name = "Scheme(" + "option=1, " * 6 + ")"
    console.table("title " * 20, ["scheme", "first", "second"], [[name, 1, 2], [name, 3, 4]])
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    assert [line.split() for line in lines[lines.index(name) + 1 :]] == [["1", "2"], ["3", "4"], []]


def test_a_dry_run_of_the_paper_fits_80_columns(capsys):
    command("experiment=paper_reaction_diffusion", "dry_run=true")
    table = capsys.readouterr().out.partition("Dry run")[2].splitlines()
    assert len(table) > 10 and max(map(len, table)) <= 80


def test_a_script_loads_matplotlib_only_to_plot(tmp_path):
    script = (
        "import sys, torchspde as ts\n"
        "s = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), modes=4, steps=4)\n"
        "repr(s), s.spectrum(), s.save('s.npz')\n"
        "assert not {'matplotlib', 'scipy', 'xarray', 'rich'} & set(sys.modules)\n"
        "s.plot().savefig('s.png')\n"
    )
    run_program(script, tmp_path)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
