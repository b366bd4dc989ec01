"""SPDEBench's recipes against NumPy, which solves each equation again from the stored noise."""

import numpy as np
import pytest
import scipy.io
from helpers import command
from scipy.linalg import expm
from scipy.signal import resample
from sunset_sums import default_sunset, sunset_rates

X = np.arange(128) / 128
N = np.fft.fftfreq(128, 1 / 128)
K = 2 * np.pi * N
PARABOLA = np.where(N, -1 / (2 * np.pi**2 * np.where(N, N, 1) ** 2), 1 / 6) * 128


def made(folder, name, steps, *changes):
    """One step for each frame, so that the file holds all of the noise."""
    sizes = [f"steps={steps}", "paths=2", "task.precision=float64", "task.formats=[mat]"]
    quick = ["compile=false", "task.estimate_errors=false", f"output_dir={folder}"]
    command(f"experiment=dataset_{name}", *sizes, *quick, *changes)
    return scipy.io.loadmat(folder / "data" / "train" / f"{name}.mat")


def phi1(z):
    return np.where(z == 0, 1, np.expm1(z) / np.where(z == 0, 1, z))


def replay(times, noise, start, rates, drift, kept):
    """Exponential Euler with the exact variance, on Fourier coefficients."""
    axes, h, y, frames = range(-rates.ndim, 0), times[1], start * kept, []
    spread = np.sqrt(phi1(2 * rates.real * h)) * np.exp(0.5j * rates.imag * h)
    for t, dw in zip(times, [*np.diff(noise, axis=0), 0 * noise[0]], strict=True):
        frames.append(np.fft.ifftn(y, axes=axes).real)
        f, dw = np.fft.fftn(drift(t, frames[-1])), np.fft.fftn(dw)
        y = kept * (np.exp(rates * h) * y + h * phi1(rates * h) * f + spread * dw)
    return np.array(frames)


def slope(u):
    return np.fft.ifft(1j * K * np.fft.fft(u)).real


def replay_kpz(file, J):
    n = np.arange(1, J // 2 + 1)
    variances = np.exp(1 - 1 / (1 - (n / (1.0169 * (J + 1))) ** 2)) ** 2

    def drift(t, h):
        return 0.5 * (slope(h) ** 2 - variances @ -np.expm1(-8 * np.pi**2 * n**2 * t))

    # The solver's quadrature of x(1 − x), which has a kink on the circle, is good to 1e-4.
    start = np.fft.fft(file["sol"][1, :-1, 0])
    np.testing.assert_allclose(start / 128, PARABOLA / 128 * (abs(N) <= J), atol=1e-4)
    return replay(file["T"][0], file["W"][1, :-1].T, start, -(K**2), drift, abs(N) <= J).T


def replay_phi42(file, J):
    n, x = np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 2), np.add.outer(X[::4], X[::4])
    rates, kept = -4 * np.pi**2 * (n[0] ** 2 + n[1] ** 2), np.abs(n).max(0) <= J // 2

    def drift(t, u):
        return 3 * u - u**3 + 3 * u * 0.01 * t * phi1(2 * rates[kept] * t).sum()

    start = np.fft.fft2(np.sin(2 * np.pi * x) + np.cos(2 * np.pi * x))
    return replay(file["T"][0], 0.1 * file["W"][1], start, rates, drift, kept)


def replay_wave(file, J):
    times, kept, frames = file["T"][0], abs(N) <= J, []
    # The third component holds the force, which stays constant over a step.
    step = expm(np.array([[[0, 1, 0], [-(k**2), 0, 1], [0, 0, 0]] for k in K]) * times[1])
    u, v = np.fft.fft(np.sin(2 * np.pi * X)), PARABOLA * kept
    for dw in np.diff(file["W"][1, :-1], append=0).T:
        frames.append(now := np.fft.ifft(u).real)
        kick, force = np.fft.fft([now * dw, np.cos(np.pi * now) + now**2]) * kept
        u, v, _ = np.einsum("kij,jk->ik", step, [u, v + kick, force])
    return np.transpose(frames)


def harmonics(file):
    """The highest one in the noise."""
    return int(N[:64][np.abs(np.fft.fft(file["W"][0, :-1, -1]))[:64] > 1e-9].max())


def test_kdv(tmp_path):
    file = made(
        tmp_path,
        "kdv",
        200,
        "problem.t_final=0.02",
        "scheme=exponential_euler",
        "scheme.exact_variance=true",
    )
    assert (file["sol"].shape, file["W"].shape, harmonics(file)) == (
        (2, 128, 201),
        (2, 129, 201),
        16,
    )
    start, noise = np.fft.fft(np.sin(2 * np.pi * X)), 0.1 * file["W"][1, :-1].T
    own = replay(
        file["T"][0], noise, start, 0.1j * K**3, lambda t, u: 6 * u * slope(u), abs(N) <= 24
    )
    np.testing.assert_allclose(file["sol"][1], own.T, atol=1e-9)


def test_wave(tmp_path):
    file = made(tmp_path, "wave", 100, "scheme=exponential_euler")
    assert (file["sol"].shape, file["T"][0, -1], harmonics(file)) == ((2, 129, 101), 0.5, 16)
    np.testing.assert_allclose(file["sol"][1, :-1], replay_wave(file, 32), atol=1e-5)


def test_kpz(tmp_path):
    file = made(tmp_path, "kpz", 50, "problem.parameters.J=4")
    assert (file["sol"].shape, file["T"][0, -1], harmonics(file)) == ((2, 129, 51), 0.05, 2)
    np.testing.assert_allclose(file["sol"][1, :-1], replay_kpz(file, 4), atol=1e-9)


def test_phi42(tmp_path):
    file = made(tmp_path, "phi42", 250, "problem.parameters.J=8")
    assert file["sol"].shape == file["W"].shape == (2, 251, 32, 32)
    assert file["T"][0, -1] == pytest.approx(0.025) and (file["Y"] == X[::4]).all()
    np.testing.assert_allclose(file["sol"][1], replay_phi42(file, 8), atol=1e-9)


def test_phi43(tmp_path):
    file = made(tmp_path, "phi43", 256, "problem.parameters.J=4", "task.points=5")
    assert file["sol"].shape == file["W"].shape == (2, 257, 5, 5, 5)
    np.testing.assert_allclose(file["T"][0], 1.384e-4 * np.arange(257))
    np.testing.assert_allclose(file["Z"][0], np.linspace(-1, 1, 5, endpoint=False), atol=1e-15)

    # Nine points on each axis project the cube of two harmonics exactly.
    n = np.stack(np.meshgrid(*[np.fft.fftfreq(9, 1 / 9)] * 3, indexing="ij"))
    rates = -(np.pi**2) * (n**2).sum(0)
    kept = np.abs(n).max(0) <= 2
    sunset = default_sunset(sunset_rates(2, lengths=(2, 2, 2)), 1.384e-4, volume=8)

    def drift(t, u):
        return -(u**3) + 3 * u * t * phi1(2 * rates[kept] * t).sum() / 8 - 9 * sunset * u

    def on_points(values, count):
        for axis in (1, 2, 3):
            values = resample(values, count, axis=axis)
        return values

    own = replay(file["T"][0], on_points(file["W"][1], 9), 0.0, rates, drift, kept)
    np.testing.assert_allclose(file["sol"][1], on_points(own, 5), atol=1e-9)
