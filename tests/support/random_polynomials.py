"""Random equations with polynomial terms, or nearly so, and the options to solve them with."""

import random

import torchspde as ts


class Clipped(ts.ExponentialEuler):
    """A user's scheme, which takes a function of b that is no polynomial."""

    def step(self, state, dW):
        B = self.B
        u = B.argument(state)
        noise = B.project(B.times(B(state.t, u).tanh(), dW))
        return self.propagate(state.y + self.h * self.F(state) + noise)


_FOR_ANY_NOISE = [
    ts.ExponentialEuler,
    ts.LinearImplicitEuler,
    ts.ETDRK4,
    ts.Milstein,
    ts.ExponentialMilstein,
    ts.CDFM,
    ts.DFM,
    ts.Strang,
    Clipped,
]
_FOR_POINTWISE_NOISE = [ts.DFMM, ts.RKS, ts.WagnerPlaten]
_WALLS = ["periodic", "periodic", "neumann", "dirichlet"]


class RandomPolynomials:
    """The `keys` of an equation, a `scheme` and the `sizes` of a run, all from a seed."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        pick = self._random.choice
        self._axes = "xyz"[: pick([1, 1, 1, 2, 2, 3])]
        self._fields = pick([["u"], ["u"], ["u", "v"]])
        self._is_complex = self._happens(0.15)
        walls = [pick(_WALLS) for _ in self._axes]
        if self._happens(0.1):
            walls[-1] = {"robin": [1, 1, 0]}
        self.keys = {
            "fields": self._fields,
            "complex": self._is_complex,
            "boundary": walls,
            "length": 2.0,
            "linear": "0.01*lap",
            "t_final": 0.02,
            "initial": {"random": {"eigenvalues": 0.02}},
        }
        most = {1: 14, 2: 7, 3: 4}[len(self._axes)]
        modes = [self._random.randint(2, most) for _ in self._axes]
        self.sizes = {"modes": modes, "steps": 2, "paths": 2}
        self._has_wick_powers = not self._is_complex and self._happens(0.1)
        self.keys["drift"] = {field: self._drift() for field in self._fields}
        self.scheme = pick(_FOR_ANY_NOISE)()
        if self._has_wick_powers:
            self.keys["noise"] = "white"
        elif self._happens(0.7):
            self._add_noise(modes)

    def _happens(self, chance):
        return self._random.random() < chance

    def _derivative(self):
        return "d" + self._random.choice(self._axes)

    def _factor(self):
        field = self._random.choice(self._fields)
        d = self._derivative()
        others = [f"{d}({field})", f"lap({field})", f"{d}(invlap({field}))"]
        others += [f"invlap({d}({field}))", f"invlap({field}^2)", f"invlap({field}*{d}(u))"]
        if self._is_complex:
            others += [f"conj({field})", f"abs({field})^2", f"re({field})"]
        return field if self._happens(0.6) else self._random.choice(others)

    def _term(self):
        pick = self._random.choice
        if self._has_wick_powers:
            return pick(["wick(u^3)", "wick(u^2)", "wick(dx(u)^2)", "dx(wick(u^2))"])
        product = "*".join(self._factor() for _ in range(pick([1, 2, 2, 2, 3, 3, 4])))
        forms = ["{}"] * 8 + [self._derivative() + "({})"] * 3 + ["lap({})", "cos(t)*{}"]
        forms += ["{} + exp(sin(3*x))", "{} + 1", "integral(u^2)*{}", "x*{}", "sin({})"]
        return pick(forms).format(product)

    def _drift(self):
        terms = [self._term() for _ in range(self._random.choice([0, 1, 1, 1, 1, 2]))]
        return " + ".join(terms) or 0

    def _add_noise(self, modes):
        pick = self._random.choice
        noise = {"spectrum": "white"}
        if self._happens(0.4):
            noise["basis"] = [pick(_WALLS) for _ in self._axes]
        if self._is_complex:
            noise["complex"] = self._happens(0.5)
        self.keys["noise"] = "scalar" if self._happens(0.2) else noise
        if self.keys["noise"] != "scalar" and self._happens(0.5):
            self.sizes["noise_modes"] = [self._random.randint(1, 2 * count) for count in modes]
        last = self._fields[-1]
        factors = ["u", "u", "u", f"1 + {last}", "u^2", f"u*{last}", "cos(t)", "sin(u)", "1", "0"]
        if self._happens(0.25):
            d = self._derivative()
            factors = [f"{d}(u)*dW", f"{d}(u*dW)", f"{d}(u^2*dW)", f"u*{d}(dW)", "div(u*dW)"]
        elif self._happens(0.3):
            self.scheme = pick(_FOR_POINTWISE_NOISE)()
        self.keys["diffusion"] = {field: f"0.5*({pick(factors)})" for field in self._fields}
        self.keys["calculus"] = pick(["ito", "ito", "stratonovich"])
        if len(self._fields) > 1 and self._happens(0.3):
            self.keys["correlation"] = [[1, -0.5], [-0.5, 1]]
