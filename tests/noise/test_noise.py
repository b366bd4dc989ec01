import math

import numpy as np
import pytest
import torch
from helpers import equation, final
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchspde as ts
from torchspde._noise.address import Address
from torchspde._noise.stream import Stream
from torchspde._noise.threefry import signed, threefry


def draw(seed=5, compile=False, **sizes):
    sizes = {"paths": 20, "noise_modes": 3, "steps": 8} | sizes
    return ts.BrownianPath(seed).increments(compile=compile, **sizes)


def words(*values):
    return [torch.tensor(signed(value), dtype=torch.int32) for value in values]


# Counter, key and answer for threefry4x32 with 13 rounds, from Random123's kat_vectors.
@pytest.mark.parametrize(
    "vector",
    [
        "0 0 0 0 0 0 0 0 531c7e4f 39491ee5 2c855a92 3d6abf9a",
        "ffffffff " * 8 + "c4189358 1c9cc83a d5881c67 6a0a89e0",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 082efa98 ec4e6c89 "
        "4aa71d8f 734738c2 431fc6a8 ae6debf1",
    ],
)
def test_known_answers(vector):
    numbers = words(*(int(word, 16) for word in vector.split()))
    assert list(threefry(numbers[4:8], numbers[:4])) == numbers[8:]


def test_increments_follow_the_documented_format():
    seed, path, field, (i, j), roots, t_final = 2**40 + 9, 17, 1, (2, 1), 3, 0.7

    def normal(level, index):
        key = words(seed, seed >> 32, roots, level)
        output = threefry(key, words(path, i + (field << 24), j, index // 4))
        first, second = (int(output[word]) for word in [(0, 3), (2, 1)][index % 4 // 2])
        radius = math.sqrt(-2 * math.log((first % 2**31 | 1) / 2**31))
        return radius * (math.sin if index % 2 else math.cos)(math.pi * second / 2**31)

    length = t_final / roots
    expected = [math.sqrt(length) * normal(0, index) for index in range(roots)]
    for level in (1, 2, 3):
        spread = [math.sqrt(length) / 2 * normal(level, n) for n in range(len(expected))]
        expected = [d / 2 + s * z for d, z in zip(expected, spread, strict=True) for s in (1, -1)]
        length /= 2
    drawn = draw(seed, noise_modes=(3, 2), steps=24, fields=2, t_final=t_final)
    np.testing.assert_allclose(drawn[path, :, field, i, j], expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("steps", [1, 3, 13, 96, 1000])
def test_native_equals_eager(steps):
    for sizes in ({"paths": 37, "fields": 2}, {"paths": 1, "noise_modes": 1}, {"dtype": "float32"}):
        ours, eager = (draw(2**63 + 9, c, steps=steps, **sizes) for c in (True, False))
        torch.testing.assert_close(ours, eager, rtol=2e-7 * ("dtype" in sizes), atol=1e-14)


def test_native_normals_are_right_to_rounding_in_the_tails_and_near_zero():
    ours, eager = (draw(compile=c, paths=2000, noise_modes=1000, steps=1) for c in (True, False))
    assert eager.abs().max() > 4.9 and (ours - eager).abs().max() < 1e-14


def test_a_native_stream_can_be_read_in_any_order():
    address, paths = Address(5, 1, (3000,), 80, 1.0), np.arange(3)
    stream, whole = (
        Stream(address, paths, torch.device("cpu"), True),
        draw(paths=3, noise_modes=3000, steps=80),
    )
    for start, stop in ((70, 80), (3, 4), (4, 33), (0, 1), (33, 40)):
        torch.testing.assert_close(
            stream.take(start, stop), whole.transpose(0, 1)[start:stop], rtol=0, atol=1e-14
        )


@given(
    st.integers(0, 17), st.integers(1, 30), st.integers(0, 5), st.integers(1, 12), st.integers(0, 4)
)
def test_path_17_is_always_the_same(before, after, more_modes, steps, doublings):
    alone = draw(paths=range(17, 18), steps=steps)[0]
    paths = range(17 - before, 17 + after)
    fine = draw(paths=paths, noise_modes=3 + more_modes, steps=steps << doublings)[before, :, :3]
    torch.testing.assert_close(fine.unflatten(0, (steps, -1)).sum(1), alone, rtol=0, atol=1e-14)


def test_block_size_does_not_matter():
    wide = draw(paths=9000, noise_modes=4, steps=80)[17]
    torch.testing.assert_close(
        wide, draw(paths=range(17, 18), noise_modes=4, steps=80)[0], rtol=0, atol=1e-15
    )


def test_a_mode_is_addressed_by_wavenumber():
    small, large = draw(noise_modes=(2, 3), fields=2), draw(noise_modes=(4, 5), fields=3)
    torch.testing.assert_close(small, large[:, :, :2, :2, :3], rtol=0, atol=1e-15)


def test_normality_and_independence():
    sizes = {"paths": 64, "noise_modes": 32, "steps": 192}
    z, neighbour = (draw(seed, **sizes).numpy() * 192**0.5 for seed in (5, 6))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert stats.normaltest(z.ravel()).pvalue > 1e-3
    assert stats.binomtest(int((abs(z) > 3.5).sum()), z.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    others = [np.roll(z, lag, axis) for axis in range(3) for lag in (1, 2, 3, 4, 8, 16)]
    for other in [*others, neighbour, np.roll(neighbour, 1, 0)]:
        assert abs((z * other).mean()) < 4 / z.size**0.5
        assert abs(((z**2 - 1) * (other**2 - 1)).mean()) < 8 / z.size**0.5


def test_solve_uses_these_increments_in_any_batch():
    problem = equation(t_final=0.5)
    seeded = final(problem, seed=5, paths=20, noise_modes=3)
    torch.testing.assert_close(
        final(problem, paths=20, increments=draw(t_final=0.5)), seeded, rtol=0, atol=1e-14
    )
    alone = final(problem, seed=5, paths=range(17, 18), noise_modes=3)
    torch.testing.assert_close(alone[0], seeded[17], rtol=0, atol=1e-14)


def test_batching_changes_nothing(monkeypatch):
    problem = equation(initial=ts.GaussianField(lambda j: j**-4.0))
    whole = final(problem, paths=range(3, 40, 3))
    monkeypatch.setitem(ts._runs.footprint._BATCH_NUMBERS, "cpu", 70)
    torch.testing.assert_close(final(problem, paths=range(3, 40, 3)), whole, rtol=0, atol=1e-14)


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize(
    ("spectrum", "covariance"),
    [
        (ts.spectra.Gaussian(0.1, 2.0), lambda r: 4 * math.exp(-(r**2) / 0.02)),
        (
            ts.spectra.Matern(0.1, 1.5, 2.0),
            lambda r: 4 * (1 + 300**0.5 * r) * math.exp(-(300**0.5) * r),
        ),
    ],
)
def test_spectra_have_their_covariance(spectrum, covariance, dimensions):
    k = torch.arange(-300, 301, dtype=torch.float64) * 2 * math.pi / 3
    axes = torch.meshgrid([k] * dimensions, indexing="ij")
    eigenvalues = spectrum(sum(axis**2 for axis in axes), dimensions)
    for r in (0.0, 0.15):
        value = (eigenvalues * (axes[0] * r).cos()).sum() / 3**dimensions
        assert value.item() == pytest.approx(covariance(r), rel=1e-3)
