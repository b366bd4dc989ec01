"""What every kind of domain answers alike."""

import numpy as np
import pytest
import torch
from scipy import special
from solving import EULER, solved

import torchspde as ts
from torchspde._bases.box import box_of, domain_of
from torchspde._bases.grids import EXACT


def sphere(degrees=21, **options):
    """The real spherical harmonics on a Gauss grid."""
    z, weights = np.polynomial.legendre.leggauss(degrees)
    angles = np.pi * np.arange(2 * degrees) / degrees
    z, angle = (part.ravel() for part in np.meshgrid(z, angles, indexing="ij"))
    weights = np.repeat(weights, len(angles)) * np.pi / degrees
    pairs = [(n, m) for n in range(degrees) for m in range(-n, n + 1)]
    columns = [
        special.lpmv(abs(m), n, z) * (np.sin if m < 0 else np.cos)(m * angle) for n, m in pairs
    ]
    functions = np.stack(columns, 1)
    radius = np.sqrt(1 - z**2)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], 1)
    normalised = functions / np.sqrt(weights @ functions**2)
    return ts.Eigenbasis(points, weights, normalised, [-n * (n + 1) for n, _ in pairs], **options)


def cloud(points, volume):
    """A basis with the constant mode alone."""
    count = len(points)
    return ts.Eigenbasis(
        points, np.full(count, volume / count), np.full((count, 1), volume**-0.5), [0]
    )


def lattice(*counts):
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(counts))


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], 1)


@pytest.mark.parametrize(
    ("make", "coordinates", "dimension", "volume"),
    [
        (lambda: ts.Box(ts.Periodic(2.0), ts.Segment(left=ts.Robin(1, 1))), 2, 2, 2),
        (lambda: ts.Segment(0, 3, diffusivity=lambda x: 1 + x), 1, 1, 3),
        (lambda: ts.Mesh.l_shape(refine=2), 2, 2, 3),
        (lambda: sphere(9), 3, 2, 4 * np.pi),
    ],
)
def test_a_domain_has_orthonormal_modes_and_its_volume(make, coordinates, dimension, volume):
    domain = domain_of(make())
    assert (domain.coordinates, domain.intrinsic_dimension) == (coordinates, dimension)
    assert domain_of(box_of(domain)) == domain and repr(box_of(domain)) == repr(domain)
    modes = (4,) * domain.mode_axes
    grids = domain.grids(modes, "galerkin")
    assert domain.integrate(1.0, grids, EXACT(0.0)).item() == pytest.approx(volume)
    units = EXACT(np.eye(4**domain.mode_axes))
    values = domain.synthesis(modes, grids, EXACT)(units)
    torch.testing.assert_close(domain.analysis(modes, grids, EXACT)(values), units)
    at_points = domain.evaluate(units.unflatten(1, modes), domain.points_of(grids))
    torch.testing.assert_close(at_points.flatten(1), values)


@pytest.mark.parametrize(
    ("points", "volume", "dimension"),
    [
        (circle(100), 2 * np.pi, 1),
        (lattice(200, 5), 1, 2),
        (lattice(40, 40, 3), 1, 3),
        (np.random.default_rng(0).random((500, 3)), 1, 3),
    ],
)
def test_a_curve_is_told_from_a_grid_that_is_fine_along_one_axis(points, volume, dimension):
    assert domain_of(cloud(points, volume)).intrinsic_dimension == dimension


@pytest.mark.parametrize(("given", "expected"), [(None, 1.007), (3, 0.505)])
def test_noise_on_a_surface_has_the_variance_of_two_dimensions(given, expected):
    # The sum of (2l + 1)·2πL²·exp(−l(l + 1)L²/2)/4π is 1.007. A third dimension adds √(2π)·L.
    noise = {"spectrum": "gaussian", "length_scale": 0.2}
    problem = ts.equation(domain=sphere(dimension=given), linear="0*lap", noise=noise)
    increments = torch.ones(1, 1, 441, dtype=torch.float64)
    y = ts.solve(
        problem, EULER, modes=441, steps=1, increments=increments, compile=False
    ).coefficients
    assert y[0, -1].square().sum().item() / (4 * np.pi) == pytest.approx(expected, abs=1e-3)


def insulated_differences():
    differences = np.diff(np.eye(64), axis=0) * 64
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[0] = 1e-12
    return ts.Eigenbasis((np.arange(64) + 0.5) / 64, np.ones(64) / 64, 8 * vectors, -values)


@pytest.mark.few_steps
@pytest.mark.parametrize("is_robin", [True, False])
def test_a_computed_eigenvalue_of_zero_gets_no_power_law_noise(is_robin):
    a = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    robin = {"parameters": {"a": a}, "boundary": {"robin": ["a", 1, 0]}}
    keys = robin if is_robin else {"domain": insulated_differences()}
    y = solved(
        modes=4, steps=2, noise={"spectrum": "power_law", "exponent": 2}, **keys
    ).coefficients
    assert y[0, -1, 0].abs() < 1e-12 < y[0, -1, 1].abs()


def test_an_eigenvalue_of_zero_keeps_its_gradient():
    # A constant loses its mass through both walls at the rate 2a.
    a = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    keys = {"parameters": {"a": a}, "boundary": {"robin": ["a", 1, 0]}, "initial": 1}
    solved(modes=4, steps=1, t_final=3, **keys).coefficients[0, -1, 0].backward()
    assert a.grad.item() == pytest.approx(-6)
