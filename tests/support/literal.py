"""The paper's formulas in plain NumPy, one path at a time, sharing no code with torchspde."""

import numpy as np


def mu_linear_operator(y, i, j):
    return y[i - 1] / (i**4 + j**4)


def mu_mixed_bases(y, i, j):
    return sum(y[p - 1] / (i**3 + p**4) for p in range(1, len(y) + 1)) / j**2


def mu_nonlinear_operator(y, i, j):
    total = 0.0
    for p in range(1, j**2 + 1):
        bracket = 0.0
        if (j - 1) ** 2 + 1 <= min(i, p) and max(i, p) <= j**2:
            bracket += 1 / (i + j + p**2)
        for r in range(j - 1):
            if r**2 + 1 <= min(i, p) and max(i, p) <= (r + 1) ** 2:
                bracket += 1 / (r + 1) / (i + r + 1 + p**2)
        total += np.exp(-((y[p - 1] if p <= len(y) else 0) ** 2)) / (i**1.5 * j**2) * bracket
    return total


class Equation:
    """One of the five problems at N modes and K noise modes, under collocation."""

    def __init__(self, name, n, k):
        self.n, self.k, self.name = n, k, name
        i, j = np.arange(1, n + 1), np.arange(1, k + 1)
        x = i / (n + 1)
        self.sines = np.sqrt(2) * np.sin(np.pi * np.outer(x, i))
        self.lam = np.pi**2 * i**2 * (1 if name == "heat_exact" else 0.01)
        self.start = i**-2.0 if name == "heat_exact" else np.zeros(n)
        self.pointwise = name in ("heat_exact", "reaction_diffusion")
        if name == "heat_exact":
            self.eta, self.noise_basis = np.ones(1), np.ones((n, 1))
            self.b, self.db = (lambda u: u), (lambda u: 1.0)
        elif name == "reaction_diffusion":
            self.eta, self.noise_basis = j**-2.0, np.sqrt(2) * np.sin(np.pi * np.outer(x, j))
            self.b = lambda u: (1 - u) / (1 + u**2)
            self.db = lambda u: (u**2 - 2 * u - 1) / (1 + u**2) ** 2
        else:
            self.eta, self.mu = j**-3.0, globals()["mu_" + name]

    def project(self, values):
        return self.sines.T @ values / (self.n + 1)

    def F(self, y):
        return 0 * y if self.name == "heat_exact" else self.project(1 - self.sines @ y)

    def B(self, y):
        if self.pointwise:
            return self.project(self.b(self.sines @ y)[:, None] * self.noise_basis)
        rows = range(1, self.n + 1)
        return np.array([[self.mu(y, i, j) for j in range(1, self.k + 1)] for i in rows])

    def dB(self, y, v):
        """B'(y)v by the complex step, which is exact to rounding."""
        return self.B(y + 1e-30j * v).imag / 1e-30


def step(scheme, eq, y, dbeta, h, implicit):
    root, B = np.sqrt(eq.eta), eq.B(y)
    dW = root * dbeta
    decay = 1 / (1 + h * eq.lam) if implicit else np.exp(-h * eq.lam)
    euler = y + h * eq.F(y) + B @ dW
    if scheme == "LinearImplicitEuler":
        return euler / (1 + h * eq.lam)
    if scheme == "ExponentialEuler":
        return decay * y + (decay - 1) / -eq.lam * eq.F(y) + decay * (B @ dW)
    if scheme == "CDFM":
        total = euler + (eq.B(y + np.sqrt(h) / 2 * B @ dW) - B) @ dW / np.sqrt(h)
        for j in range(eq.k):
            total = total + (eq.B(y - h / 2 * root[j] * B[:, j])[:, j] - B[:, j]) * root[j]
        return decay * total
    if not eq.pointwise:
        total = euler + eq.dB(y, B @ dW) @ dW / 2
        for j in range(eq.k):
            total = total - h / 2 * eq.eta[j] * eq.dB(y, B[:, j])[:, j]
        return decay * total

    u, w, q = eq.sines @ y, eq.noise_basis @ dW, eq.noise_basis**2 @ eq.eta
    b = eq.b(u)
    if scheme == "DFMM":
        pb = eq.sines @ eq.project(b)
        extra = (eq.b(u + np.sqrt(h) / 2 * pb * w) - b) * w / np.sqrt(h)
        extra = extra + (eq.b(u - h / 2 * pb) - b) * q
    elif scheme == "RKS":
        extra = (eq.b(u + np.sqrt(h) * b) - b) / np.sqrt(h) * (w**2 - h * q) / 2
    else:
        extra = eq.db(u) * b * (w**2 - h * q) / 2
    return decay * (euler + eq.project(extra))


def solve(name, scheme, modes, increments, implicit=False):
    """The coefficients after every step, shaped (paths, steps + 1, modes)."""
    _, steps, noise_modes = increments.shape
    eq, paths = Equation(name, modes, noise_modes), []
    for path in increments:
        states = [eq.start]
        for dbeta in path:
            states.append(step(scheme, eq, states[-1], dbeta, 1 / steps, implicit))
        paths.append(states)
    return np.array(paths)
