"""Random formulas with nested derivatives have SymPy's drift, on every kind of basis."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import sympy
from right_hand_side import drift_of
from scipy import optimize, special

import torchspde as ts

X, Y = sympy.symbols("x y", real=True)
PI = sympy.pi
# Each is defined and smooth for every real argument, and stays of moderate size.
SHAPES = [
    *("sin(A/2)", "cos(A/2)", "tanh(A/2)", "atan(A/2)", "erf(A/2)", "exp(sin(A/2))", "A^2/4"),
    *("sqrt(4 + A^2)", "log(4 + A^2)", "1/(4 + A^2)", "tan(sin(A/2)/2)", "sinh(cos(A/2))"),
    *("cosh(sin(A/2))", "asin(sin(A/2)/3)", "acos(sin(A/2)/3)", "2^sin(A/2)", "abs(3 + sin(A/2))"),
    *("A + B", "A - B", "A*B", "A*B", "A/(4 + B^2)", "(3 + cos(A/2))^sin(B/2)"),
]


class Setup(NamedTuple):
    """An equation's keys, with its state u and some of its orthonormal modes in closed form."""

    keys: dict
    u: sympy.Expr
    modes: list
    # The function that meets the walls' data.
    lift: sympy.Expr = sympy.S.Zero
    known: tuple = ("x",)
    resolution: int = 48
    tolerance: float = 2e-4
    # Whether it has only first derivatives, and lap where it is the Laplacian.
    words: tuple = ("dx", "lap")
    most_order: int = 4


def interval(boundary, wave, **options):
    modes = [sympy.sqrt(2 / PI) * wave(n * X) for n in (1, 2, 3)]
    lift = options.get("lift", 0)
    keys = {"boundary": boundary, "length": "pi"}
    return Setup(keys, lift + modes[0] / 2 + modes[1] / 8, modes, **options)


def periodic():
    modes = [wave(n * X) / sympy.sqrt(PI) for n in (1, 2) for wave in (sympy.cos, sympy.sin)]
    u = 1 + modes[0] / 2 + modes[3] / 4
    return Setup({"boundary": "periodic", "length": "2*pi"}, u, modes, 0, ("sin(x)",), 48, 1e-8)


def robin():
    """Slope 0 on the left, and u + u′ = 0 on the right."""
    roots = [optimize.brentq(lambda k: k * math.tan(3 * k) - 1, a, a + 0.52) for a in (0, 1.05)]
    modes = [sympy.cos(k * X) / math.sqrt(1.5 + math.sin(6 * k) / (4 * k)) for k in roots]
    keys = {"boundary": {"left": "neumann", "right": {"robin": [1, 1, 0]}}, "length": 3}
    return Setup(keys, modes[0] + modes[1] / 4, modes, resolution=12, tolerance=1e-7)


def variable():
    """The modes of ∂ₓ((3 + x)² ∂ₓu) on [0, 3]."""
    phase = PI * sympy.log(1 + X / 3) / math.log(2)
    modes = [sympy.sin(n * phase) * sympy.sqrt(2 / math.log(2) / (3 + X)) for n in (1, 2)]
    keys = {"linear": "dx((3 + x)^2*dx(u))", "length": 3}
    return Setup(keys, modes[0] / 2 + modes[1] / 8, modes, resolution=12, tolerance=1e-5)


def box():
    modes = [2 / PI * sympy.sin(m * X) * sympy.cos(n * Y) for m in (1, 2) for n in (1, 2)]
    keys = {"boundary": ["dirichlet", "neumann"], "length": ["pi", "pi"]}
    u = modes[0] / 2 + modes[2] / 8
    return Setup(keys, u, modes, 0, ("x", "y"), 32, 1e-3, ("dx", "dy", "lap"), 3)


def eigenbasis():
    x, weights = gauss(math.pi)
    n = np.arange(1, 7)
    sines, slopes = (math.sqrt(2 / math.pi) * f(np.outer(x, n)) for f in (np.sin, np.cos))
    basis = ts.Eigenbasis(x, weights, sines, -(n**2), (n * slopes)[None])
    setup = interval("dirichlet", sympy.sin, resolution=6, words=("dx",), most_order=1)
    return setup._replace(keys={"domain": basis}, tolerance=1e-8)


SETUPS: dict[str, Callable[[], Setup]] = {
    "periodic": periodic,
    "dirichlet": lambda: interval("dirichlet", sympy.sin),
    "neumann": lambda: interval("neumann", sympy.cos),
    "wall values": lambda: interval(
        {"left": {"value": 1}, "right": {"value": 2}}, sympy.sin, lift=1 + X / PI
    ),
    "robin": robin,
    "variable": variable,
    "box": box,
    "eigenbasis": eigenbasis,
}


def gauss(length):
    points, weights = special.roots_legendre(48)
    return (points + 1) * length / 2, weights * length / 2


def random_formula(draw, setup, depth, order):
    """One that has u, in which derivatives nest up to this `order`."""
    if depth == 0:
        return draw.choice(["u", "u", f"(u + {draw.choice(setup.known)}/2)"])
    word = draw.choice(setup.words)
    cost = 2 if word == "lap" else 1
    if cost <= order and draw.random() < 0.6:
        return f"{word}({random_formula(draw, setup, depth - 1, order - cost)})"
    first = random_formula(draw, setup, depth - 1, order)
    second = random_formula(draw, setup, depth // 3, order)
    return "(" + draw.choice(SHAPES).replace("A", first).replace("B", second) + ")"


def formulas_for(name, setup, count=4):
    """Half of them stand in a product, where the chain rule alone takes their derivatives."""
    draw = random.Random(name)
    formulas = []
    while len(formulas) < count:
        text = random_formula(draw, setup, 3, setup.most_order)
        if any(f"{word}((" in text for word in setup.words) and len(text) < 90:
            formulas.append(f"cos(u)*{text}" if len(formulas) % 2 else text)
    return formulas


def by_sympy(text, u, axes, points):
    """The values of a formula, with u's derivatives put in after SymPy has differentiated."""
    field = sympy.Function("u", real=True)(*axes)
    names = {"u": field, "x": X, "y": Y, "abs": lambda positive: positive}
    names |= {"dx": lambda f: f.diff(X), "dy": lambda f: f.diff(Y)}
    names["lap"] = lambda f: sum(f.diff(axis).diff(axis) for axis in axes)
    formula = sympy.sympify(text, names)
    inputs = {term: u.diff(*term.variables) for term in formula.atoms(sympy.Derivative)}
    inputs[field] = u
    symbols = {term: sympy.Dummy() for term in inputs}
    arguments = [*axes, *symbols.values()]
    function = sympy.lambdify(arguments, formula.xreplace(symbols), "scipy", docstring_limit=0)
    return function(*points, *(at(value, axes, points) for value in inputs.values()))


def at(expression, axes, points):
    return sympy.lambdify(axes, expression, "scipy", docstring_limit=0)(*points)


@pytest.mark.parametrize("name", SETUPS)
def test_the_drift_is_sympys(name):
    setup = SETUPS[name]()
    axes = [X, Y] if "dy" in setup.words else [X]
    length = {"periodic": 2 * math.pi, "robin": 3, "variable": 3}.get(name, math.pi)
    line, weights = gauss(length)
    points = np.meshgrid(*[line] * len(axes), indexing="ij")
    weights = np.outer(weights, weights) if len(axes) == 2 else weights
    tests = [weights * at(mode, axes, points) for mode in setup.modes]
    for text in formulas_for(name, setup):
        exact = by_sympy(text, setup.u, axes, points)
        solution = drift_of(text, setup.resolution, initial=str(setup.u), **setup.keys)
        ours = solution.values(*[line] * len(axes))[0, -1].numpy() - at(setup.lift, axes, points)
        errors = [abs(((ours - exact) * test).sum()) for test in tests]
        assert max(errors) < setup.tolerance * math.sqrt((weights * exact**2).sum()), text


def test_the_drift_is_sympys_on_a_mesh():
    """The state is the slowest mode of a square, and the mesh limits the accuracy."""
    skfem = pytest.importorskip("skfem")
    side = np.linspace(0, math.pi, 33)
    square = skfem.MeshTri.init_tensor(side, side)
    mesh = ts.Mesh(square.p.T, square.t.T)
    u = sympy.sin(X) * sympy.sin(Y)
    points = list(mesh.points.T)
    test = mesh.weights * at(2 / PI * u, [X, Y], points)
    setup = Setup({}, u, [], known=("x", "y"), words=("dx", "dy"), most_order=1)
    nested = ["dx(dx(u^2))", "lap(lap(u^3))", "u*lap(x*exp(u))", "dy(x*dx(y*u^2))"]
    for text in [*formulas_for("mesh", setup), *nested]:
        exact = by_sympy(text, u, [X, Y], points)
        ours = drift_of(text, 4, domain=mesh, initial=str(u)).values()[0, -1].numpy()
        assert abs((ours - exact) @ test) < 0.01 * math.sqrt(mesh.weights @ exact**2), text
