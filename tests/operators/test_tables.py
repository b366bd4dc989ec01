"""Initial values and coefficients from arrays and files."""

import math

import numpy as np
import pytest
import torch
from helpers import command, rows
from scipy.interpolate import RegularGridInterpolator
from torch import nn

import torchspde as ts
from torchspde import Table, equation
from torchspde._app.config.recipes import recipe
from torchspde._formulas.sheets import read_columns
from torchspde._formulas.tables import note_contents

LINE = Table([1, 0, 0.3], [1, 0, 0.3])


def run(problem, modes=32, steps=1, **options):
    options = {"compile": False} | options
    return ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=steps, **options)


def start(problem, **options):
    return run(problem, **options).coefficients[:, 0]


@pytest.mark.parametrize("sizes", [(6,), (4, 5), (3, 4, 5)])
def test_uneven_unsorted_points_agree_with_scipy(sizes):
    random = np.random.default_rng(0)
    axes = [np.r_[0, np.sort(random.random(n - 2)), 1] for n in sizes]
    values, x = random.random(sizes), random.random((len(sizes), 20))
    orders = [random.permutation(n) for n in sizes]
    table = Table([a[o] for a, o in zip(axes, orders, strict=True)], values[np.ix_(*orders)])
    assert table(x.squeeze()).numpy() == pytest.approx(RegularGridInterpolator(axes, values)(x.T))


@pytest.mark.parametrize(
    "drift",
    [
        ts.PointwiseDrift(lambda t, x, u: LINE(x) * u),
        equation(parameters={"r": LINE}, drift="r*u").drift,
    ],
)
def test_a_tabulated_growth_rate_runs_fused(drift):
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(0.0), drift, initial=1.0)
    solution = run(problem, steps=500, compile=True)
    assert solution.compiled
    assert solution.values([0.5])[0, -1, 0].item() == pytest.approx(math.exp(0.5), abs=1e-3)


@pytest.mark.parametrize("basis", [ts.Dirichlet(1.0, 1.0, 2.0), ts.Neumann(), ts.Periodic()])
def test_a_table_serves_wherever_a_function_of_x_does(basis):
    def made(f):
        drift = [ts.AffineDrift(f), ts.PointwiseDrift(lambda t, x, u: f(x) * u, outer="lap")]
        parts = drift, ts.AdditiveDiffusion(f), ts.QWiener(ts.spectra.White())
        return ts.SPDE(basis, ts.Laplacian(), *parts, initial=f, t_final=1e-3)

    torch.testing.assert_close(*(run(made(f), 8).coefficients for f in (LINE, lambda x: x)))


def test_gradients_reach_the_values():
    values = nn.Parameter(torch.ones(3, dtype=torch.float64))
    problem = equation(boundary="neumann", parameters={"r": Table([0, 0.25, 1], values)}, drift="r")
    assert [p is values for p in problem.parameters()] == [True]
    run(problem, 8).coefficients[0, -1, 0].backward()
    assert values.grad.tolist() == pytest.approx([0.125, 0.5, 0.375])


def test_rows_are_paths_and_fields():
    levels = torch.arange(6.0).reshape(3, 2, 1)
    problem = equation(
        boundary="neumann", fields=["u", "v"], initial=Table([0, 1], levels * torch.ones(2))
    )
    assert start(problem, paths=3)[..., 0].numpy() == pytest.approx(levels[..., 0].numpy())
    with pytest.raises(ts.InputError, match=r"\(4, 2, n\) for each"):
        start(problem, paths=4)


def test_a_table_wraps_on_request_or_on_a_periodic_axis_and_never_extrapolates():
    points = {"x": [0.25, 0.75], "values": [1, 3]}
    assert Table(**points, period=1)([0, 0.875, 1.25]).tolist() == [2, 2.5, 1]
    assert start(equation(boundary="periodic", initial=points))[0, 0] == pytest.approx(2, abs=1e-4)
    for keys in ({"boundary": "neumann"}, {"boundary": "periodic", "length": 2}):
        with pytest.raises(ts.InputError, match=r"initial covers x from 0\.25 to 0\.75"):
            equation(**keys, initial=points)
    with pytest.raises(ts.InputError, match=r"needed from 0\.5 to 0\.8"):
        Table(**points)([0.5, 0.8])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": {"x": [0, 1, 1], "values": [1, 2, 3]}}, "x=1 is listed twice"),
        ({"initial": {"x": [0, 1], "values": [1, 2, 3]}}, "one value for each point"),
        ({"initial": {"x": [0, 1], "values": [1, math.nan]}}, "NaN"),
        ({"initial": {"file": "missing.csv"}}, "is not a file"),
        ({"initial": LINE, "length": [1, 1]}, "the domain has 2"),
        ({"parameters": {"r": LINE}, "drift": "u*dx(dx(r*u))"}, "delta function"),
    ],
)
def test_bad_tables(keys, message):
    with pytest.raises(ts.InputError, match=message):
        equation(**keys)


def test_a_bare_array_is_equally_spaced_and_says_so(tmp_path):
    file = tmp_path / "u0.npy"
    np.save(file, np.sin(np.pi * np.linspace(0, 1, 128)))
    problem = equation(initial={"file": file})
    assert run(problem).values([0.1])[0, 0, 0].item() == pytest.approx(0.3090, abs=1e-4)
    assert "u0.npy, taken as equally spaced, x from 0 to 1" in " ".join(str(problem).split())
    with pytest.warns(ts.SPDEWarning, match="ends: true"):
        equation(boundary="periodic", initial={"file": file})
    np.save(file, [1, 2, 3, 4])
    assert "x from 0 to 0.75" in " ".join(
        str(equation(boundary="periodic", initial={"file": file})).split()
    )
    np.save(file, np.array([{}, {}]))
    with pytest.raises(ts.InputError, match="Python objects"):
        equation(initial={"file": file})


def test_a_csv_has_a_column_for_each_axis_and_field(tmp_path):
    file = tmp_path / "start.csv"
    file.write_text("v,y,x,u\n2,1,0,0\n0,0,0,0\n0,0,1,1\n2,1,1,1\n")
    keys = {"boundary": ["neumann"] * 2, "fields": ["u", "v"], "modes": 4}
    forms = {"u": "x", "v": "2*y"}, {"file": file}, {"u": "x", "v": {"file": file}}
    modes = keys.pop("modes")
    exact, *others = (start(equation(**keys, initial=form), modes=modes) for form in forms)
    torch.testing.assert_close(others, [exact, exact])


@pytest.mark.parametrize(
    "raw",
    [
        b"\xef\xbb\xbfx,u\r\n0,1.5\r\n0.5,-2\r\n",
        "x\tu\n0\t1.5\n0.5\t−2\n".encode("utf-16"),
        b"Run 3;;\n\nX (m);u [\xb0C];\n0;1,5;\n;;\n0,5;-2;\n",
        b'"x","u"\nm,K\n"0","1,5"\n"0,5","-2"\n',
        b"# x u\n0.0e+00  1.5e+00\n5.0e-01 -2.0e+00\n",
        b"x,y\n0,1.5\n# A remark\n0.5,-2\n",
        b",x,height\n0,0,1.5\n1,0.5,-2\n",
    ],
)
def test_a_spreadsheet_reads_like_a_clean_file(raw):
    assert read_columns("f", raw, "x", ["u"]) == [[0, 0.5], [1.5, -2]]


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"words\n", "no line that names its columns"),
        (b"0,\n1,\n", "line 1: column 2 is empty"),
        (b"about 0,1\n1,2\n", "line 1: column 1 is 'about 0'"),
        (b"position\n0\n1\n", "has no column"),
        (b"0,1,2\n1,2,3\n", "it has 3 without names"),
        (b"0,nan\n1,2\n", "line 1: column 2 is 'nan'"),
        (b"0,0\n1,0.5\n0.2,1\n", "not in order"),
        (b"t,u\n0,1\n1,2\n", "no column x"),
        (b"x,a,b\n0,1,2\n", "no column u"),
        (b"x,u\n0,1\n0,5,2\n", "line 3: it has 3 cells"),
        (b"x,u\n0,1\n1,#N/A\n", "line 3: u is '#N/A'"),
        (b"x,u\n#DIV/0!,1\n1,2\n", "line 2: x is '#DIV/0!'"),
        (b"x,u\nnan,nan\n1,2\n", "line 2: x is 'nan'"),
        (b"x,u\n0,\n1,2\n", "line 2: u is empty"),
        (b'x,u\n0,"1,250"\n0.5,2\n', "line 2: '1,250' is ambiguous"),
        (b"x;u\n0;1.250\n1;2\n", "line 2: '1.250' may have"),
        (b"x,u\n0,1\n0,2\n", "line 3: it repeats the point of line 2"),
    ],
)
def test_a_doubtful_file_names_its_line_and_cause(raw, message):
    with pytest.raises(ts.InputError, match=message):
        read_columns("f", raw, "x", ["u"])


def test_a_config_finds_the_file_beside_it_and_its_folder_knows_the_content(tmp_path):
    (tmp_path / "run.yaml").write_text(
        "task: {name: simulate, estimate_errors: false,\n"
        "  functionals: {mass: u, upper: x > 1, spread: (u - integral(u)/2)^2,\n"
        "    square: integral(u)^2}}\n"
        "modes: 16\nsteps: 2\npaths: 1\ncompile: false\n"
        "problem: {boundary: neumann, length: 2, linear: 0, initial: {file: u0.csv}}\n"
    )
    (tmp_path / "u0.csv").write_text("x,u\n0,1\n2,3\n")
    arguments = f"config={tmp_path / 'run.yaml'}", f"output_dir={tmp_path / 'out'}"
    command(*arguments)
    means = {r["functional"]: float(r["mean"]) for r in rows(tmp_path / "out" / "functionals.csv")}
    expected = {"mass": 4, "upper": 1, "spread": 2 / 3, "square": 16}
    assert means == pytest.approx(expected, abs=1e-3)
    (tmp_path / "u0.csv").write_text("x,u\n0,1\n2,4\n")
    with pytest.raises(SystemExit, match="holds a different experiment"):
        command(*arguments)


def test_a_recipe_covers_the_content_of_its_files(tmp_path):
    file, recipes = tmp_path / "r.csv", []
    content = {"parameters": {"r": {"file": str(file)}}}
    for text in ("x,r\n0,1\n1,3\n", "x,r\n0,1\n1,4\n"):
        file.write_text(text)
        note_contents(content)
        recipes.append(recipe(content))
    assert recipes[0] != recipes[1]
