"""Seeded random equations in formulas, against answers that share no code with torchspde."""

import functools
import math
import random

import numpy as np
import pytest

import torchspde as ts
from torchspde._app.config.objects import make_problem

WALLS = ("dirichlet", "neumann", "periodic")
PATHS, STEPS = 2, 4


def evaluate(formula, **names):
    """Python's own reading of a formula that this file wrote."""
    known = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "sqrt", "pi")}
    return eval(formula.replace("^", "**"), known, names)


def number(rng, low, high):
    return round(rng.uniform(low, high), 2)


class Axis:
    """The manual's table of modes and collocation points."""

    def __init__(self, wall, length, n):
        self.wall, self.length, self.n = wall, length, n
        g = np.arange(n)
        points = {"dirichlet": (g + 1) / (n + 1), "neumann": (g + 0.5) / n, "periodic": g / n}
        self.points = length * points[wall]

    def waves(self, count):
        """Mode i is a multiple of cos(k[i] x - phase[i])."""
        i = np.arange(count)
        if self.wall == "dirichlet":
            return (i + 1) * np.pi / self.length, np.full(count, np.pi / 2)
        if self.wall == "neumann":
            return i * np.pi / self.length, np.zeros(count)
        return (i + 1) // 2 * 2 * np.pi / self.length, np.pi / 2 * ((i > 0) & (i % 2 == 0))

    def table(self, count, order=0):
        k, phase = self.waves(count)
        height = np.sqrt(np.where(k == 0, 1, 2) / self.length)
        return height * k**order * np.cos(np.outer(self.points, k) - phase + order * np.pi / 2)


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def flat_grid(arrays):
    return [a.ravel() for a in np.meshgrid(*arrays, indexing="ij")]


class Twin:
    """A random equation: `keys` states it, and `solve` steps it by dense matrices."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.dim = dim = 1 + seed % 3
        self.axes = [
            Axis(rng.choice(WALLS), number(rng, 0.6, 3), rng.randint(3, (9, 6, 4)[dim - 1]))
            for _ in range(dim)
        ]
        self.letters = "xyz"[:dim]
        self.fields = ["u", "v"][: rng.randint(1, 2)]
        self.modes = [axis.n for axis in self.axes]
        self.where = dict(zip(self.letters, flat_grid([a.points for a in self.axes]), strict=True))
        self.to_grid = self.derivative()
        self.to_modes = np.linalg.inv(self.to_grid)
        self.lap = -sum(k**2 for k in flat_grid([a.waves(a.n)[0] for a in self.axes]))
        self.keys = {
            "boundary": [axis.wall for axis in self.axes],
            "length": [axis.length for axis in self.axes],
            "fields": self.fields,
            "t_final": number(rng, 0.05, 0.2),
            "calculus": rng.choice(["ito", "stratonovich"]),
        }
        self.line = self.slope = 0.0
        self.has_line = dim == 1 and self.axes[0].wall == "dirichlet"
        if self.has_line:
            left, right = self.keys["boundary_values"] = [number(rng, -1, 1), number(rng, -1, 1)]
            self.slope = (right - left) / self.axes[0].length
            self.line = left + self.slope * self.where["x"]
        self.scheme = rng.choice(
            ["CDFM", "DFMM", "RKS", "Milstein", "ExponentialEuler", "LinearImplicitEuler"]
        )
        self.options = {"tamed": rng.random() < 0.3}
        if "Euler" not in self.scheme:
            self.options["propagator"] = rng.choice(["exponential", "implicit"])
        self.inner = {}
        self.terms = {f: [self.draw_term(rng) for _ in range(3)] for f in self.fields}
        self.keys["drift"] = {
            f: " + ".join(f"{c}*{outer}({text})" for c, outer, text in terms).format(
                **{name: spelling for name, (spelling, _) in self.inner.items()}
            )
            for f, terms in self.terms.items()
        }
        self.keys["linear"] = {f: self.draw_linear(rng) for f in self.fields}
        self.keys["diffusion"] = {f: self.draw_diffusion(rng, f) for f in self.fields}
        self.keys["initial"] = {
            f: f"{number(rng, -0.5, 0.5)} + 0.5*sin({number(rng, 1, 3)}*{'+'.join(self.letters)})"
            for f in self.fields
        }
        self.draw_noise(rng)

    def derivative(self, *letters):
        pairs = zip(self.axes, self.letters, strict=True)
        return kron([axis.table(axis.n, letters.count(letter)) for axis, letter in pairs])

    def draw_linear(self, rng):
        forms = ["{a}*lap", "{a}*lap - {a}*lap^2/50"] + ["{a}*lap + {b}"] * (not self.has_line)
        return rng.choice(forms).format(a=number(rng, 0.02, 0.3), b=number(rng, -1, 1))

    def draw_inner(self, rng):
        """A placeholder for some derivative of a field."""
        i, a, b = rng.randrange(len(self.fields)), *rng.choices(self.letters, k=2)
        f, inverse = self.fields[i], 1 / np.where(self.lap == 0, np.inf, self.lap)
        choices = [
            (f"d{a}({f})", lambda y: self.derivative(a) @ y[i] + self.slope),
            (f"d{a}(d{b}({f}))", lambda y: self.derivative(a, b) @ y[i]),
            (f"lap({f})", lambda y: self.to_grid @ (self.lap * y[i])),
        ]
        if not self.has_line:
            choices.append((f"d{a}(invlap({f}))", lambda y: self.derivative(a) @ (inverse * y[i])))
        name = f"D{len(self.inner)}"
        self.inner[name] = rng.choice(choices)
        return "{" + name + "}"

    def draw_term(self, rng):
        f, g, x = *rng.choices(self.fields, k=2), rng.choice(self.letters)
        text = rng.choice(
            [
                f"{f} - {g}^3",
                f"-{f}^2 + t*{x}",
                f"sin({f}*{g} + 3*t)",
                f"exp(-{x})/(1 + {f}^2)",
                f"abs({f} - 0.1)*cos({x})",
                f"{g}*{self.draw_inner(rng)}/4",
                f"tanh({self.draw_inner(rng)}/9)*(1 + t)",
            ]
        )
        closed = [
            "d" + x for x, a in zip(self.letters, self.axes, strict=True) if a.wall == "periodic"
        ]
        outer = rng.choice(["", *closed] + ["lap"] * (len(closed) == self.dim))
        return number(rng, -1, 1) / (64 if outer == "lap" else 1), outer, text

    def draw_diffusion(self, rng, f):
        # Only Euler is meant for a b that depends on another field, which does not commute.
        g = rng.choice(self.fields) if "Euler" in self.scheme else f
        x = rng.choice(self.letters)
        forms = ["1", f"exp(-t)*cos({x})", f, f"cos({f} + t)", f"(1 + {x}*{f})/(2 + {g}^2)"]
        return f"{number(rng, 0.1, 0.6)}*{rng.choice(forms)}"

    def draw_noise(self, rng):
        """`columns` holds √ηⱼ ẽⱼ on the grid."""
        kind = rng.choice(["scalar", "white", "eigenvalues", "basis"])
        if kind == "scalar":
            self.keys["noise"], self.noise_modes = "scalar", None
            self.columns = np.ones((len(self.to_grid), 1))
            return
        self.noise_modes = [rng.randint(1, n) for n in self.modes]
        axes, formula = self.axes, "1"
        names = ["j"] if self.dim == 1 else [f"j{i + 1}" for i in range(self.dim)]
        self.keys["noise"] = "white"
        if kind != "white":
            formula = "*".join(f"{j}^-{number(rng, 1, 3)}" for j in names)
            self.keys["noise"] = {"eigenvalues": formula}
        if kind == "basis":
            axes = [Axis(rng.choice(WALLS), a.length, a.n) for a in self.axes]
            self.keys["noise"]["basis"] = [a.wall for a in axes]
            for own, other in zip(self.axes, axes, strict=True):
                other.points = own.points
        numbers = flat_grid([np.arange(1.0, k + 1) for k in self.noise_modes])
        eta = evaluate(formula, **dict(zip(names, numbers, strict=True)))
        tables = [a.table(k) for a, k in zip(axes, self.noise_modes, strict=True)]
        self.columns = kron(tables) * np.sqrt(eta)

    def on_grid(self, formula, t=0.0, u=None, **names):
        if u is not None:
            names.update(zip(self.fields, u, strict=True))
        return evaluate(formula, t=t, **self.where, **names) + 0 * self.where["x"]

    def b(self, t, u):
        return np.array([self.on_grid(self.keys["diffusion"][f], t, u) for f in self.fields])

    def db(self, t, u):
        """∂bᵢ/∂uᵢ by the complex step."""
        steps = 1e-30j * np.eye(len(u))[:, :, None]
        return np.array([self.b(t, u + s)[i].imag / 1e-30 for i, s in enumerate(steps)])

    def drift(self, t, y, u):
        inner = {name: function(y) for name, (_, function) in self.inner.items()}
        total = np.zeros_like(y)
        for i, f in enumerate(self.fields):
            for c, outer, text in self.terms[f]:
                values = self.on_grid(text.format(**{n: n for n in inner}), t, u, **inner)
                if outer:
                    series = self.to_modes @ values
                    values = (
                        self.to_grid @ (self.lap * series)
                        if outer == "lap"
                        else self.derivative(outer[1]) @ series
                    )
                total[i] += c * self.to_modes @ values
        return total

    def step(self, t, y, dbeta, h):
        u, w, q = y @ self.to_grid.T + self.line, dbeta @ self.columns.T, (self.columns**2).sum(1)
        b, F, root = self.b(t, u), self.drift(t, y, u), math.sqrt(h)
        if self.keys["calculus"] == "stratonovich":
            F = F + (b * self.db(t, u) * q / 2) @ self.to_modes.T
        if self.options["tamed"]:
            volume = math.prod(axis.length for axis in self.axes)
            F = F / (1 + h * np.linalg.norm(F) / math.sqrt(max(1, volume)))

        extra = 0.0
        if self.scheme in ("CDFM", "DFMM"):
            extra = (self.b(t, u + root / 2 * b * w) - b) * w / root
        if self.scheme == "CDFM":
            extra += sum((self.b(t, u - h / 2 * b * e) - b) * e for e in self.columns.T)
        elif self.scheme == "DFMM":
            extra += (self.b(t, u - h / 2 * b) - b) * q
        elif self.scheme == "RKS":
            extra = (self.b(t, u + root * b) - b) * (w**2 - h * q) / (2 * root)
        elif self.scheme == "Milstein":
            extra = b * self.db(t, u) * (w**2 - h * q) / 2
        noise = (b * w + extra) @ self.to_modes.T

        z = h * np.array([evaluate(self.keys["linear"][f], lap=self.lap) for f in self.fields])
        if self.scheme == "ExponentialEuler":
            phi = np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
            return np.exp(z) * (y + noise) + phi * h * F
        if self.options.get("propagator") == "exponential":
            return np.exp(z) * (y + h * F + noise)
        return (y + h * F + noise) / (1 - z)

    def solve(self, increments):
        h = self.keys["t_final"] / STEPS
        start = np.array([self.on_grid(self.keys["initial"][f]) for f in self.fields])
        y = (start - self.line) @ self.to_modes.T
        for m, dbeta in enumerate(increments):
            y = self.step(m * h, y, dbeta.reshape(len(self.fields), -1), h)
        return y


@pytest.mark.parametrize("seed", range(66))
@pytest.mark.filterwarnings("ignore:With an even number of modes")
@pytest.mark.few_steps
def test_collocation_equals_the_twin(seed):
    twin = Twin(seed)
    shape = [2] * (len(twin.fields) - 1) + (twin.noise_modes or [1] * twin.dim)
    size = math.sqrt(twin.keys["t_final"] / STEPS)
    increments = np.random.default_rng(seed).normal(0, size, (PATHS, STEPS, *shape))
    solution = ts.solve(
        make_problem(twin.keys),
        getattr(ts, twin.scheme)(**twin.options),
        modes=twin.modes,
        noise_modes=twin.noise_modes,
        steps=STEPS,
        paths=PATHS,
        increments=increments,
        quadrature="collocation",
        compile=seed % 22 == 0,
    )
    found = solution.coefficients[:, -1].reshape(PATHS, len(twin.fields), -1)
    expected = [twin.solve(path) for path in increments]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10, err_msg=str(twin.keys))


# A function of U with its first and second derivatives.
NONLINEARITIES = [
    ("U^2", "2*U", "2"),
    ("U^3", "3*U^2", "6*U"),
    ("exp(U)", "exp(U)", "exp(U)"),
    ("cos(U)", "-sin(U)", "-cos(U)"),
]


def manufactured(seed):
    """Keys with a steady solution, that solution, and the term that its source balances."""
    rng = random.Random(seed)
    dim = (1, 1, 2, 3)[seed % 4]
    walls = [rng.choice(WALLS) for _ in range(dim)]
    along = rng.randrange(dim)
    walls[along] = rng.choice(WALLS[:2])
    lengths = [number(rng, 1, 3) for _ in walls]
    keys = {"boundary": walls, "length": lengths, "t_final": 0.01}

    ks = [(1 + (w == "periodic")) * math.pi / size for w, size in zip(walls, lengths, strict=True)]
    ks = dict(zip("xyz", ks, strict=False))
    keys["parameters"] = {f"k{a}": k for a, k in ks.items()}
    shapes = dict.fromkeys(ks, ("cos", "-sin"))
    shapes |= {a: ("sin", "cos") for a, w in zip(ks, walls, strict=True) if w != "neumann"}
    height, left, slope = number(rng, 0.3, 0.6), 0, 0
    if walls == ["dirichlet"]:
        left, right = keys["boundary_values"] = [number(rng, -1, 1), number(rng, -1, 1)]
        slope = (right - left) / lengths[0]

    def wave(derived=None):
        return f"{height}*" + "*".join(f"{shapes[a][a == derived]}(k{a}*{a})" for a in ks)

    exact = f"({left} + {slope}*x + {wave()})"
    grad = {a: f"({slope} + k{a}*{wave(a)})" for a in ks}
    lap = f"(-{sum(k**2 for k in ks.values())}*{wave()})"
    x = "xyz"[along]
    c, square = f"(1 + t + {x}/2)", " + ".join(f"{g}^2" for g in grad.values())
    g, dg, ddg = rng.choice(NONLINEARITIES)
    term, expanded = rng.choice(
        [
            (f"d{x}({c}*{g})", f"{g}/2 + {c}*{dg}*{grad[x]}"),
            (f"lap({c}*{g})", f"{dg}*{grad[x]} + {c}*({dg}*{lap} + {ddg}*({square}))"),
            (f"d{x}({c}*d{x}(U))", f"{grad[x]}/2 - {c}*k{x}^2*{wave()}"),
            (f"{c}*{g}*d{x}(U)", f"{c}*{g}*{grad[x]}"),
        ]
    )
    expanded, shift = expanded.replace("U", exact), number(rng, -1, 1)
    keys["linear"] = f"lap + {shift}"
    keys["drift"] = f"({term.replace('U', 'u')})/20 - ({expanded})/20 - {lap} - {shift}*{exact}"
    keys["initial"] = exact
    return keys, exact, f"({expanded})/20"


@pytest.mark.parametrize("seed", range(32))
def test_terms_with_walls_keep_a_manufactured_solution(seed):
    keys, exact, term = manufactured(seed)
    dim = len(keys["length"])
    solution = ts.solve(
        make_problem(keys),
        ts.ExponentialEuler(),
        modes=(25, 13, 9)[dim - 1],
        steps=4,
        compile=False,
    )
    points = [np.linspace(0, length, 9) for length in keys["length"]]
    names = dict(zip("xyz", np.meshgrid(*points, indexing="ij"), strict=False))
    names |= keys["parameters"] | {"t": 0}
    error = solution.values(*points)[0, -1].numpy() - evaluate(exact, **names)
    effect = keys["t_final"] * np.abs(evaluate(term, **names)).max()
    assert np.abs(error).max() < 0.01 * effect, keys


@pytest.mark.parametrize("seed", range(24))
def test_divergence_terms_keep_the_mass_on_a_torus(seed):
    rng = random.Random(seed)
    dim = 1 + seed % 3
    letters, fields = "xyz"[:dim], ["u", "v"][: rng.randint(1, 2)]

    def term():
        (a, b), (f, g) = rng.choices(letters, k=2), rng.choices(fields, k=2)
        jump = f"sign({b} - {number(rng, 0.2, 0.8)})"
        flux = rng.choice(
            [f"{jump}*{f}", f"(2 + {jump})*d{b}({f})/20", f"{b}*exp({f}*{g}/4)", f"sign({f} - 1)*t"]
        )
        return rng.choice([f"d{a}({flux})", f"lap({flux})/100"])

    keys = {
        "boundary": ["periodic"] * dim,
        "length": [number(rng, 1, 3) for _ in letters],
        "fields": fields,
        "linear": "0.1*lap",
        "drift": {f: f"{term()} - {term()}" for f in fields},
        "initial": {f: f"1 + 0.3*sin({'*'.join(letters)} + {number(rng, 0, 3)})" for f in fields},
        "t_final": 0.05,
    }
    scheme = rng.choice([ts.ExponentialEuler, ts.LinearImplicitEuler])(tamed=rng.random() < 0.3)
    solution = ts.solve(
        make_problem(keys),
        scheme,
        modes=[rng.randint(4, (16, 8, 5)[dim - 1]) for _ in letters],
        steps=16,
        quadrature=rng.choice(["galerkin", "collocation"]),
        compile=seed % 22 == 0,
    )
    start, end = solution.coefficients.reshape(2, len(fields), -1).numpy()
    assert np.abs(end - start).max() > 1e-4
    np.testing.assert_allclose(end[:, 0], start[:, 0], rtol=0, atol=1e-12, err_msg=str(keys))
