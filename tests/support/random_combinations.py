"""Random combinations of features, solved with the defaults and judged against exact answers.

`draw(seed)` gives a `Case`, and `judge(case)` solves it and names the outcome. The right answers
come from SymPy, SciPy and closed forms, and share no code with torchspde.

Every case is of size 1 in the units T, L and U of time, length and the field, which are parameters
of its formulas. The stiffness is in `linear`, and the steps and modes resolve all else,
except in `at_long_steps`.

To add a feature, extend one of the tables, or write an `add_...` function and call it from a
family. To add another kind of right answer, write a family and list it in `FAMILIES`.
"""

import functools
import itertools
import math
import random
import sys
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np
import sympy
import torch
from random_bounds import with_bounds
from random_cylinders import in_a_cylinder
from random_jumps import with_jumps
from random_long_steps import at_long_steps
from random_memory import STEPS as STEPS_WITH_MEMORY
from random_memory import with_memory
from random_points import add_living_walls, add_points
from random_spheres import on_a_sphere
from random_sunsets import with_sunset
from random_terms import with_nonlocal_terms
from scipy import linalg, optimize
from sympy.printing.str import StrPrinter

import torchspde as ts

# The largest error of a quantity, as a share of its largest true value. A first-order method is
# within about 2% at these sizes. It is the same for all cases: do not move it to suit a result.
TOLERANCE = 0.05

RIGHT = "right and quiet"
WARNED = "wrong and warned of"
FALSE_ALARM = "right but warned of"
REFUSED = "refused"
SILENT = "SILENTLY WRONG"
CRASHED = "crashed"
OUTCOMES = [RIGHT, WARNED, FALSE_ALARM, REFUSED, SILENT, CRASHED]

LONGEST_FORMULA = 1000  # the manual's limit
t, x, y, T, L = sympy.symbols("t x y T L", real=True)


@dataclass
class Axis:
    """The interval [start, start + 1] in units of L, with the kinds of its two walls."""

    symbol: sympy.Symbol
    start: int
    walls: list
    biot: float  # a·L/b of its Robin walls

    @property
    def is_periodic(self):
        return self.walls[0] == "periodic"

    @property
    def points(self):
        """Where a solution is judged, walls included."""
        return self.start + np.linspace(0, 1, 12)

    def phase(self, wall, k):
        if wall == "value":
            return math.pi / 2
        if wall == "robin":
            return math.atan2(self.biot, k)
        return 0.0

    def mode(self, number):
        """The k and the shift of the Laplacian's eigenfunction cos(k·x/L − shift), from 0 on."""
        if self.is_periodic:
            is_sine = number > 0 and number % 2 == 0
            return 2 * math.pi * ((number + 1) // 2), math.pi / 2 if is_sine else 0.0

        def mismatch(k):
            return k - number * math.pi - sum(self.phase(wall, k) for wall in self.walls)

        k = optimize.brentq(mismatch, number * math.pi, (number + 1.1) * math.pi, xtol=1e-15)
        return k, k * self.start + self.phase(self.walls[0], k)

    def eigenfunction(self, number):
        k, shift = self.mode(number)
        return sympy.cos(k * self.symbol / L - shift)

    def basis(self, count, points):
        """The orthonormal modes and their slopes at some points, each shaped (count, points)."""
        k, shift = np.array([self.mode(number) for number in range(count)]).T[:, :, None]
        nodes, weights = self.quadrature()
        norms = np.sqrt(np.cos(k * nodes - shift) ** 2 @ weights)[:, None]
        return np.cos(k * points - shift) / norms, -k * np.sin(k * points - shift) / norms

    def quadrature(self):
        nodes, weights = gauss_rule()
        return self.start + (nodes + 1) / 2, weights / 2


@functools.cache
def gauss_rule():
    return np.polynomial.legendre.leggauss(96)


@dataclass
class Case:
    """An equation, the sizes to solve it at, and what should come out."""

    rng: random.Random
    stiffness: float  # |λ|h of a half wave across the domain
    parameters: dict
    features: list = field(default_factory=list)
    axes: list = field(default_factory=list)
    equation: dict = field(default_factory=dict)  # the arguments of ts.equation
    sizes: dict = field(default_factory=dict)  # those of ts.solve
    truth: dict = field(default_factory=dict)  # the right value of each quantity
    solutions: dict = field(default_factory=dict)  # a manufactured case's, in SymPy
    measure: object = None  # from values (paths, times, fields, points) to those quantities

    def choose(self, feature, options):
        """One of the options, which is noted among the case's features."""
        option = self.rng.choice(list(options))
        if option != "none":
            self.features.append(f"{feature}={option}")
        return option

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 1)

    @property
    def has_free_level(self):
        """Whether no wall ties the constant mode down."""
        return not any(wall in ("value", "robin") for axis in self.axes for wall in axis.walls)

    def grid(self):
        """The coordinates of all judged points in units of L, shaped (axes, points)."""
        return np.array(list(itertools.product(*(axis.points for axis in self.axes)))).T

    def __str__(self):
        lines = [f"|λ|h = {self.stiffness:.3g}, " + ", ".join(self.features), "ts.equation("]
        lines += [f"    {key}={value!r}," for key, value in self.equation.items()]
        sizes = {key: value for key, value in self.sizes.items() if key != "increments"}
        return "\n".join([*lines, f") solved at {sizes}"])


def add_domain(case, walls=("value", "slope", "robin", "flux"), dimensions=(1, 1, 2)):
    dimension = case.choose("dimension", dimensions)
    for symbol in (x, y)[:dimension]:
        ends = [case.rng.choice(walls), case.rng.choice(walls)]
        if case.rng.random() < 0.25:
            ends = ["periodic", "periodic"]
        case.features.append(f"{symbol}={'/'.join(ends)}")
        case.axes.append(Axis(symbol, case.rng.choice([0, 0, -1]), ends, case.number(1, 5)))
    length = case.parameters["L"]
    case.equation["domain"] = [[a.start * length, (a.start + 1) * length] for a in case.axes]


def add_stiffness(case, steps, order):
    """Set the coefficient K of the highest derivative, and return it in the case's units."""
    rate = case.stiffness * steps / math.pi**order
    case.parameters["K"] = rate * case.parameters["L"] ** order / case.parameters["T"]
    case.sizes["steps"] = steps
    return rate


def add_path_values(case, names):
    """Perhaps give one of these parameters its own value on each of three paths."""
    name = case.choose("per_path", ["none"] * 2 * len(names) + names)
    if name != "none":
        factors = [1.0, 0.5, 0.7] if name == "K" else [1.0, 0.0, 0.5]
        column = torch.tensor(factors, dtype=torch.float64)[:, None]
        case.parameters[name] = case.parameters[name] * column


def path_values(case, name):
    """A parameter, shaped to broadcast against (paths, times, points)."""
    return np.asarray(case.parameters[name], dtype=float).reshape(-1, 1, 1)


class FormulaPrinter(StrPrinter):
    """Writes a SymPy expression in the grammar of `ts.equation`."""

    def _print_ImaginaryUnit(self, _):
        return "i"

    def _print_Piecewise(self, expression):
        (first, condition), (second, _) = expression.args
        return f"where({self._print(condition)}, {self._print(first)}, {self._print(second)})"

    def _print_Kink(self, expression):
        z = self._print(expression.args[0])
        return f"(({z})*erf({z}) + exp(-({z})^2)/sqrt(pi))"


class Kink(sympy.Function):
    """A rounded |z|, whose second derivative is a Gaussian."""

    def fdiff(self, argindex=1):
        return sympy.erf(self.args[0])


def formula(expression):
    text = FormulaPrinter({"full_prec": False, "order": "none"}).doprint(expression)
    return text.replace("**", "^").replace(" ", "")


def symbolic(case, text, fields=()):
    """A formula as a SymPy expression, with the given expressions in place of the fields."""
    names = {name: sympy.Symbol(name, real=True) for name in [*case.parameters, "t", "x", "y"]}
    names.update(
        fields,
        i=sympy.I,
        abs=sympy.Function("abs"),
        where=lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
        dx=lambda f: f.diff(x),
        dy=lambda f: f.diff(y),
        lap=lambda f: sum(f.diff(axis.symbol).diff(axis.symbol) for axis in case.axes),
    )
    return sympy.sympify(text, locals=names)


def evaluate(case, expression, times):
    """An expression at times in units of T and at the judged points: (paths, times, points)."""
    values = {name: path_values(case, name) for name in case.parameters}
    values["t"] = times[:, None] * case.parameters["T"]
    for axis, points in zip(case.axes, case.grid(), strict=True):
        values[axis.symbol.name] = points * case.parameters["L"]
    erf = np.vectorize(math.erf)
    functions = {"Kink": lambda z: z * erf(z) + np.exp(-(z**2)) / math.sqrt(math.pi)}
    symbols = [sympy.Symbol(name, real=True) for name in values]
    function = sympy.lambdify(symbols, expression, [functions, np], docstring_limit=0)
    return function(*values.values())


def walls_of(case, solution, flux=lambda axis: 0):
    """The conditions that a solution meets. `flux(axis)` is what flows along that axis."""
    boundary = {}
    for axis in case.axes:
        if axis.is_periodic:
            boundary[axis.symbol.name] = "periodic"
            continue
        sides = boundary[axis.symbol.name] = {}
        slope = solution.diff(axis.symbol)
        for side, wall in zip(["left", "right"], axis.walls, strict=True):
            outward = -1 if side == "left" else 1
            place = axis.start if side == "left" else axis.start + 1
            if wall == "value":
                data = solution
            elif wall == "slope":
                data = slope
            elif wall == "robin":
                data = axis.biot / L * solution + outward * slope
            else:
                data = outward * flux(axis)
            text = formula(sympy.sympify(data).xreplace({axis.symbol: place * L}))
            if wall == "robin":
                sides[side] = {wall: [axis.biot / case.parameters["L"], 1, text]}
            else:
                sides[side] = {wall: text}
    return boundary


# Manufactured solutions: pick u(t, x), and derive the source and the walls' data.


@dataclass
class Term:
    """A term of the equation for u, and what it carries along an axis, for flux walls."""

    text: str
    flux: str = "0"  # {d} stands for the derivative along the axis
    derivatives: int = 0


LINEAR = {
    "heat": Term("K*lap(u)", "-K*{d}(u)"),
    "complex": Term("K*(0.6 + 0.8*i)*lap(u)", "-K*(0.6 + 0.8*i)*{d}(u)"),
    "schroedinger": Term("i*K*lap(u)", "-i*K*{d}(u)"),
    "varying": Term("dx(K*(1 + sin(2*pi*x/L)/2)*dx(u))", "-K*(1 + sin(2*pi*x/L)/2)*dx(u)"),
    "layers": Term("dx(K*where(x < middle, 1, 2)*dx(u))", "-K*where(x < middle, 1, 2)*dx(u)"),
    "fourth": Term("-K*lap(lap(u))"),
}
DRIFTS = {
    "none": Term("0"),
    "cubic": Term("r/T*(u - abs(u)^2*u/U^2)"),
    "sine": Term("r*U/T*sin(u/U)"),
    "burgers": Term("-r*L/(4*T*U)*dx(u^2)", "r*L/(4*T*U)*u^2*{along_x}", derivatives=1),
    "kpz": Term("r*L^2/(4*T*U)*dx(u)^2", derivatives=1),
    "porous": Term(
        "c*L^2/(T*U^2)*dx(u^2*dx(u))", "-c*L^2/(T*U^2)*u^2*dx(u)*{along_x}", derivatives=2
    ),
    "nested": Term("c*L^2/(T*U^2)*u*dx(u*dx(u))", derivatives=2),
}


@dataclass
class Manufactured:
    """A field's chosen solution, and the part of it that the walls see."""

    solution: sympy.Expr
    at_walls: sympy.Expr


def manufacture(case, kind, unit, size, moves, is_narrow):
    """A smooth function near 1, whose variation in space is scaled by `size`."""
    clock = sympy.cos(0.7 * t / T + case.number(0, 3))
    if kind in ("complex", "schroedinger"):
        clock = sympy.exp(sympy.I * (0.7 * t / T + case.number(0, 3)))
    profile, bubble = sympy.Float(0.5), sympy.Float(0.2)
    for axis in case.axes:
        place = axis.symbol / L
        if kind == "layers":  # stretched, so that the flux does not jump
            middle = sympy.Symbol("middle", real=True)
            beyond = (x + middle) / (2 * L)
            place = sympy.Piecewise((place, x < middle), (beyond, True))
        k = 2 * sympy.pi if axis.is_periodic else case.number(1, 2.5)
        profile *= sympy.cos(k * place + case.number(0, 6))
        if kind == "fourth":
            bubble *= 1.5 * axis.eigenfunction(1)
        else:
            bubble *= 1 - sympy.cos(2 * sympy.pi * axis.symbol / L)
    if kind == "fourth":  # Δu must meet each wall's condition with zero data
        profile = sum(0.3 * axis.symbol / L for axis in case.axes if not axis.is_periodic)
    if kind == "layers":
        edge = sympy.sin(sympy.pi * x / L) * (x - middle) / L
        bubble = 4 * edge**2
    if is_narrow:
        width = case.rng.choice([1e-2, 1e-3, 1e-4])
        centre = case.axes[0].start + case.number(0.3, 0.7) + 0.013
        profile += 0.5 * width * Kink((x / L - centre) / width)
    level = 1 + 0.3 * t / T if moves or case.has_free_level else 1
    amplitude = sympy.Symbol("a", real=True) * size
    at_walls = level + amplitude * profile * (clock if moves else 1)
    inside = 0 if moves and kind != "fourth" else amplitude * clock * bubble
    return Manufactured(unit * (at_walls + inside), unit * at_walls)


def for_v(text):
    """The formula for v that is like this one for u."""
    return text.replace("u", "v").replace("U", "V")


def add_zero_term(case, kind, linear, drift):
    """Perhaps add a term whose coefficient is a parameter of 0."""
    places = ["none"] * 6 + ["drift", "decay"]
    if kind not in ("varying", "layers"):
        places.append("fourth")
    place = case.choose("zero", places)
    if place == "drift":
        drift["u"] += " + zero*dx(u^3)"
    elif place == "decay":
        linear["u"] += " - zero*u"
    elif place == "fourth":
        linear["u"] += " - zero*lap(lap(u))"


def add_idle_noise(case, solution):
    """Perhaps add a noise that leaves the solution as it is, since its factor is 0 there."""
    noise = case.choose("noise", ["none", "none", "zero", "scalar", "matern"])
    if noise == "none":
        return
    case.equation["calculus"] = case.choose("calculus", ["ito", "stratonovich"])
    if noise == "zero":
        case.equation.update(noise="white", diffusion={"u": "zero*u"})
        return
    case.equation["diffusion"] = {"u": f"0.3/sqrt(T)*(u - ({formula(solution)}))"}
    case.equation["noise"] = "scalar"
    if noise == "matern":
        case.equation["noise"] = {"spectrum": "matern", "length_scale": 0.3 * case.parameters["L"]}


def allowed_drifts(case, kind, system, is_narrow):
    """The drifts that an explicit step resolves, and whose equation has the chosen solution."""
    most = 2
    if kind == "layers" or is_narrow:  # the second derivative is a spike
        most = 1
    if kind == "fourth" and any("slope" in axis.walls for axis in case.axes):
        most = 1  # a diffusive drift would turn a slope into a contact angle
    if kind == "schroedinger" or system == "wave":  # nothing damps the fast modes
        most = 0
    return [name for name, term in DRIFTS.items() if term.derivatives <= most]


def manufactured_solution(case):
    kind = case.choose("linear", ["heat", "heat", *LINEAR])
    systems = ["none"] * 6 + ["reacting", "exchanging"]
    if kind == "heat":
        systems.append("wave")
    system = case.choose("system", systems)
    walls = ["value", "slope", "robin"]
    if kind != "fourth" and system != "wave":
        walls.append("flux")
    add_domain(case, walls, [1] if kind in ("varying", "layers") else [1, 1, 1, 1, 2])
    first = case.axes[0]
    if kind == "layers" and first.is_periodic:
        first.walls = ["value", "value"]
        case.features[-1] = "x=value/value"
    order = 4 if kind == "fourth" else 2
    steps = case.choose("steps", [24] * 24 + [120])  # the longer runs are mostly compiled
    rate = add_stiffness(case, steps, order)
    case.sizes.update(modes=17 if len(case.axes) == 1 else 11, paths=3, save_every=steps // 4)
    case.parameters.update(a=1.0, r=case.number(0.3, 0.5), c=0.1 * min(rate, 1), zero=0.0)
    case.parameters["middle"] = (first.start + 0.4) * case.parameters["L"]
    case.equation["complex"] = kind in ("complex", "schroedinger")

    is_narrow = False
    if kind not in ("fourth", "layers") and not first.is_periodic:
        is_narrow = case.choose("source", ["none", "none", "narrow"]) == "narrow"
    term = DRIFTS[case.choose("drift", allowed_drifts(case, kind, system, is_narrow))]
    moves = case.choose("data", ["fixed", "moving"]) == "moving"

    # With a free level, the mass would be the small difference of a huge source and a huge flux,
    # which no method resolves. So either the level decays, or both are of size 1.
    stiff = LINEAR[kind].text
    size = 1
    if case.has_free_level:
        cures = ["decay"] if system == "wave" else ["decay", "gentle"]
        if case.choose("level", cures) == "decay":
            stiff += f" - 10*K/L^{order}*u"
        else:
            size = float(f"{min(1, 1 / rate):.1g}")

    linear, drift = {"u": stiff}, {"u": term.text}
    if system == "reacting":
        linear["v"] = for_v(stiff)
        drift = {"u": f"{term.text} - r/(2*T*V)*u*v", "v": "r/T*(V/U*u - v)"}
    elif system == "exchanging":
        linear["u"] += f" + K/L^{order}*(U/V*v - u)"
        linear["v"] = for_v(stiff) + f" + K/L^{order}*(V/U*u - v)"
        drift["v"] = "0"
    elif system == "wave":
        linear = {"u": "pi^2*K/L^2*U/V*v", "v": f"V/U*({stiff})"}
        drift["v"] = "0"
    add_zero_term(case, kind, linear, drift)
    add_path_values(case, ["K", "a", "r"])

    chosen = {}
    for name in linear:
        unit = sympy.Symbol(name.upper(), real=True)
        chosen[name] = manufacture(case, kind, unit, size, moves, is_narrow)
    solutions = {name: made.solution for name, made in chosen.items()}
    case.solutions = solutions
    at_walls = {name: made.at_walls for name, made in chosen.items()}

    def flux(name, axis):
        text = f"{LINEAR[kind].flux} + {term.flux}" if name == "u" else for_v(LINEAR[kind].flux)
        text = text.format(d=f"d{axis.symbol}", along_x=int(axis is first))
        return symbolic(case, text, at_walls)

    times = np.linspace(0, 1, 5)
    case.equation.update(fields=list(linear), linear=linear, drift={}, initial={}, boundary={})
    for name, solution in solutions.items():
        terms = symbolic(case, f"{linear[name]} + {drift[name]}", solutions)
        source = (solution.diff(t) - terms).xreplace({sympy.Symbol("zero", real=True): 0})
        case.equation["drift"][name] = f"{drift[name]} + ({formula(source)})"
        case.equation["initial"][name] = formula(solution.xreplace({t: 0}))
        case.equation["boundary"][name] = walls_of(
            case, at_walls[name], functools.partial(flux, name)
        )
        case.truth[name] = evaluate(case, solution, times)
    add_idle_noise(case, solutions["u"])
    case.measure = lambda values: dict(zip(linear, np.moveaxis(values, 2, 0), strict=True))


# Manufactured solutions again, with a linear part that needs a dense matrix.

PROFILE = "(1 + sin(2*pi*x/L)/2)"
RADIUS = "(2 + x/L)"
SPEED = "K/L*b"
# Each linear part, and what it carries along the axis of {d}.
DENSE = {
    "advected": (f"K*lap(u) - {SPEED}*dx(u)", f"-K*{{d}}(u) + {SPEED}*u*{{along_x}}"),
    "outside": (f"K*{PROFILE}*lap(u)", f"-K*{PROFILE}*{{d}}(u)"),
    "potential": (f"K*(lap(u) - {PROFILE}/L^2*u - b/L*cos(2*pi*x/L)*dx(u))", "-K*{d}(u)"),
    "absorbing": (f"K*(0.6 + 0.8*i)*lap(u) - i*b*K/L^2*{PROFILE}*u", "-K*(0.6 + 0.8*i)*{d}(u)"),
    "capacity": (f"dx(K*{PROFILE}*dx(u))/{PROFILE}^2", f"-K*dx(u)/{PROFILE}"),
    "shell": (f"K*dx({RADIUS}^2*dx(u))/{RADIUS}^2", "-K*dx(u)"),
    "plane": (f"dx(K*{PROFILE}*dx(u)) + dy(K*{PROFILE}*dy(u))", f"-K*{PROFILE}*{{d}}(u)"),
}
DENSE_DIMENSIONS = {"capacity": [1], "shell": [1], "plane": [2]}


def add_coupled_field(case, linear):
    """Add a field v that exchanges with u, and has walls of its own. Returns its axes."""
    linear["u"] += " + K/L^2*(U/V*v - u)"
    linear["v"] = "K*lap(v) + K/L^2*(V/U*u - v)"
    axes = []
    for axis in case.axes:
        walls = axis.walls if axis.is_periodic else case.rng.choices(["value", "robin"], k=2)
        axes.append(Axis(axis.symbol, axis.start, walls, axis.biot))
    return axes


def dense_linear_part(case):
    kind = case.choose("linear", DENSE)
    text, carried = DENSE[kind]
    # A flux wall's modes have no slope, so they converge too slowly under advection.
    walls = ["value", "slope", "robin"]
    if kind != "advected":
        walls.append("flux")
    add_domain(case, walls, DENSE_DIMENSIONS.get(kind, [1, 1, 1, 2]))
    if kind == "shell" and case.axes[0].is_periodic:
        case.axes[0].walls = ["flux", "robin"]
        case.features[-1] = "x=flux/robin"
    steps = 24
    add_stiffness(case, steps, 2)
    case.sizes.update(modes=17 if len(case.axes) == 1 else 9, paths=3, save_every=steps // 4)
    case.parameters.update(a=1.0, b=case.number(0, 3), r=case.number(0.3, 0.5), zero=0.0)
    case.equation["complex"] = kind == "absorbing"

    linear = {"u": f"{text} - 10*K/L^2*u"}
    drift = {"u": DRIFTS[case.choose("drift", ["none", "cubic"])].text, "v": "0"}
    axes = {"u": case.axes}
    if case.choose("system", ["none", "none", "exchanging"]) != "none":
        axes["v"] = add_coupled_field(case, linear)
    moves = case.choose("data", ["fixed", "moving"]) == "moving"
    add_path_values(case, ["K", "a", "b"])

    form = "complex" if kind == "absorbing" else "heat"
    units = {name: sympy.Symbol(name.upper(), real=True) for name in linear}
    chosen = {name: manufacture(case, form, units[name], 1, moves, False) for name in linear}
    solutions = {name: made.solution for name, made in chosen.items()}

    def flux(at_walls, axis):
        along = carried.format(d=f"d{axis.symbol}", along_x=int(axis.symbol == x))
        return symbolic(case, along, {"u": at_walls})

    case.equation.update(fields=list(linear), linear=linear, drift={}, initial={}, boundary={})
    for name, solution in solutions.items():
        at_walls = chosen[name].at_walls
        terms = symbolic(case, f"{linear[name]} + {drift[name]}", solutions)
        source = formula(solution.diff(t) - terms)
        case.equation["drift"][name] = f"{drift[name]} + ({source})"
        case.equation["initial"][name] = formula(solution.xreplace({t: 0}))
        case.axes = axes[name]
        own_flux = functools.partial(flux, at_walls)
        case.equation["boundary"][name] = walls_of(case, at_walls, own_flux)
        case.truth[name] = evaluate(case, solution, np.linspace(0, 1, 5))
    add_idle_noise(case, solutions["u"])
    case.measure = lambda values: dict(zip(linear, np.moveaxis(values, 2, 0), strict=True))


# Linear equations with noise, in the eigenfunctions of the Laplacian.


@dataclass
class Operator:
    """The linear part K·factor·(−Δ)^(order/2)."""

    text: str
    factor: complex
    order: int = 2


OPERATORS = {
    "heat": Operator("K*lap(u)", -1),
    "complex": Operator("K*(0.6 + 0.8*i)*lap(u)", -0.6 - 0.8j),
    "schroedinger": Operator("i*K*lap(u)", -1j),
    "fourth": Operator("-K*lap(lap(u))", -1, order=4),
}


def add_operator(case, steps):
    """Choose a linear part and a domain. Returns the operator, and λT as a function of (kL)²."""
    operator = OPERATORS[case.choose("linear", ["heat", "heat", *OPERATORS])]
    walls = ["value", "slope", "robin"]
    if operator.order == 2:
        walls.append("flux")
    add_domain(case, walls)
    add_stiffness(case, steps, operator.order)
    case.equation["complex"] = isinstance(operator.factor, complex)

    def eigenvalue(squared):
        scale = case.parameters["T"] / case.parameters["L"] ** operator.order
        return operator.factor * path_values(case, "K") * scale * squared ** (operator.order // 2)

    return operator, eigenvalue


def add_increments(case, normals, fields, noise_modes):
    """Drive the first field's noise by normals shaped (paths, steps, all noise modes)."""
    paths, steps, _ = normals.shape
    increments = normals.reshape(paths, steps, *noise_modes)
    if fields > 1:
        increments = np.stack([increments, np.zeros_like(increments)], axis=2)
    case.sizes["increments"] = torch.tensor(increments * math.sqrt(case.parameters["T"] / steps))


def exact_paths(case):
    """Two modes under one Brownian motion, which multiplies, turns or shifts them."""
    steps = 32
    operator, eigenvalue = add_operator(case, steps)
    case.parameters.update(s=case.number(0.2, 0.4), r=case.rng.choice([0.0, 0.5, -0.5]))
    add_path_values(case, ["K", "s", "r"])
    noises = ["proportional", "shared"]
    if case.equation["complex"]:
        noises.append("turning")
    if case.axes[0].is_periodic:
        noises += ["transport", "transport"]
    noise = case.choose("noise", noises)
    calculus = "stratonovich"
    if noise != "transport":
        calculus = case.choose("calculus", ["ito", "stratonovich"])

    normals = np.random.default_rng(case.rng.getrandbits(32)).normal(size=(3, steps, 1))
    times = np.linspace(0, 1, 5)[:, None]
    walk = np.pad(normals.cumsum(1), [(0, 0), (1, 0), (0, 0)])
    brownian = walk[:, :: steps // 4] / math.sqrt(steps)
    sigma = path_values(case, "s") * (1j if noise == "turning" else 1)

    def growth(sigma):
        correction = sigma**2 * times / 2 if calculus == "ito" else 0
        return np.exp(sigma * brownian - correction + path_values(case, "r") * np.sin(times))

    # The slowest mode is held from decaying, or a stiff equation would leave nothing to judge.
    slowest = sum(axis.mode(0)[0] ** 2 for axis in case.axes)
    linear = operator.text
    if slowest > 0:
        shift = -operator.factor * slowest ** (operator.order // 2)
        linear += f" + ({formula(sympy.sympify(shift))})*K/L^{operator.order}*u"
    grid = list(case.grid())
    if noise == "transport":
        grid[0] = grid[0] + sigma / 10 * brownian
    initial, shape = 0, 0
    for number, weight in enumerate([1, 0.5]):
        modes = [axis.mode(number) for axis in case.axes]
        decay = eigenvalue(sum(k**2 for k, _ in modes)) - eigenvalue(slowest)
        waves = [np.cos(k * at - shift) for (k, shift), at in zip(modes, grid, strict=True)]
        shape = shape + weight * np.exp(decay * times) * math.prod(waves)
        initial += weight * math.prod(axis.eigenfunction(number) for axis in case.axes)

    diffusions = {"turning": "i*s/sqrt(T)*u", "transport": "s*L/(10*sqrt(T))*dx(u)*dW"}
    terms = {
        "linear": {"u": linear},
        "drift": {"u": "r/T*cos(t/T)*u"},
        "diffusion": {"u": diffusions.get(noise, "s/sqrt(T)*u")},
        "initial": {"u": f"U*({formula(initial)})"},
    }
    case.truth["u"] = case.parameters["U"] * shape * growth(0 if noise == "transport" else sigma)
    if noise == "shared":
        for term in terms.values():
            term["v"] = for_v(term["u"])
        terms["diffusion"] = {"u": "s/sqrt(T)*u*dW", "v": "-s/sqrt(T)*v*dW_u"}
        case.truth["v"] = case.parameters["V"] * shape * growth(-sigma)
    names = list(case.truth)
    case.equation.update(terms, fields=names, noise="scalar", calculus=calculus)
    case.equation["boundary"] = walls_of(case, sympy.Integer(0))
    case.sizes.update(modes=7, save_every=steps // 4)
    add_increments(case, normals, len(names), [1] * len(case.axes))
    case.measure = lambda values: dict(zip(names, np.moveaxis(values, 2, 0), strict=True))


def matched_normals(case, steps, count):
    """Normals (paths, steps, count) whose first three moments over the paths are exact."""
    rows = 1024 if count == 1 else steps * count
    rng = np.random.default_rng(case.rng.getrandbits(32))
    half = np.linalg.qr(rng.normal(size=(rows, steps * count)))[0] * math.sqrt(rows)
    return np.concatenate([half, -half]).reshape(2 * rows, steps, count)


def mean_and_variance(values):
    """Over the paths. The variances E|d|² and E d² together fix those of both complex parts."""
    deviations = values - values.mean(0)
    variances = [(abs(deviations) ** 2).mean(0), (deviations**2).mean(0)]
    return {"mean": values.mean(0), "variance": np.stack(variances)}


def exact_variances(case):
    """Fluctuations about the level U, which are linear in the noise or too small not to be."""
    steps = 16
    operator, eigenvalue = add_operator(case, steps)
    dimension = len(case.axes)
    count = 7 if dimension == 1 else 3
    noises = ["white", "coloured", "profile", "shared", "multiplied"]
    if dimension == 1:
        noises += ["conserved", "dean_kawasaki"]
    noise = case.choose("noise", noises)

    squares = [[axis.mode(number)[0] ** 2 for number in range(count)] for axis in case.axes]
    rates = eigenvalue(functools.reduce(np.add.outer, np.array(squares)).ravel()).ravel()
    modes = functools.reduce(np.kron, [axis.basis(count, axis.points)[0] for axis in case.axes])

    # `drive` is the matrix from the noise's modes to the solution's.
    drive, noise_modes = np.eye(len(rates)), [count] * dimension
    strength = f"s*U*sqrt(L^{dimension}/T)"
    case.equation["noise"] = "white"
    diffusion = f"{strength}*u/U" if noise == "multiplied" else strength
    if noise == "coloured":
        case.equation["noise"] = {"eigenvalues": "j^-2" if dimension == 1 else "(j1*j2)^-2"}
        drive = np.diag(functools.reduce(np.kron, [1 / np.arange(1, count + 1)] * dimension))
    elif noise == "profile":
        case.equation["noise"] = "scalar"
        drive, noise_modes = np.zeros((len(rates), 1)), [1] * dimension
        profile = 0
        for number in range(case.choose("driven_modes", [1, 2])):
            mode = math.prod(axis.eigenfunction(number) for axis in case.axes)
            index = np.ravel_multi_index([number] * dimension, [count] * dimension)
            values = np.broadcast_to(evaluate(case, mode, np.zeros(1)), (1, 1, modes.shape[1]))
            drive[index] = np.linalg.norm(values) / np.linalg.norm(modes[index])
            profile += mode
        diffusion = f"s*U/sqrt(T)*({formula(profile)})"
    elif noise in ("conserved", "dean_kawasaki"):
        [axis] = case.axes
        noise_modes = [count if axis.is_periodic else 2 * count]
        nodes, weights = axis.quadrature()
        drive = -axis.basis(count, nodes)[1] * weights @ axis.basis(noise_modes[0], nodes)[0].T
        diffusion = f"{strength}*L*dx({'dW' if noise == 'conserved' else 'sqrt(u/U)*dW'})"
    if noise not in ("multiplied", "dean_kawasaki"):
        case.equation["calculus"] = case.choose("calculus", ["ito", "stratonovich"])

    def covariance(first, second):
        """At the judged points, of two fields with these rates under the same noise."""
        total = np.stack([first[:, None] + second.conj(), first[:, None] + second])
        integral = np.divide(np.expm1(total), total, out=np.ones_like(total), where=total != 0)
        return np.einsum("ip,kij,jp->kp", modes, drive @ drive.T * integral, modes)

    variance = covariance(rates, rates)
    sigma = case.parameters["s"] = min(0.3, 0.03 / math.sqrt(abs(variance).max()))
    unit, other_unit = case.parameters["U"], case.parameters["V"]
    case.truth.update(mean=np.array(1.0), variance=sigma**2 * variance)
    case.equation.update(linear=operator.text, diffusion=diffusion, initial="U")
    case.equation["boundary"] = walls_of(case, sympy.Symbol("U"))
    case.sizes["modes"] = count
    case.measure = lambda values: mean_and_variance(values[:, -1, 0] / unit)
    fields = 1
    if noise == "shared":  # v is half as fast, and u + v shows the covariance
        fields = 2
        case.equation.update(
            fields=["u", "v"],
            linear={"u": operator.text, "v": f"0.5*({for_v(operator.text)})"},
            diffusion={"u": f"{strength}*dW", "v": f"{for_v(strength)}*dW_u"},
            initial={"u": "U", "v": "V"},
            boundary={name: walls_of(case, sympy.Symbol(name.upper())) for name in "uv"},
        )
        pairs = itertools.product([rates, rates / 2], repeat=2)
        variance = sum(covariance(first, second) for first, second in pairs)
        case.truth.update(mean=np.array(2.0), variance=sigma**2 * variance)
        case.measure = lambda values: mean_and_variance(
            values[:, -1, 0] / unit + values[:, -1, 1] / other_unit
        )
    add_increments(case, matched_normals(case, steps, drive.shape[1]), fields, noise_modes)


def sustained_mode(case):
    """A mode that a source holds up against its decay, under proportional noise."""
    steps = 32
    operator, eigenvalue = add_operator(case, steps)
    calculus = case.choose("calculus", ["ito", "stratonovich"])
    sigma = case.parameters["s"] = 0.2
    mode = math.prod(axis.eigenfunction(1) for axis in case.axes)
    rate = eigenvalue(sum(axis.mode(1)[0] ** 2 for axis in case.axes)).item()

    # The amplitude is 1 + d, with dd = (λd + c(1 + d)) dt + σ(1 + d) dW in Itô's sense.
    c = sigma**2 / 2 if calculus == "stratonovich" else 0
    growth = rate + c
    moments = [  # the rates of change of 1, E d, its conjugate, E|d|² and E d²
        [0, 0, 0, 0, 0],
        [c, growth, 0, 0, 0],
        [c, 0, growth.conjugate(), 0, 0],
        [sigma**2, c + sigma**2, c + sigma**2, 2 * growth.real + sigma**2, 0],
        [sigma**2, 2 * (c + sigma**2), 0, 0, 2 * growth + sigma**2],
    ]
    _, mean, _, absolute_square, square = linalg.expm(np.array(moments))[:, 0]
    variances = np.array([[absolute_square - abs(mean) ** 2], [square - mean**2]])
    shape = case.parameters["U"] * evaluate(case, mode, np.zeros(1)).ravel()
    case.truth.update(mean=(1 + mean) * shape, variance=variances * shape**2)
    case.equation.update(
        boundary=walls_of(case, sympy.Integer(0)),
        linear=operator.text,
        drift=f"U/T*({formula(-rate * mode)})",
        diffusion="s/sqrt(T)*u",
        noise="scalar",
        calculus=calculus,
        initial=f"U*({formula(mode)})",
    )
    case.sizes["modes"] = 7 if len(case.axes) == 1 else 3
    add_increments(case, matched_normals(case, steps, 1), 1, [1] * len(case.axes))
    case.measure = lambda values: mean_and_variance(values[:, -1, 0])


def noise_with_memory(case):
    """Coloured or fractional noise in an equation whose modes decay."""
    operator = OPERATORS[case.choose("linear", ["heat", "complex", "fourth"])]
    add_domain(case, ["value", "slope", "robin"], dimensions=[1])
    case.equation["boundary"] = walls_of(case, sympy.Integer(0))
    case.equation["complex"] = isinstance(operator.factor, complex)
    rate = operator.factor * add_stiffness(case, STEPS_WITH_MEMORY, operator.order)
    with_memory(case, operator, lambda squared: rate * squared ** (operator.order // 2))


def nonlocal_terms(case):
    with_nonlocal_terms(case, Axis)


def within_bounds(case):
    with_bounds(case, sys.modules[__name__])


def poisson_jumps(case):
    with_jumps(case, sys.modules[__name__])


def points_and_living_walls(case):
    manufactured_solution(case)
    exact = formula(case.solutions["u"] / sympy.Symbol("U", real=True))
    add_points(case, exact)
    add_living_walls(case, exact)


# With their weights. A manufactured solution costs several times as much as the others.
BOX_FAMILIES = {manufactured_solution: 8, exact_paths: 5, exact_variances: 5, sustained_mode: 2}
FAMILIES = BOX_FAMILIES | {
    dense_linear_part: 3,
    on_a_sphere: 2,
    nonlocal_terms: 2,
    points_and_living_walls: 3,
    in_a_cylinder: 1,
    at_long_steps: 2,
    poisson_jumps: 2,
    noise_with_memory: 2,
    with_sunset: 1,
    within_bounds: 2,
}


def draw(seed, families=FAMILIES):
    """The case of a seed. One whose source is too long for a formula is drawn again."""
    rng = random.Random(seed)
    [family] = rng.choices(list(families), list(families.values()))
    while True:
        units = {name: float(f"{10 ** rng.uniform(-9, 9):.2g}") for name in "TLUV"}
        case = Case(rng, 10 ** rng.uniform(-2, 4), units, [family.__name__])
        case.equation.update(parameters=case.parameters, t_final=units["T"])
        family(case)
        drifts = case.equation.get("drift")
        if not isinstance(drifts, dict) or max(map(len, drifts.values())) <= LONGEST_FORMULA:
            return case


@dataclass
class Verdict:
    outcome: str
    error: float = math.nan
    messages: list = field(default_factory=list)


def error_of(case):
    """Solve a case with the defaults, and return the largest relative error of its quantities."""
    solution = ts.solve(ts.equation(**case.equation), **case.sizes)
    values = solution.values(*(axis.points * case.parameters["L"] for axis in case.axes)).numpy()
    measured = case.measure(values.reshape(*values.shape[:2], -1, case.grid().shape[1]))
    errors = [
        abs(measured[name] - true).max() / abs(true).max() for name, true in case.truth.items()
    ]
    return float(np.max(errors))


def judge(case):
    """Solve a case, and say which of the `OUTCOMES` it has. A blow-up counts as a crash."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ts.SPDEWarning)
        try:
            error = error_of(case)
        except ts.InputError as refusal:
            return Verdict(REFUSED, messages=[str(refusal)])
        except Exception:
            return Verdict(CRASHED, messages=[traceback.format_exc(limit=-2)])
    messages = [str(each.message) for each in caught if issubclass(each.category, ts.SPDEWarning)]
    if error <= TOLERANCE:
        return Verdict(FALSE_ALARM if messages else RIGHT, error, messages)
    return Verdict(WARNED if messages else SILENT, error, messages)
