"""How far the mean of Φ⁴₃ moves from 5 to 33 modes an axis, with `sunset` and without.

One seed gives both resolutions the same noise in the modes that they share, so the differences are
taken path by path. It takes under a minute of one core.
"""

import argparse

from torch import Tensor

import torchspde as ts

DRIFTS = ("-g*wick(u^3)", "-g*wick(u^3) - 9*g^2*sunset*u")


def final_means(drift: str, modes: int, paths: int) -> Tensor:
    """The mean of u over the unit cube at the final time, for each path."""
    problem = ts.equation(
        boundary=["periodic"] * 3,
        drift=drift,
        parameters={"g": 10},
        noise="white",
        initial=0.5,
        t_final=0.04,
    )
    solution = ts.solve(problem, modes=modes, dt=2e-4, paths=paths, seed=0)
    return solution.coefficients[:, -1, 0, 0, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=64)
    paths = parser.parse_args().paths
    for drift in DRIFTS:
        moves = final_means(drift, 33, paths) - final_means(drift, 5, paths)
        error = moves.std() / paths**0.5
        print(f"{drift}: the mean moves by {moves.mean():+.4f}, with standard error {error:.4f}")


if __name__ == "__main__":
    main()
