"""Datasets of equations with any walls, bases, fields and noises, in memory and on disk."""

import math

import numpy as np
import pytest
import scipy.io
import torch
from helpers import command, refusal
from test_export import arguments, close, export, loader

import torchspde as ts

EULER = ts.ExponentialEuler()
BOTH = {"formats": ["well", "mat"]}
PAIR = {"fields": ["u", "v"], "boundary": "periodic"}
DISC = {"domain": {"mesh": "disc", "refine": 3}, "boundary": {"value": "x*t"}}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dataset(keys, vary=None, **options):
    def make(**varied):
        return ts.equation(**{"noise": "white"} | keys, parameters=varied)

    sizes = {"samples": 4, "modes": 5, "steps": 4, "saves": 2, "precision": "float64"}
    return ts.ml.SPDEDataset(make if vary else make(), EULER, vary=vary, **sizes | options)


@pytest.mark.few_steps
@pytest.mark.parametrize(
    ("keys", "together"),
    [
        (
            {"domain": [-1, 2], "boundary": {"left": {"value": "a*t"}, "right": {"slope": "a"}}},
            True,
        ),
        ({"boundary": {"x": {"value": "a*y + t"}, "y": "neumann"}}, False),
        ({"boundary": {"robin": ["a", 1, "t"]}}, False),
        ({"linear": "dx((1 + a*(x > 0.3))*dx(u))", "boundary": {"value": "x"}}, False),
        (PAIR | {"linear": {"u": "v", "v": "a*lap(u) - u_x"}}, True),
        (PAIR | {"boundary": {"u": {"value": "a"}, "v": "neumann"}, "drift": {"v": "u"}}, True),
        ({"boundary": "periodic", "complex": True, "linear": "a*i*lap", "initial": "i*x"}, True),
        (DISC | {"boundary": {"value": "a*x*t"}}, True),
    ],
)
def test_each_varied_sample_is_its_own_solve(keys, together):
    samples = dataset(keys, {"a": (1, 2)})
    batch = samples.batch([3, 0, 1])
    assert samples.together > 1 or not together
    problem = ts.equation(noise="white", parameters={"a": batch["parameters"][2].item()}, **keys)
    own = ts.solve(problem, EULER, modes=5, steps=4, save_every=2, paths=range(1, 2))
    values = own.values()[0]
    values = torch.stack([values.real, values.imag], 1) if values.is_complex() else values
    torch.testing.assert_close((batch["solution"][2], samples.grid), (values, own.grid))


@pytest.mark.parametrize(
    "keys",
    [
        PAIR | {"correlation": [[1, 0.6], [0.6, 1]], "domain": [1, 3]},
        PAIR | {"boundary": {"u": {"left": "neumann"}, "v": "neumann"}},
        PAIR | {"noise": {"v": "scalar"}},
        {"complex": True},
        {"complex": True, "noise": {"spectrum": "white", "complex": True}},
        {"domain": DISC["domain"]},
    ],
)
def test_the_stored_noise_is_what_drives_the_solution(keys):
    """du = dW."""
    batch = dataset(keys | {"linear": 0}).batch(range(4))
    assert batch["noise"].std() > 0.3
    torch.testing.assert_close(batch["noise"], batch["solution"])


def test_vector_noise_is_a_vector_field():
    keys = {"fields": ["u", "v"], "boundary": ["periodic"] * 2, "linear": 0}
    keys["diffusion"] = {"u": "div(dW)", "v": "2*div(dW)"}
    assert "+task.mat.noise=u_x" in refusal(*arguments(keys, BOTH | {"mat": {"field": "u"}}))
    assert "vector noise" in refusal(*arguments(keys, {"name": "train"})[:-2])
    task = BOTH | {"mat": {"field": "v", "noise": "v_y", "time_first": True}}
    for paths in (2, 3):
        with export(keys, task, paths=paths, scheme="exponential_euler") as file:
            v, noise = file["t0_fields/v"][:], file["t1_fields/W_v"][:]
    k = 2j * np.pi * np.fft.fftfreq(5, 1 / 5)
    x, y = np.fft.fft2(np.moveaxis(noise, -1, 0).astype(float))
    close(v, 2 * np.fft.ifft2(k[:, None] * x + k * y).real, 1e-3)
    close(scipy.io.loadmat("out/data/train/spde.mat")["W"], noise[..., 1])
    scaled = (noise - noise.mean((0, 1, 2, 3))) / noise.std((0, 1, 2, 3))
    close(loader()[3]["input_fields"][0, ..., 4:], scaled[0, 3])


def test_each_field_and_side_has_its_boundary_data():
    walls = {"u": {"left": {"value": "a*t"}, "right": {"robin": ["a", 2, 3]}}}
    walls["v"] = {"left": {"slope": -1}, "right": {"flux": "t^2"}}
    file = export(
        {"fields": ["u", "v"], "domain": [-1, 1], "boundary": walls}, {"vary": {"a": [1, 2]}}
    )
    groups, a, t = file["boundary_conditions"], file["scalars/a"][:], file["dimensions/time"][:]
    for name, side, values in [
        ("dirichlet_u", 0, np.outer(a, t)[..., None]),
        ("robin_u", 1, [3]),
        ("neumann_v", 0, [-1]),
        ("flux_v", 1, t[:, None] ** 2),
    ]:
        group = groups[f"x_wall_{name}"]
        assert list(np.flatnonzero(group["mask"])) == [4 * side]
        assert [*group.attrs["associated_fields"], *group.attrs["positions"]] == [
            name[-1],
            2 * side - 1,
        ]
        assert group["values"][:] == pytest.approx(np.float32(values), rel=1e-6)
    close(groups["x_wall_robin_u/a"], a[:, None])
    assert len(groups) == 4 and list(groups["x_wall_robin_u/b"]) == [2]
    close(file["dimensions/x"], [-0.8, -0.4, 0, 0.4, 0.8])
    assert loader()[0]["boundary_conditions"].tolist() == [[0, 0]]


def test_wall_values_vary_along_the_wall_and_match_the_field():
    walls = {"x": "periodic", "y": {"value": "a*t*y*cos(pi*x)"}}
    file = export({"domain": [[-1, 1], [2, 3]], "boundary": walls}, {"vary": {"a": [1, 2]}})
    a, t, x = (file[name][:] for name in ("scalars/a", "dimensions/time", "dimensions/x"))
    expected = np.einsum("s,t,x,y->stxy", a, t, np.cos(np.pi * x), [2, 3])
    close(file["boundary_conditions/y_wall_dirichlet/values"], expected)
    close(file["t0_fields/u"][..., [0, -1]], expected)
    assert loader()[0]["boundary_conditions"].tolist() == [[2, 2], [0, 0]]


def test_a_complex_field_is_its_two_parts():
    keys = {"boundary": "periodic", "domain": [-1, 1], "complex": True, "initial": "exp(i*pi*x)"}
    assert "one field of u_re, u_im" in refusal(*arguments(keys, BOTH))
    file = export(keys, BOTH | {"mat": {"field": "u_im"}})
    assert list(file["t0_fields"].attrs["field_names"]) == ["u_re", "u_im", "W_u_re", "W_u_im"]
    mat = scipy.io.loadmat("out/data/train/spde.mat")
    close(mat["X"], [np.linspace(-1, 1, 6)])
    close(mat["sol"][:1, :, 0], np.sin(np.pi * mat["X"]))


def test_a_mesh_goes_into_a_mat_file_with_its_cells():
    assert "task.formats=[mat]" in refusal(*arguments(DISC))
    assert "Leave points out" in refusal(*arguments(DISC, {"formats": ["mat"], "points": 9}))
    assert "neither a mesh" in refusal(*arguments(DISC, {"name": "train"})[:-2])
    command(*arguments(DISC, {"formats": ["mat"]}))
    mat = scipy.io.loadmat("out/data/train/spde.mat")
    x, y = mat["X"][0], mat["Y"][0]
    wall = np.hypot(x, y) > 0.999
    assert mat["sol"].shape == mat["W"].shape == (3, len(x), 5) and wall.sum() == 32
    close(mat["sol"][1, wall], np.outer(x[wall], mat["T"]))
    sides = np.diff(np.stack([x, y], 1)[mat["cells"]], axis=1)
    areas = [np.abs(np.linalg.det(sides)).sum() / 2, mat["weights"].sum()]
    assert areas == pytest.approx([16 * math.sin(math.pi / 16)] * 2)


@pytest.mark.few_steps
@pytest.mark.parametrize(
    "keys", [DISC, PAIR | {"boundary": {"u": {"left": "neumann"}, "v": "neumann"}}]
)
def test_compare_takes_any_basis(keys):
    samples = dataset(keys)
    truth = samples.batch(range(4))["solution"]
    model, same = ts.ml.compare({"scaled": lambda batch: 1.1 * truth}, samples, [(EULER, 5, 4)])
    assert (model.error, model.spectrum_error, same.error) == pytest.approx((0.1, 0.1, 0))
