"""The integrals of the noise that a scheme may ask for, against their laws."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import equation
from scipy.special import polygamma

import torchspde as ts
from torchspde._noise.address import Address
from torchspde._noise.integrals import INTEGRALS_FORMAT, StepIntegrals, series_terms
from torchspde._noise.stream import Stream

PINNED = Path(__file__).parents[1] / "stored" / "integrals-1.json"
BOTH = ("time_integrals", "iterated_integrals")


def seen(needs, *, modes=3, steps=1, t_final=1.0, diffusivity=0.3, **options):
    """What a user's stepper is given in its last step. With B = Q = 1, that is per mode."""
    calls = []

    class Asking(ts.Stepper):
        needs_integrals = needs

        def step(self, state, dW, *integrals):
            if state.t + 1.5 * self.h > t_final:
                calls.append((dW, *integrals))
            return state.y + dW

    problem = equation(
        linear=ts.Laplacian(diffusivity),
        diffusion=ts.AdditiveDiffusion(),
        noise=ts.QWiener(lambda j: 1 + 0 * j),
        t_final=t_final,
    )
    options = {"modes": modes, "steps": steps, "paths": 5, "compile": False} | options
    paths = len(ts.solve(problem, Asking(), **options).coefficients)
    # Trial steps come first, and then the paths in batches.
    return tuple(torch.cat(batches)[-paths:] for batches in zip(*calls, strict=True))


def drawn(needs, h, size, steps):
    integrals = StepIntegrals(needs, size, h)
    address = integrals.address(Address(0, 1, (size,), steps, h * steps))
    normals = Stream(address, np.arange(1), torch.device("cpu"), True).take(0, steps)[:, 0]
    return integrals.unpacked(integrals.of(normals))


def assert_mean(samples, expected):
    """Within four standard errors, which must be few enough to tell."""
    margin = 4 * samples.std().item() / len(samples) ** 0.5
    assert abs(samples.mean().item() - expected) < margin < 0.08 * max(abs(expected), 0.3)


def test_areas_have_levys_moments_given_the_increments_too():
    h = 1 / 64
    dW, Z, iterated = drawn(BOTH, h, 3, 450_000)
    xi, area = dW / h**0.5, (iterated - iterated.mT) / (2 * h)
    symmetric = dW[:, :, None] * dW[:, None] - h * torch.eye(3)
    torch.testing.assert_close(iterated + iterated.mT, symmetric)
    for i, j in (0, 1), (2, 0):
        a, r2 = area[:, i, j], xi[:, i] ** 2 + xi[:, j] ** 2
        assert_mean(a**2, 1 / 4)
        assert_mean(a**4, 5 / 16)
        # Lévy's characteristic function gives the cumulants (1 + r²)/12 and (1 + 2r²)/120.
        second = (1 + r2) / 12
        fourth = 3 * second**2 + (1 + 2 * r2) / 120
        for part in r2 < 0.6, (r2 >= 0.6) & (r2 < 2.5), r2 >= 2.5:
            assert_mean((a**2 / second)[part], 1)
            assert_mean((a**4 / fourth)[part], 1)
    # Areas that share a motion are uncorrelated, but not given the increments or Z.
    assert_mean(12 * area[:, 0, 1] * area[:, 0, 2] * xi[:, 1] * xi[:, 2], 1)
    assert_mean(12 * area[:, 0, 1] * (Z[:, 0] / h**1.5 - xi[:, 0] / 2) * xi[:, 1], 1)


def test_the_number_of_terms_gives_areas_an_error_of_order_three_halves():
    """A long series is the truth, and its tail is turned into the normals that stand for it."""
    k, paths, long, errors = 3, 300, 1500, []
    generator = torch.Generator().manual_seed(0)
    alpha, beta = torch.randn(2, paths, long, k, generator=generator, dtype=torch.float64)
    xi = torch.randn(paths, k, generator=generator, dtype=torch.float64)
    weighted = alpha / torch.arange(1, long + 1)[:, None]
    zeta = weighted.sum(1) / (math.pi**2 / 6) ** 0.5
    half = weighted.mT @ beta / (2 * math.pi) + zeta[:, :, None] * xi[:, None] / 12**0.5
    sizes, (low, high) = [2.0**-6, 2.0**-10, 2.0**-14], np.triu_indices(k, 1)
    for h in sizes:
        p = series_terms(h)
        tail = weighted[:, p:]
        whitened = torch.linalg.svd(tail.mT, full_matrices=False)
        normal = whitened.U @ whitened.Vh @ beta[:, p:]
        pairs = ((normal - normal.mT) / 2**0.5)[:, low, high]
        gamma = tail.sum(1) / float(polygamma(1, p + 1)) ** 0.5
        series = torch.stack([alpha[:, :p], beta[:, :p]], 2).flatten(1)
        integrals = StepIntegrals(BOTH[1:], k, h)
        normals = h**0.5 * torch.cat([xi, zeta, gamma, series, pairs], 1)
        _, iterated = integrals.unpacked(integrals.of(normals))
        gap = (iterated - iterated.mT) / 2 - h * (half - half.mT)
        errors.append(gap[:, low, high].square().mean().sqrt().item())
        assert errors[-1] < (k / (2 * math.pi**2)) ** 0.5 * h**1.5
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize("noise_steps", [None, 4])
def test_time_integrals_and_convolutions_have_their_covariances(noise_steps):
    options = {"t_final": 0.5, "paths": 50_000, "noise_steps": noise_steps}
    dW, Z = seen(BOTH[:1], **options)
    assert_mean(24 * Z.flatten() ** 2, 1)
    assert_mean(8 * (Z * dW).flatten(), 1)
    dW, convolution = seen(("convolution",), **options, diffusivity=0.1)
    rates = 0.1 * (math.pi * torch.arange(1, 4)) ** 2
    for mode in range(3):
        rate, own = rates[mode].item(), convolution[:, mode]
        assert_mean(own**2 * 2 * rate / (1 - math.exp(-rate)), 1)
        assert_mean(own * dW[:, mode] * rate / (1 - math.exp(-rate / 2)), 1)


def test_joined_integrals_are_the_sums_over_the_path():
    fine, h = 1024, 1 / 1024
    dW, Z, iterated = seen(BOTH, noise_steps=fine)
    _, convolution = seen(("convolution",), noise_steps=fine)
    steps = ts.BrownianPath(0).increments(paths=5, noise_modes=3, steps=fine)
    midway, ages = steps.cumsum(1) - steps / 2, 1 - h * (torch.arange(fine)[:, None] + 0.5)
    decay = (-0.3 * (math.pi * torch.arange(1, 4)) ** 2 * ages).exp()
    torch.testing.assert_close(dW, steps.sum(1))
    torch.testing.assert_close(Z, h * midway.sum(1), atol=h, rtol=0)
    torch.testing.assert_close(convolution, (decay * steps).sum(1), atol=3 * h, rtol=0)
    stratonovich = iterated + torch.eye(3) / 2
    torch.testing.assert_close(stratonovich, midway.mT @ steps, atol=2 * h**0.5, rtol=0)


@pytest.mark.parametrize("noise_steps", [None, 24])
def test_integrals_depend_on_neither_the_batch_nor_the_noise_modes(noise_steps):
    dW, Z, iterated = seen(BOTH, modes=5, steps=6, noise_steps=noise_steps)
    few = seen(BOTH, modes=3, steps=6, noise_steps=noise_steps, paths=range(2, 4))
    torch.testing.assert_close(few, (dW[2:4, :3], Z[2:4, :3], iterated[2:4, :3, :3]))
    torch.testing.assert_close(seen(BOTH[:1], modes=5, steps=6, noise_steps=noise_steps)[1], Z)


def test_areas_keep_their_address_when_a_box_with_fields_grows():
    def areas(modes):
        integrals = StepIntegrals(BOTH[1:], 2 * math.prod(modes), 0.1)
        address = integrals.address(Address(1, 2, modes, 1, 0.1))
        assert (
            len(set(map(tuple, address.words(np.arange(2)).reshape(3, -1).T))) == 2 * address.size
        )
        normals = Stream(address, np.arange(2), torch.device("cpu"), False).take(0, 1)[0]
        return integrals.unpacked(integrals.of(normals))[1].view(2, *(2, *modes) * 2)

    torch.testing.assert_close(areas((3, 4))[:, :, :2, :2, :, :2, :2], areas((2, 2)))


def test_given_increments_keep_the_seeds_further_normals():
    own = ts.BrownianPath(0).increments(paths=5, noise_modes=3, steps=4)
    _, Z, _ = usual = seen(BOTH, steps=4)
    torch.testing.assert_close(seen(BOTH, steps=4, increments=own), usual)
    dW, other, _ = seen(BOTH, steps=4, increments=3 * own)
    torch.testing.assert_close(other - dW / 8, Z - own[:, -1] / 8)


@pytest.mark.parametrize("scheme", [ts.DFM(), ts.WagnerPlaten()], ids=repr)
def test_a_continuation_does_not_depend_on_where_it_pauses(scheme):
    def until(t_final, start=None):
        sizes = {"modes": 3, "dt": 1 / 54, "paths": 2, "compile": False}
        return ts.solve(equation(t_final=t_final), scheme, **sizes, start=start)

    first = until(1 / 9)
    paused, straight = until(4 / 9, until(3 / 9, first)), until(4 / 9, first)
    torch.testing.assert_close(paused.coefficients[:, -1], straight.coefficients[:, -1])


def sample():
    options = {"steps": 12, "seed": 2**40 + 7, "paths": range(3, 5)}
    _, Z, iterated = seen(BOTH, **options)
    found = Z, iterated, seen(("convolution",), **options)[1]
    return dict(zip((*BOTH, "convolution"), (x.tolist() for x in found), strict=True))


def test_the_integrals_of_a_seed_never_change():
    pinned = json.loads(PINNED.read_text("utf-8"))
    assert pinned.pop("format") == INTEGRALS_FORMAT
    for name, values in sample().items():
        np.testing.assert_allclose(values, pinned[name], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("needs", "message"),
    [
        ("time_integrals", "give a tuple"),
        (("areas",), "'iterated_integrals'"),
        (("convolution", "time_integrals"), "Ask for it alone"),
    ],
)
def test_a_wrong_request_is_refused(needs, message):
    with pytest.raises(ts.InputError, match=message):
        seen(needs)
