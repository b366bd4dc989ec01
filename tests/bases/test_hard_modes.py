"""Computed modes that are close, bound in a deep well, or kinked."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from solving import last, solved

import torchspde as ts
from torchspde._bases import eigenvectors, elements


@pytest.mark.parametrize("D", [1e-8, torch.tensor([[1e-8], [1e-5]], dtype=torch.float64)])
def test_mass_seeps_through_a_membrane(D):
    """The halves' difference decays at the rate 2D/(thickness·half)."""
    keys = {"parameters": {"D": D}, "linear": "dx(where(abs(x - 0.5) < 0.01, D, 1)*dx(u))"}
    keys |= {"boundary": "neumann", "initial": "x < 0.5", "t_final": 0.02 * 0.49 / 2e-8}
    with pytest.warns(ts.SPDEWarning, match="gather"):
        rod = solved(modes=8, steps=2, paths=2, **keys)
    assert last(rod, [0.25, 0.75]) == pytest.approx(0.5 + np.array([0.5, -0.5]) / np.e, abs=0.01)


def test_a_particle_tunnels_between_two_wells():
    j = np.arange(1, 201)
    x = -3 + 6 * j / 201
    sines = np.sqrt(2 / 201) * np.sin(np.pi * np.outer(j, j) / 201)
    hamiltonian = sines @ np.diag((np.pi * j / 6) ** 2) @ sines + np.diag(200 * (x**2 - 1) ** 2)
    energies, states = np.linalg.eigh(hamiltonian)
    time = np.pi / (energies[1] - energies[0])
    right = np.abs(states @ (np.exp(-1j * energies * time) * (np.exp(-14 * (x + 1) ** 2) @ states)))
    keys = {"linear": "i*(lap(u) - 200*(x^2 - 1)^2*u)", "initial": "exp(-14*(x + 1)^2)"}
    found = solved(modes=24, steps=1, complex=True, domain=[-3, 3], t_final=time, **keys)
    share = (np.abs(last(found, x)) ** 2)[x > 0].sum() / (right**2).sum()
    assert share == pytest.approx((right**2)[x > 0].sum() / (right**2).sum(), abs=1e-3)


def test_a_packet_passes_a_deep_well_by(monkeypatch):
    monkeypatch.setattr(elements, "_SLOW_UNKNOWNS", 2000)
    keys = {"linear": "i*(lap(u) + (abs(x - 90) < 0.05)*1e5*u)", "initial": "exp(-(x/15)^2)"}
    packet = solved(modes=56, steps=1, complex=True, domain=[-100, 100], t_final=50, **keys)
    x = np.linspace(-60, 60, 13)
    free = np.exp(-(x**2) / (225 + 200j)) / np.sqrt(1 + 200j / 225)
    assert last(packet, x) == pytest.approx(free, abs=1e-5)


def test_the_ground_state_of_a_deep_well():
    """Its wavenumber inside solves k·tan(ka) = √(depth − k²)."""
    half_width = 0.05
    k = brentq(lambda k: k * np.tan(k * half_width) - (1e5 - k**2) ** 0.5, 0, 1.57 / half_width)
    well = ts.equation(domain=[-100, 100], linear=f"lap(u) + (abs(x - 9) < {half_width})*1e5*u")
    assert 1e5 - well.domain.bases[0].rates(20)[0].item() == pytest.approx(k**2, rel=1e-7)


def test_a_second_derivative_across_a_jump_is_refused():
    keys = {"modes": 6, "steps": 1, "drift": "u*u_xx"}
    with pytest.raises(ts.InputError, match="has a delta"):
        solved(linear="dx(where(x < 0.4, 1, 0.5)*dx(u))", **keys)
    solved(linear="dx((1 + abs(x - 0.4))*dx(u))", **keys)


def test_coupled_fields_with_multiples_of_one_operator():
    """The ground state decays at the rate 1 in u and 2 in v, which feeds u."""
    linear = {"u": "lap(u) - x^2*u + v", "v": "2*(lap(v) - x^2*v)"}
    keys = {"fields": ["u", "v"], "domain": [-8, 8], "initial": {"v": "exp(-x^2/2)"}}
    both = last(solved(modes=2, steps=1, linear=linear, **keys), [0.0]).ravel()
    assert both == pytest.approx([np.exp(-1) - np.exp(-2), np.exp(-2)])
    # With another operator, v has the ground state exp(−x²/√8), which decays at the rate √2.
    keys["initial"] = {"v": "exp(-x^2/sqrt(8))"}
    other = solved(modes=32, steps=1, linear=linear | {"v": "2*lap(v) - x^2*v"}, **keys)
    assert last(other, [0.0]).ravel()[1] == pytest.approx(np.exp(-np.sqrt(2)))


def test_many_equal_wells_are_one_group_and_the_start_of_a_long_sequence_is_none():
    n = np.arange(1.0, 21)
    wells = np.r_[1 + 1e-8 * n[:12], 2 + n]
    assert [list(group) for group in eigenvectors.equal_groups(wells)] == [list(range(12))]
    assert eigenvectors.equal_groups(1 + 4e-8 * n**2) == []
