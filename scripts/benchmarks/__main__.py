"""Print the benchmark's table as Markdown."""

import argparse
import importlib.metadata
import os
import platform

import torch

from . import against_peers, allen_cahn, learning, plain_fft, scaling, schemes
from .timing import in_new_process

CASES = {
    case.__name__: case
    for case in (
        against_peers.linear_operator,
        against_peers.plain_function,
        against_peers.reaction_diffusion,
        against_peers.noise,
        against_peers.time_to_error,
        against_peers.one_path,
        schemes.schemes,
        scaling.startup,
        scaling.growth,
        scaling.transforms,
        scaling.one_large_path,
        scaling.yaml_twin,
        plain_fft.plain_fft,
        scaling.cube,
        allen_cahn.allen_cahn,
        learning.gradient,
        learning.phi41,
        learning.varied,
    )
}

parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
chosen = parser.parse_args().cases or list(CASES)
if unknown := set(chosen) - set(CASES):
    parser.error(f"unknown cases: {', '.join(unknown)}")

# JAX has no thread setting, so every contender is held to two cores.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = (
    "2"
)

versions = (
    f"{n} {importlib.metadata.version(n)}"
    for n in ("torch", "torchsde", "diffrax", "jax", "py-pde", "llvmlite")
)
print(f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}; {', '.join(versions)}\n")
print("| Work | Contender | Warm (s) | First call (s) | Figure |\n|---|---|--:|--:|--:|")
for name in chosen:
    # In a process of its own, a case's first call finds nothing compiled.
    for row in in_new_process(CASES[name].__module__.split(".")[-1], name):
        print(f"| {' | '.join(row)} |", flush=True)
