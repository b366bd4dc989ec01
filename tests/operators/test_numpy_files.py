"""The files that NumPy and torchspde itself write are read as tables."""

import numpy as np
import pytest

import torchspde as ts

X = np.linspace(0, 1, 11)
U = 2 + X
CENTRES = (np.arange(10) + 0.5) / 10
Y = np.linspace(0, 1, 6)
PLANE = X[:, None] + 4 * Y


def start(file, **keys):
    problem = ts.equation(**{"boundary": "neumann", "initial": {"file": file}} | keys)
    return ts.solve(problem, ts.ExponentialEuler(), modes=24, steps=1, compile=False)


def text(array, **options):
    return lambda file: np.savetxt(file, array, **options)


def archive(*arrays, **named):
    return lambda file: np.savez(file, *arrays, **named)


def written(tmp_path, write):
    with open(tmp_path / "data", "wb") as file:
        write(file)
    return tmp_path / "data"


@pytest.mark.parametrize(
    "write",
    [
        text(np.c_[X, U]),
        text(np.c_[X, U], delimiter=","),
        text(np.c_[X, U], header="The profile along x, at rest"),
        text(np.c_[X, U], header="the profile along x at rest"),
        text(np.c_[X, U], delimiter=",", header="position,u", comments=""),
        text(np.c_[U, X], delimiter=",", header="u,position\nK,m", comments=""),
        text(np.c_[np.arange(11), X, U], delimiter=",", header=",r,density", comments=""),
        text(np.c_[CENTRES, 2 + CENTRES]),
        text(U),
        text(U, header="u"),
        text([U]),
        text([X, U]),
        archive(x=X, u=U, t=0.5),
        archive(density=U, x=X),
        archive(X, U),
        archive(u=U),
    ],
)
def test_a_line(tmp_path, write):
    found = start(written(tmp_path, write))
    assert found.coefficients[0, 0, 0].item() == pytest.approx(2.5)
    assert found.values([0.3])[0, 0, 0].item() == pytest.approx(2.3, abs=2e-3)


@pytest.mark.parametrize(
    "write",
    [
        text(PLANE),
        text(np.c_[np.repeat(X, 6), np.tile(Y, 11), PLANE.ravel()]),
        archive(x=X, y=Y, u=PLANE),
        archive(*np.meshgrid(X, Y), PLANE.T),
    ],
)
def test_a_plane(tmp_path, write):
    found = start(written(tmp_path, write), length=[1, 1]).values([0.3], [0.6])
    assert found[0, 0].item() == pytest.approx(2.7, abs=0.01)


@pytest.mark.parametrize("write", [text(np.c_[X, U, -U]), archive(v=-U, u=U, x=X)])
def test_two_fields(tmp_path, write):
    found = start(written(tmp_path, write), fields=["u", "v"])
    assert found.coefficients[0, 0, :, 0].tolist() == pytest.approx([2.5, -2.5])


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", {"right": "neumann"}])
def test_a_solutions_own_grid(tmp_path, boundary):
    problem = ts.equation(boundary=boundary, initial="sin(pi*x)^2")
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=40, steps=1, compile=False)
    write = text(np.c_[solution.grid[0], solution.values()[0, 0]])
    found = start(written(tmp_path, write), boundary=boundary).values([0.25])
    assert found[0, 0, 0].item() == pytest.approx(0.5, abs=5e-3)


def test_cell_centres_serve_in_a_function_but_a_shorter_table_does_not():
    assert ts.Table(CENTRES, CENTRES)([0.0, 1.0]).tolist() == pytest.approx([0.05, 0.95])
    for points in (X[:-1], X[2:-2]):
        with pytest.raises(ts.InputError, match="is needed from 0 to 1"):
            ts.equation(
                initial=ts.Table(points, points), parameters={"a": ts.Table(points, points)}
            )
