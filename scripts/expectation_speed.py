"""Time ts.expectation against plain Monte Carlo, for E‖X(1)‖² on reaction_diffusion at 5e-4.

Plain Monte Carlo is told for free the bias of each size and the variance, and takes the N, K, M
and paths that reach the tolerance soonest. Its time is that of a sample of its paths, scaled, and
leaves out compiling. The biases in space and time are added without their signs, since sizes at
which they cancel can be found only from the answer. The time of ts.expectation is all of it.
"""

import math
import statistics
import time

import torch

import torchspde as ts

TOLERANCE, SEEDS = 5e-4, 5
PROBLEM, SCHEME = ts.problems.reaction_diffusion(), ts.DFMM()
SPACES = [(8, 8), (10, 8), (10, 10), (12, 8), (12, 12), (14, 10), (14, 14), (16, 12), (16, 16)]


def energy(solution: ts.Solution) -> torch.Tensor:
    return solution.coefficients[:, -1].square().sum(-1)


def sample(modes: int, noise_modes: int, steps: int, paths: int) -> torch.Tensor:
    sizes = {"modes": modes, "noise_modes": noise_modes, "steps": steps}
    return energy(ts.solve(PROBLEM, SCHEME, **sizes, paths=paths, compile=True))


def seconds_per_path(modes: int, noise_modes: int, steps: int, paths: int) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        sample(modes, noise_modes, steps, paths)
        times.append(time.perf_counter() - start)
    return min(times) / paths


def multilevel() -> list[float]:
    # The solver's own native code is compiled once in a process, for either method.
    ts.solve(ts.problems.linear_operator(), ts.CDFM(), modes=3, steps=4, compile=True)
    times = []
    for seed in range(SEEDS):
        start = time.perf_counter()
        result = ts.expectation(PROBLEM, SCHEME, energy, TOLERANCE, seed)
        times.append(time.perf_counter() - start)
        print(f"seed {seed}: {times[-1]:.2f} s  {result}")
    return times


def plain() -> float:
    # The bias in time is c/M, so a doubling from M removes c/2M.
    c = 2 * 256 * (sample(8, 8, 256, 20_000) - sample(8, 8, 512, 20_000)).mean().abs().item()
    fine = sample(32, 32, 128, 40_000)
    variance, offers = fine.var().item(), []
    print(f"\nvariance {variance:.4f}, bias in time {c:.3f}/M")
    for n, k in SPACES:
        in_space = (sample(n, k, 128, 40_000) - fine).mean().abs().item()
        paths = {
            steps: math.ceil(variance / (TOLERANCE**2 - (in_space + c / steps) ** 2))
            for steps in range(64, 2**14, 64)
            if in_space + c / steps < TOLERANCE
        }
        if not paths:
            print(f"N={n} K={k}: the bias in space is {in_space:.1e}")
            continue
        steps = min(paths, key=lambda steps: steps * paths[steps])
        offers.append(paths[steps] * seconds_per_path(n, k, steps, 4096))
        print(
            f"N={n} K={k} M={steps}, {paths[steps]} paths: bias in space {in_space:.1e}, "
            f"{offers[-1]:.1f} s"
        )
    return min(offers)


if __name__ == "__main__":
    first, *later = multilevel()
    rival, usual = plain(), statistics.mean(later)
    print(f"\nplain Monte Carlo: {rival:.1f} s on {torch.get_num_threads()} thread(s)")
    print(f"ts.expectation, with compiling: {first:.2f} s, {rival / first:.1f} times faster")
    print(
        f"ts.expectation, mean of the later seeds: {usual:.2f} s, {rival / usual:.1f} times faster"
    )
