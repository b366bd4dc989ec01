"""Formulas near walls, and figures that must not mislead."""

import math

import numpy as np
import pytest
from matplotlib import pyplot

import torchspde as ts
from torchspde._display import pictures
from torchspde._display.frames import Frames, Shown

HARMONIC = "exp(x)*cos(y)"


def solved(modes=8, paths=1, stop=None, **keys):
    options = {"steps": 5, "save_every": 1, "seed": 0, "compile": False}
    return ts.solve(ts.equation(**keys), modes=modes, paths=paths, stop=stop, **options)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("modes", [16, 256])
def test_a_second_derivative_warns_at_a_wall_that_cannot_have_it(modes):
    """The steady state is x(1 − x)."""
    solution = solved(modes, drift=2, t_final=5)
    with pytest.warns(ts.SPDEWarning, match=r"dx\(dx\(u\)\).*the wall x = 1 at t=5"):
        solution.evaluate("u_xx", [0.5, 1.0])
    with pytest.warns(ts.SPDEWarning, match="has not converged"):
        solution.plot(field="lap(u)")
    assert solution.evaluate("u_xx", [0.5])[0, -1].item() == pytest.approx(-2, abs=1.5 / modes)
    assert solution.evaluate("u_x", [0.0])[0, -1].item() == pytest.approx(1, abs=0.5 / modes)


def test_the_data_of_walls_warn_only_at_a_corner():
    solution = solved(12, length=[1, 2], boundary={"value": HARMONIC}, initial=HARMONIC)
    with pytest.warns(ts.SPDEWarning, match="has not converged"):
        solution.evaluate("u_xy", [0.0], [2.0])
    on_wall = solution.evaluate("u_xy", [0.0], [1.0])[0, -1].item()
    assert on_wall == pytest.approx(-math.sin(1), abs=0.005)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"initial": "sin(pi*x)"}, 0),
        ({"boundary": {"value": "300 + x"}, "initial": "300 + x"}, 0),
        ({"boundary": {"slope": "2*x"}, "initial": "x^2"}, 2),
    ],
)
def test_a_second_derivative_that_is_right_at_the_walls_is_quiet(keys, exact):
    values = solved(**keys).evaluate("u_xx", [0.0, 1.0])[0, -1]
    assert values.tolist() == pytest.approx([exact, exact], abs=1e-3)


def test_an_integral_between_walls_is_accurate_with_few_modes():
    line = solved(4, initial="sin(pi*x)").evaluate("integral(u)", [0.5])
    assert line[0, 0].item() == pytest.approx(2 / math.pi, rel=1e-5)
    square = solved(4, length=[1, 1], initial="sin(pi*x)*sin(pi*y)").evaluate("mean(u)", [0], [0])
    assert square[0, 0].item() == pytest.approx(4 / math.pi**2, rel=1e-3)


def test_a_maximum_over_the_domain_is_explained():
    with pytest.raises(ts.InputError, match=r"values\(\)\.amax") as error:
        solved().evaluate("max(u)")
    assert "decimal" not in str(error.value)


def test_rounding_is_not_drawn_as_a_pattern():
    wave = solved(9, complex=True, boundary="periodic", linear="i*lap", initial="2*exp(2*pi*i*x)")
    (image,) = wave.plot("all", field="abs(u)").axes[0].collections
    assert image.get_clim() == pytest.approx((1.9, 2.1))
    low, high = wave.plot(field="abs(u)").axes[0].get_ylim()
    assert low < 1.95 and high > 2.05


def test_a_stopped_path_is_labelled_with_its_own_time():
    keys = {"boundary": "neumann", "drift": 1, "stop": "u > 0.35"}
    lines = solved(**keys).plot([0.2, 1]).axes[0].lines
    assert [line.get_label() for line in lines] == ["t = 0.2", "t = 0.4 (stopped)"]
    assert "3 stopped before t = 1" in solved(paths=3, **keys).plot().get_suptitle()


def test_a_curve_that_is_not_finite_keeps_the_whole_axis():
    figure = solved(initial="sin(2*pi*x)", linear=0).plot(field="log(u)")
    assert figure.axes[0].get_xlim() == pytest.approx((0, 1))
    assert "blank where log(u) is not finite" in figure.get_suptitle()


def test_compared_images_share_their_colours():
    wave = np.linspace(-1, 1, 32).reshape(4, 8)
    shown = [Shown("truth", 3 * wave), Shown("model", wave), Shown("error", 2 * wave)]
    frames = Frames(np.arange(4.0), {"x": np.arange(8.0)}, shown, "", compared=("truth", "model"))
    figure = pictures.space_time(frames)
    largest = {ax.get_title(): ax.collections[0].get_clim()[1] for ax in figure.axes[:3]}
    assert largest == pytest.approx({"truth": 3, "model": 3, "error": 2})
