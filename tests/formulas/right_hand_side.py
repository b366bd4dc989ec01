"""The drift of an equation in formulas, as a solution that can be read at any points."""

import warnings

import torchspde as ts


class _DriftAlone(ts.Stepper):
    def step(self, state, dW):
        return self.F(state)

    def evaluations(self, n, k, pointwise):
        return ts.Evaluations(drift=n, diffusion=0, normals=0)


def drift_of(drift, modes=16, options=None, **keys):
    """Its last frame is P_N F of the initial value, plus what the walls' data add to a solution."""
    problem = ts.equation(**{"linear": 0} | keys, drift=drift)
    options = {"compile": False} | (options or {})
    with warnings.catch_warnings():
        # The checks find that this is no scheme.
        warnings.simplefilter("ignore", ts.SPDEWarning)
        return ts.solve(problem, _DriftAlone(), modes=modes, steps=1, **options)
