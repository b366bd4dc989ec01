"""`max_seconds` for a mean that converges very slowly, under a noise that is costly to draw."""

import pytest

import torchspde as ts
from torchspde._multilevel.family import Family


def test_the_search_keeps_to_the_budget_and_owns_up_to_its_bias(monkeypatch):
    steps_taken = []
    solve = Family.solve

    def counted(family, rung, seed, paths, *others):
        steps_taken.append(rung.steps * len(paths))
        # Ten times as many take over two seconds.
        assert sum(steps_taken) < 4e6
        return solve(family, rung, seed, paths, *others)

    monkeypatch.setattr(Family, "solve", counted)
    problem = ts.equation(
        boundary="neumann",
        fields=["u", "v"],
        diffusion={"u": "dW", "v": "u*dW"},
        noise={"spectrum": "scalar", "hurst": 0.3},
    )
    with pytest.warns(ts.SPDEWarning, match="was not reached"):
        found = ts.expectation(problem, functional="v^2", modes=1, tolerance=0.05, max_seconds=0.4)
    assert abs(found.value - 1.112) < 2 * found.error
