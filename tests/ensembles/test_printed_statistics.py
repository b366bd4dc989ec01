"""What a simulation says about itself."""

import numpy as np

import torchspde as ts
from torchspde._app.tasks.simulate import _last_figures
from torchspde._ensembles.moments import Summary


def test_a_margin_wider_than_the_variance_is_shown_as_a_range():
    def shown(margin):
        return _last_figures(Summary(*np.array([[1.0], [0.1], [0.02], [margin]])))[-1]

    assert shown(83.0) == "0 to 83"
    assert shown(0.01) == "0.01"


def test_statistics_name_the_scheme_that_was_chosen():
    problem = ts.equation(diffusion=1, noise="scalar")
    sizes = {"modes": 2, "steps": 2, "paths": 2, "compile": False}
    assert ts.simulate(problem, **sizes).scheme == ts.solve(problem, **sizes).scheme
