"""A mesh times an interval, against Bessel functions and against the mesh and the line apart."""

import numpy as np
import pytest
import torch
from scipy.special import j0, j1, jn_zeros
from solving import EULER, last, solved

import torchspde as ts

pytest.importorskip("skfem")
K = jn_zeros(0, 1)[0]
DISC = {"mesh": "disc", "refine": 3}
TUBE = {"domain": [DISC, [1, 3]], "boundary": {"z": "periodic"}}


def test_heat_in_a_can():
    """1 − r² has the share 8/(k³J₁(k)) of J₀(kr), and the other modes have died."""
    can = ts.Box(ts.Mesh.disc(refine=4), ts.Dirichlet(2.0))
    initial = lambda x: (1 - x[0] ** 2 - x[1] ** 2) * torch.sin(np.pi * x[2] / 2)
    problem = ts.SPDE(can, ts.Laplacian(), initial=initial, t_final=0.5)
    values = last(ts.solve(problem, modes=(6, 2), steps=1), [0, 0.3], [0, 0.4], [0.5, 1, 1.5])
    shape = np.outer(j0(K * np.array([0, 0.5])), np.sin(np.pi * np.array([0.25, 0.5, 0.75])))
    exact = 8 / (K**3 * j1(K)) * np.exp(-0.5 * (K**2 + np.pi**2 / 4)) * shape
    np.testing.assert_allclose(values, exact, rtol=0.01)


def rate(modes, **keys):
    """The drift at the start, in coefficients."""
    y = solved(modes=modes, steps=1, linear="0*lap", t_final=1, **keys).coefficients[0]
    return y[1] - y[0]


@pytest.mark.parametrize(
    ("side", "ends"),
    [("dirichlet", "periodic"), ("neumann", {"left": "neumann"}), ({"flux": 0}, {"flux": 0})],
)
def test_derivatives_of_a_product_are_those_of_its_factors(side, ends):
    line = {"domain": [1, 3], "boundary": ends}
    f = "exp(x)*(2 + y)"
    g = "sin(pi*z + 1)" if ends == "periodic" else "exp(z/2)"

    def apart(of_f, of_g):
        across = rate(4, domain=DISC, boundary=side, drift=of_f.format(f))
        return torch.outer(across, rate(5, drift=of_g.format(g.replace("z", "x")), **line))

    exact = apart("lap({})", "{}") + apart("{}", "lap({})")
    exact += 2 * apart("dy({})", "{}") + 3 * apart("{}", "dx({})")
    drift = "lap({0}) + 2*dy({0}) + 3*dz({0})".format(f"{f}*{g}")
    ours = rate((4, 5), domain=[DISC, [1, 3]], boundary=[side, ends], drift=drift)
    torch.testing.assert_close(ours, exact, atol=2e-3 * exact.abs().max(), rtol=0)


def test_advection_along_the_axis_and_a_point_source():
    keys = {"domain": [DISC, [0, 2]], "boundary": ["neumann", "periodic"], "modes": (1, 3)}
    moved = solved(linear="lap(u) - u_z", initial="sin(pi*z)", t_final=0.1, steps=1, **keys)
    assert last(moved, [0], [0], [0.6]) == pytest.approx(np.exp(-0.1 * np.pi**2))
    a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    source = "delta(x - 0.1)*delta(y)*delta(z - a)"
    y = rate(drift=source, parameters={"a": a}, **keys).detach()
    area = ts.Mesh.disc(refine=3).volume
    np.testing.assert_allclose(y[0], np.array([0.5**0.5, 0, 1]) / area**0.5, atol=1e-9)


@pytest.mark.few_steps
def test_a_noisy_run_fuses_and_is_saved_and_continued(tmp_path):
    keys = TUBE | {"drift": "u - u^3 - u*u_z", "noise": {"eigenvalues": "(j1*j2)^-2"}}
    sizes = {"modes": (3, 3), "steps": 4, "paths": 2}
    eager, fused = (solved(compile=each, **sizes, **keys) for each in (False, True))
    assert fused.compiled
    torch.testing.assert_close(fused.coefficients, eager.coefficients)
    eager.save(tmp_path / "tube.npz")
    loaded = ts.load(tmp_path / "tube.npz")
    later = ts.solve(ts.equation(t_final=2, **keys), EULER, start=loaded, compile=False, **sizes)
    torch.testing.assert_close(later.values()[:, 0], eager.values()[:, -1])
    again = solved(initial=ts.GridValues(eager.values()[:, -1]), **sizes, **keys)
    torch.testing.assert_close(again.coefficients[:, 0], eager.coefficients[:, -1])
    pytest.importorskip("xarray")
    assert loaded.to_xarray().dims == ("path", "t", "point", "z")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.equation(**TUBE | {"boundary": {"side": {"value": 1}}}), "data must be 0"),
        (lambda: ts.equation(**TUBE | {"boundary": "periodic"}), "side is one wall"),
        (lambda: ts.Box(ts.Periodic(), ts.Mesh.disc(refine=1)), r"Box\(mesh, interval\)"),
    ],
)
def test_what_a_cylinder_refuses(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()
