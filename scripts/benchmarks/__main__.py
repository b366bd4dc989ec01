"""Print the benchmark's tables as Markdown."""

import argparse
import importlib.metadata
import os
import platform
import sys
import time

import torch

from .tables import Table, line, markdown, overview
from .timing import CLOCK, ROWS, in_new_process

# Groups are functions, listed by module. These give rows of one common table.
ROW_GROUPS = {
    "against_peers": [
        "linear_operator",
        "plain_function",
        "reaction_diffusion",
        "noise",
        "one_path",
    ],
    "strong_error": ["time_to_error"],
    "schemes": ["schemes"],
    "scaling": ["startup", "growth", "transforms", "one_large_path", "yaml_twin", "cube"],
    "plain_fft": ["plain_fft"],
    "allen_cahn": ["allen_cahn"],
    "learning": ["gradient", "phi41", "varied"],
}
# These give tables of their own.
TABLE_GROUPS = {
    "fields": ["fields", "fields_two_cores", "field_gradient"],
    "overheads": [
        "threads",
        "awkward_sizes",
        "repeated_solve",
        "paused_run",
        "bounded_step",
        "step_with_memory",
        "first_call",
        "engine_choice",
        "field_memory",
    ],
    "strong_error": ["against_heun"],
    "sphere": ["sphere"],
}
ON_ONE_CORE = {"fields", "field_gradient", "awkward_sizes", "sphere"}


def modules_by_group(groups: dict[str, list[str]]) -> dict[str, str]:
    return {name: module for module, names in groups.items() for name in names}


def run(group: str) -> list[list]:
    """In a process of its own, a group's first call finds nothing compiled."""
    start = time.perf_counter()
    results = in_new_process(MODULES[group], group, cores=1 if group in ON_ONE_CORE else 2)
    print(f"{group} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return results


def print_rows(groups: list[str]) -> None:
    print()
    print(markdown(["Work", "Contender", "Warm (s)", "First call (s)", "Figure"], [], 2))
    for group in groups:
        for row in run(group):
            print(line(row), flush=True)


def print_tables(groups: list[str]) -> None:
    tables = []
    for group in groups:
        for table in map(Table._make, run(group)):
            if table.rows:
                print(f"\n{table.as_markdown()}", flush=True)
                tables.append(table)
    if len(tables) > 1:
        print(f"\n{overview(tables)}")


ROW_MODULES = modules_by_group(ROW_GROUPS)
TABLE_MODULES = modules_by_group(TABLE_GROUPS)
MODULES = ROW_MODULES | TABLE_MODULES

parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
parser.add_argument("groups", nargs="*", help=f"any of {', '.join(MODULES)}; all by default")
parser.add_argument("--tables", action="store_true", help="the groups with tables of their own")
parser.add_argument("--rows", default="", help="in those, only cases that match this pattern")
parser.add_argument(
    "--cpu-time", action="store_true", help="for a busy machine: one core, and its CPU time"
)
arguments = parser.parse_args()
groups = arguments.groups or list(TABLE_MODULES if arguments.tables else MODULES)
if unknown := set(groups) - set(MODULES):
    parser.error(f"unknown groups: {', '.join(unknown)}")
os.environ[ROWS] = arguments.rows
if arguments.cpu_time:
    os.environ[CLOCK] = "process_time"
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

packages = ("torch", "torchsde", "diffrax", "exponax", "jax", "py-pde", "llvmlite")
versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
print(f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}; {versions}")
if row_groups := [group for group in groups if group in ROW_MODULES]:
    print_rows(row_groups)
print_tables([group for group in groups if group in TABLE_MODULES])
