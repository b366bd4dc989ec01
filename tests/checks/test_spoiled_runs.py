"""The paper's schemes warn where they lose a source or a variance, or where units spoil them."""

import math
import warnings

import pytest
import torch

import torchspde as ts

pytestmark = pytest.mark.filterwarnings("error::torchspde.SPDEWarning")

SOURCE = "source or a steady state.*leave the scheme out"
VARIANCE = "of the variance.*leave the scheme out"
UNITS = "in these units.*leave the scheme out"


class Splitting(ts.Stepper):
    def step(self, state, dW):
        return self.propagate(state.y + self.h * self.F(state) + self.B.kick(state, dW))


class CrankNicolson(ts.Stepper):
    """It keeps steady states and stationary variances, and never calls `propagate`."""

    def prepare(self, eigenvalues, h):
        self.decay = self.multiplier((2 + h * eigenvalues) / (2 - h * eigenvalues))
        self.gain = self.multiplier(2 / (2 - h * eigenvalues))

    def step(self, state, dW):
        return self.decay(state.y) + self.gain(self.h * self.F(state) + self.B.kick(state, dW))


def solve(problem, scheme, modes=8, steps=100, **options):
    return ts.solve(problem, scheme, modes=modes, steps=steps, seed=0, compile=False, **options)


def heated(unit=1.0, t_final=100):
    """It settles at 4x(1 − x) units, which is 1 in the middle."""
    return ts.equation(drift=8 * unit, diffusion="0.01*u", noise="scalar", t_final=t_final)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "scheme", [ts.DFMM(), ts.CDFM(), ts.RKS(), ts.Milstein(), ts.DFM(), ts.Strang(), Splitting()]
)
def test_a_lost_source_is_warned_of(scheme, unit):
    with pytest.warns(ts.SPDEWarning, match=SOURCE):
        solution = solve(heated(unit), scheme)
    assert solution.values([0.5])[0, -1].item() < 0.5 * unit


@pytest.mark.parametrize(
    "scheme",
    [None, ts.ExponentialEuler(), ts.LinearImplicitEuler(), ts.DFMM("implicit"), CrankNicolson()],
)
def test_a_scheme_that_keeps_the_source_is_not(scheme):
    solution = solve(ts.equation(drift=8, t_final=100), scheme)
    assert solution.values([0.5])[0, -1].item() == pytest.approx(1, abs=0.01)


def test_the_share_that_is_lost_is_told():
    z = 1.0
    lost = 1 - z / math.expm1(z)
    with pytest.warns(ts.SPDEWarning, match=f"about {lost:.0%}"):
        solve(heated(t_final=100 * z / math.pi**2), ts.DFMM(), modes=1)


@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        ({"boundary": "neumann", "drift": 1e4}, ts.ExponentialEuler(tamed=True)),
        ({"drift": "20*u - u^3", "initial": "3*sin(pi*x)", "t_final": 30}, ts.DFMM()),
        ({"boundary": ["dirichlet"] * 2, "drift": "8*t", "t_final": 10}, ts.DFMM()),
        (
            {
                "fields": ["u", "v"],
                "boundary": "neumann",
                "linear": {"u": "0.01*lap(u)", "v": "1e3*(u - v)"},
                "drift": {"v": 1e4},
                "initial": {"u": "sin(pi*x)"},
            },
            ts.DFMM(),
        ),
    ],
)
def test_other_lost_steady_states(keys, scheme):
    with pytest.warns(ts.SPDEWarning, match=SOURCE):
        solve(ts.equation(**keys), scheme)


def test_one_stiff_path_is_enough():
    nu = torch.tensor([[1e-3], [1e3]])
    problem = ts.equation(linear="nu*lap(u)", drift=8, parameters={"nu": nu})
    with pytest.warns(ts.SPDEWarning, match=SOURCE):
        solve(problem, ts.DFMM(), paths=2)


def test_a_solution_that_only_decays_loses_nothing():
    keys = {"drift": "-u", "diffusion": "0.3*u", "noise": "scalar", "initial": "sin(pi*x)"}
    solve(ts.equation(**keys), ts.DFMM(), steps=8)


def test_wall_data_are_no_source_to_lose():
    fin = ts.equation(linear="lap(u) - 400*u", boundary={"value": 1}, t_final=25)
    assert solve(fin, ts.DFMM(), modes=32).values([0.5])[0, -1].abs() < 0.01


def test_lost_variance_of_conserved_noise():
    """Each of the 32 modes should settle at the variance 1e-4."""
    problem = ts.equation(
        boundary="periodic",
        diffusion="sqrt(2e-4)*dx(sqrt(u)*dW)",
        noise="white",
        initial=1,
        t_final=0.05,
    )
    with pytest.warns(ts.SPDEWarning, match=VARIANCE):
        solution = solve(problem, ts.ExponentialEuler(), modes=33, steps=50, paths=20)
    assert solution.coefficients[:, -1, 1:].square().mean() < 0.3e-4


def martingale(t_final, length=1.0):
    diffusion = f"cos(u)*sqrt({length}/{t_final})"
    keys = {"boundary": "neumann", "linear": 0, "noise": "white", "initial": 0.5}
    return ts.equation(diffusion=diffusion, t_final=t_final, length=length, **keys)


@pytest.mark.parametrize(
    ("scheme", "t_final", "length"),
    [(ts.DFMM(), 86400, 1), (ts.CDFM(), 86400, 1), (ts.DFMM(), 1, 1e5)],
)
def test_units_that_spoil_the_differences(scheme, t_final, length):
    solve(martingale(1), scheme, modes=1)
    solve(martingale(100), scheme, modes=1)
    with pytest.warns(ts.SPDEWarning, match=UNITS):
        solve(martingale(t_final, length), scheme, modes=1)


def test_a_root_is_blamed_and_not_the_steps():
    problem = ts.equation(boundary="neumann", diffusion="3*sqrt(u)", noise="scalar", initial=0.1)
    with pytest.raises(ts.NonFiniteError, match=r"diffusion is not defined.*bounds="):
        solve(problem, ts.ExponentialEuler(), paths=16)
    with pytest.raises(ts.NonFiniteError, match="Use more steps, or tamed"):
        solve(ts.equation(boundary="neumann", drift="u^3", initial=9), ts.ExponentialEuler())


def test_strang_is_not_sent_to_a_scheme_that_loses_its_invariant():
    problem = ts.equation(
        fields=["a", "b", "c"],
        boundary="neumann",
        linear=0,
        calculus="stratonovich",
        noise="scalar",
        initial={"a": 1},
        diffusion={"a": "c*dW_b - b*dW_c", "b": "a*dW_c - c*dW_a", "c": "b*dW_a - a*dW_b"},
    )
    with pytest.warns(ts.SPDEWarning, match="does not commute") as caught:
        solve(problem, ts.Strang(), modes=1, steps=4)
    assert "DFM" not in str(caught[0].message)
    solve(problem, None, modes=1, steps=4)


@pytest.mark.parametrize(("u_unit", "v_unit"), [(1, 1), (1e9, 1), (1, 1e-9)])
def test_a_field_that_only_another_drives_has_its_own_unit(u_unit, v_unit):
    diffusion = {"u": u_unit, "v": f"{v_unit / u_unit}*u"}
    problem = ts.equation(
        fields=["u", "v"], boundary="neumann", noise="scalar", diffusion=diffusion
    )
    with pytest.warns(ts.SPDEWarning, match="does not commute"):
        solve(problem, ts.DFMM(), modes=1)


def test_a_parameter_that_changes_in_place_is_tried_again():
    c = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    problem = ts.equation(
        fields=["u", "v"],
        boundary="neumann",
        diffusion={"u": "u + c*v", "v": "v"},
        noise="scalar",
        initial={"u": 1, "v": 1},
        parameters={"c": c},
    )
    solve(problem, ts.DFMM(), modes=2)
    c.data.fill_(1.0)
    with pytest.warns(ts.SPDEWarning, match="does not commute"):
        solve(problem, ts.DFMM(), modes=2)


@pytest.mark.parametrize(("noise", "explodes"), [("0.5*u_x*dW", False), ("0.5*v_x*dW", True)])
def test_waves_with_transport_noise(noise, explodes):
    """The mean energy of a mode k grows at the rate 1/8 under the first, and k²/8 otherwise."""
    problem = ts.equation(
        fields=["u", "v"],
        boundary="periodic",
        linear={"u": "v", "v": "lap(u)"},
        diffusion={"v": noise},
        noise="scalar",
        initial={"u": "sin(2*pi*x)"},
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(problem, ts.ExponentialEuler(), modes=17, steps=200)
    assert any("fastest modes grow" in str(each.message) for each in caught) == explodes


def test_noise_that_vanishes_on_the_solution_has_no_variance_to_lose():
    """The solution is 1 + t, whatever the noise does."""
    keys = {"linear": "100*lap", "boundary": "neumann", "drift": 1, "initial": 1}
    keys["noise"] = {"eigenvalues": [0, 1]}
    problem = ts.equation(diffusion="u - 1 - t", **keys)
    values = solve(problem, ts.ExponentialEuler(), steps=8).values([0.3])
    assert values[0, -1].item() == pytest.approx(2)
    with pytest.warns(ts.SPDEWarning, match=VARIANCE) as caught:
        solve(ts.equation(diffusion="u - 1", **keys), ts.ExponentialEuler(), steps=8)
    assert len(caught) == 1


def test_an_implicit_step_loses_the_variance_of_modes_that_only_turn():
    """For du = 1000i·u dt + dβ, E|u|² is t."""
    keys = {"complex": True, "boundary": "neumann", "noise": "scalar", "diffusion": 1}
    problem = ts.equation(linear="1000*i*u", **keys)
    with pytest.warns(ts.SPDEWarning, match=VARIANCE):
        solution = solve(problem, ts.LinearImplicitEuler(), modes=1, paths=20)
    assert solution.coefficients[:, -1].abs().square().mean() < 0.01
