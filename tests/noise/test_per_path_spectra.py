"""Spectra whose arguments have a value for each path."""

import torch

import torchspde as ts


def test_a_formula_in_a_learned_column_gives_each_path_its_own_spectrum():
    def last_state(q, paths):
        noise = {"spectrum": "matern", "length_scale": "0.1 + q"}
        problem = ts.equation(boundary=["periodic"] * 2, parameters={"q": q}, noise=noise)
        return ts.solve(problem, modes=(6, 5), steps=2, paths=paths).coefficients[:, -1]

    column = torch.nn.Parameter(torch.tensor([[0.1], [0.2], [0.3]], dtype=torch.float64))
    alone = [last_state(q, range(path, path + 1)) for path, q in enumerate([0.1, 0.2, 0.3])]
    torch.testing.assert_close(last_state(column, 3), torch.cat(alone))
