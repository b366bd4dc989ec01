"""Structure factors and correlations, against the Ornstein–Uhlenbeck modes of the heat equation."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command

import torchspde as ts
from torchspde._app.tasks import simulate as task
from torchspde._ensembles import streaming

PI = math.pi
KINDS = ("spectrum", "structure_factor", "spatial_correlation", "time_correlation")
SIZES = {"modes": 5, "steps": 3, "save_every": 1, "compile": False}


def still(initial, modes=8, paths=1, **keys):
    problem = ts.equation(linear=0, initial=initial, **keys)
    return ts.solve(problem, modes=modes, steps=1, paths=paths, compile=False)


def heat(**keys):
    return ts.equation(linear="0.02*lap - 1", diffusion=1, noise="white", t_final=1.5, **keys)


def variances(k, t):
    rates = 0.02 * k**2 + 1
    return -np.expm1(-2 * rates * t) / (2 * rates)


def test_the_heat_equation_on_a_circle_is_within_its_intervals():
    problem = heat(boundary="periodic", domain=[0, 2], initial="3 + sin(pi*x)")
    result = ts.simulate(problem, paths=4000, **SIZES, **dict.fromkeys(KINDS, True))
    k = PI * np.array([0, 1, 1, 2, 2])
    r, spatial = result.spatial_correlation()
    s = result.times[:, None]
    exact = {
        "spatial_correlation": np.cos(np.outer(r, k)) @ variances(k, 1.5) / 2,
        "time_correlation": (variances(k, s) * np.exp((0.02 * k**2 + 1) * (s - 1.5))).sum(1) / 2,
    }
    for kind, values in exact.items():
        curve = getattr(result, kind)()
        assert (abs(curve.mean - values) <= 1.6 * curve.margin + 1e-12).all()
        assert curve.margin.max() < 0.03
    assert r[-1] == 1 and spatial.shape == r.shape
    wavenumbers, factor = result.structure_factor()
    assert wavenumbers == pytest.approx([0, PI, 2 * PI])
    assert factor[2] == pytest.approx(variances(2 * PI, 1.5), rel=0.04)


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": {"value": "1 + t"}, "initial": 1},
        {"boundary": ["periodic", "neumann"], "complex": True, "drift": "i*u"},
        {"fields": ["u", "v"], "boundary": {"u": "dirichlet", "v": "neumann"}},
        {"domain": {"sphere": 1}},
    ],
)
@pytest.mark.few_steps
def test_streamed_groups_give_what_a_solution_gives(keys, monkeypatch):
    monkeypatch.setattr(streaming, "_GROUP_BYTES", 1000)
    problem = heat(**keys)
    asked = {kind: {"field": ["u", "abs(u)^2"]} for kind in KINDS} | {"structure_factor": {}}
    result = ts.simulate(problem, paths=9, keep_paths=1, **SIZES, **asked)
    solution = ts.solve(problem, paths=9, seed=0, **SIZES)
    for kind, options in asked.items():
        pairs = zip(getattr(result, kind)("all"), getattr(solution, kind)("all", **options))  # noqa: B905
        for streamed, whole in pairs:
            np.testing.assert_allclose(streamed, whole, atol=1e-11)


def test_a_structure_factor_is_flat_where_all_modes_are_alike():
    y = torch.full((1, 1, 7, 4, 3), 2.0, dtype=torch.float64)
    box = ts.Box(ts.Periodic(2.0), ts.Neumann(), ts.Dirichlet())
    solution = ts.Solution(y.new_ones(1), y, ts.Evaluations(), 0.0, False, box)
    assert solution.structure_factor().values.tolist() == [4] * len(solution.spectrum().power)


def test_a_weight_gives_the_energy_from_the_vorticity():
    solution = still(
        "1 + sin(x + y)", fields="w", domain=[[0, 2 * PI]] * 2, boundary=["periodic"] * 2
    )
    velocities = ["dx(invlap(w))", "dy(invlap(w))"]
    direct = solution.spectrum(field=velocities).power.sum(0) / 2
    assert direct[:3].tolist() == pytest.approx([0, PI**2 / 2, 0])
    for weight in ("1/(2*k^2)", lambda k: 0.5 / k**2):
        torch.testing.assert_close(solution.spectrum(weight=weight).power, direct)
    with pytest.raises(ts.InputError, match="not finite at k=1"):
        solution.spectrum(weight="1/(k - 1)")


def test_between_walls_only_pairs_inside_count():
    solution = still("x", boundary={"value": "x"}, domain=[0, 2])
    r, raw = solution.spatial_correlation(subtract_mean=False)
    assert raw.tolist() == pytest.approx(((2 - r) ** 2 / 3 + r * (2 - r) / 2).tolist(), abs=1e-4)
    # One path loses its mean over the domain.
    centred = solution.spatial_correlation().values
    assert centred.tolist() == pytest.approx(((2 - r) ** 2 / 12 - r**2 / 4).tolist(), abs=1e-4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_plane_wave_is_averaged_over_directions(dimensions):
    from scipy.special import j0

    wave = still("exp(2*pi*i*x)", 4, boundary=["periodic"] * dimensions, complex=True)
    r, values = (part.numpy() for part in wave.spatial_correlation())
    exact = j0(2 * PI * r) if dimensions == 2 else np.sinc(2 * r)
    assert values[r < 0.45] == pytest.approx(exact[r < 0.45], abs=0.01)


def test_a_sphere_has_distances_along_it_and_a_mesh_has_none():
    r, values = still("5 + z", domain={"sphere": 2}).spatial_correlation()
    torch.testing.assert_close(values, 4 / 3 * torch.cos(r / 2))
    pytest.importorskip("skfem")
    disc = still("x", 1, domain={"mesh": "disc", "refine": 2}, boundary={"value": "x"})
    with pytest.raises(ts.InputError, match="needs an interval, a box or a sphere"):
        disc.spatial_correlation()


def test_a_rotating_field_has_a_complex_correlation_with_a_gradient():
    a = torch.nn.Parameter(torch.tensor(3.0, dtype=torch.float64))
    keys = {"boundary": "periodic", "complex": True, "parameters": {"a": a}}
    solution = ts.solve(ts.equation(linear="lap + 2*i", initial="a", **keys), **SIZES)
    s, values = solution.time_correlation(0, subtract_mean=False)
    torch.testing.assert_close(values, 9 * torch.exp(2j * s))
    values[0].real.backward()
    assert a.grad.item() == pytest.approx(6)


@pytest.mark.parametrize("boundary", ["periodic", {"u": "dirichlet", "v": "neumann"}])
def test_a_field_with_bounds_is_read_on_its_lattice(boundary):
    problem = heat(fields=["u", "v"], boundary=boundary, initial="4*x*(1 - x)", bounds=[0, None])
    options = {"modes": 6, "steps": 30, "paths": 4, "seed": 0, "compile": False}
    result = ts.simulate(problem, **options, spatial_correlation=True, time_correlation=True)
    solution = result.solution
    variances = solution.values()[:, -1].var(0).mean(-1).numpy()
    assert result.spatial_correlation().mean[:, 0] == pytest.approx(variances)
    assert result.time_correlation().mean[:, -1] == pytest.approx(variances)
    for name in "uv":
        direct, by_formula = solution.spectrum(field=[name, f"1*{name}"]).power
        torch.testing.assert_close(by_formula, direct)
    assert solution.evaluate("sqrt(u*v)", np.linspace(0, 1, 50)).isfinite().all()


def test_a_folder_grows_and_keeps_what_it_was_asked_for(tmp_path):
    def run(paths, weight="k", **more):
        asked = {"spectrum": {"weight": weight}, "spatial_correlation": "u^2"} | more
        return ts.simulate(heat(), paths=paths, **SIZES, **asked, output_dir=tmp_path)

    run(5)
    run(12)
    loaded = ts.load(tmp_path)
    whole = ts.solve(heat(), paths=12, seed=0, **SIZES)
    assert np.allclose(loaded.spectrum().mean, whole.spectrum(weight="k").power)
    assert np.allclose(loaded.spatial_correlation().mean, whole.spatial_correlation(field="u^2")[1])
    with pytest.raises(ts.InputError, match="time_correlation=True"):
        loaded.time_correlation()
    for change in ({"weight": "k^2"}, {"time_correlation": True}):
        with pytest.raises(ts.SPDEError, match="correlations"):
            run(12, **change)


def test_the_command_takes_them_to_a_later_end(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_draw", lambda *arguments: None)
    config = tmp_path / "heat.yaml"
    config.write_text(
        "task: {name: simulate, saves: 2, estimate_errors: false, time_correlation: true}\n"
        f"modes: 3\ndt: 0.5\ncompile: false\noutput_dir: {tmp_path / 'out'}\n"
        "problem: {boundary: periodic, diffusion: 1, noise: white}\n"
    )
    for end in (1, 2):
        command(f"config={config}", "task.structure_factor=u", f"problem.t_final={end}")
    result = ts.load(tmp_path / "out")
    matrix = result.time_correlation("all").mean
    assert np.diag(matrix) == pytest.approx(result.variance.mean(1))
    assert np.isnan(matrix[1, 3]) and np.isfinite(matrix[2]).all()
    assert result.structure_factor("all").mean.shape == (5, 2)


def test_the_stored_sample_opens():
    result = ts.load(Path(__file__).parents[1] / "stored" / "correlations-1")
    assert result.structure_factor().mean == pytest.approx([4, 0.25])
    assert result.solution.evaluate("b", [0.25])[0, -1].item() == pytest.approx(9)
