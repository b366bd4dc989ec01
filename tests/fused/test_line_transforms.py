"""The compiled transforms of single lines and of tiles, against the sums written out."""

import ctypes
import math

import numpy as np
import pytest
import torch

import torchspde as ts
from torchspde._bases.axis_series import series_of
from torchspde._bases.grids import Grid
from torchspde._fused import fast_series, line_kernels
from torchspde._native import fft
from torchspde._native.code import Array, Function, Type, aligned
from torchspde._native.factors import Factored, Fourier
from torchspde._native.machine import Library

pytestmark = pytest.mark.needs_fusing

VECTOR = Type("double", 8)
LENGTH = 1.7


def applied(kernel, x, count):
    """A kernel's first `count` numbers. All memory that it should not rely on holds NaN."""
    f = Function("apply", out=Array(VECTOR), x=Array(VECTOR), scratch=Array(VECTOR))
    kernel.call(f.out, f.x, f.scratch)
    library = Library(f)
    arrays = [aligned(size + 32, float) for size in (count, x.size, 8 * kernel.scratch)]
    for array in arrays:
        array[:] = np.nan
    arrays[1][: x.size] = x.ravel()
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(library.addresses["apply"])
    function(*(array.ctypes.data for array in arrays))
    return arrays[0][:count]


def modes_at(kind, x, count):
    """The orthonormal modes, shaped (points, count)."""
    n = np.arange(count)
    if kind is ts.Dirichlet:
        return math.sqrt(2 / LENGTH) * np.sin(np.outer(x, n + 1) * math.pi / LENGTH)
    if kind is ts.Neumann:
        waves = np.cos(np.outer(x, n) * math.pi / LENGTH)
    else:
        angles = np.outer(x, (n + 1) // 2) * 2 * math.pi / LENGTH
        waves = np.where((n % 2 == 0) & (n > 0), np.sin(angles), np.cos(angles))
    return np.sqrt(np.where(n > 0, 2, 1) / LENGTH) * waves


@pytest.mark.parametrize("length", [1, 13, 7 * 11, 9 * 10 * 12, 16 * 16 * 3])
def test_an_fft_equals_numpys(length):
    z = np.random.default_rng(length).normal(size=(length, 2, 8))
    found = applied(Factored([Fourier(length, -1)], fft.cycles(length)), z, z.size).reshape(z.shape)
    expected = np.fft.fft(z[:, 0] + 1j * z[:, 1], axis=0)
    np.testing.assert_allclose(found[:, 0] + 1j * found[:, 1], expected, atol=1e-12)


@pytest.mark.parametrize("cells", [200, 257])
@pytest.mark.parametrize(
    ("kind", "offset", "ends"), [(ts.Periodic, 0, 0), (ts.Dirichlet, 0, 1), (ts.Neumann, 0.5, 0)]
)
def test_a_series_and_its_transpose_at_a_fast_length_and_a_prime(kind, offset, ends, cells):
    grid = Grid(LENGTH, cells, offset, cells + ends)
    series = series_of(kind(LENGTH), 128, grid)
    modes = modes_at(kind, grid.points, 128)
    for is_transposed, matrix in ((False, modes), (True, modes.T)):
        x = np.random.default_rng(0).normal(size=(matrix.shape[1], 8))
        tile = line_kernels.for_tile(series, is_transposed, VECTOR)
        line = line_kernels.for_one_line(series, is_transposed, VECTOR)
        expected = matrix @ x
        np.testing.assert_allclose(applied(tile, x, expected.size), expected.ravel(), atol=1e-10)
        np.testing.assert_allclose(applied(line, x[:, 0], len(matrix)), expected[:, 0], atol=1e-10)


@pytest.mark.parametrize("quadrature", ["galerkin", "collocation"])
@pytest.mark.parametrize("kind", [ts.Periodic, ts.Dirichlet, ts.Neumann])
def test_the_factors_multiply_to_the_series_at_every_size(kind, quadrature):
    basis = kind(LENGTH)
    for count in range(1, 40):
        grid = basis.grid_for(count, quadrature)
        factors = fast_series.factored(series_of(basis, count, grid))
        found = factors.apply(torch.eye(count, dtype=torch.float64)).numpy().T
        np.testing.assert_allclose(found, modes_at(kind, grid.points, count), atol=1e-12)
