"""Run the engine's tests once for each private name of PyTorch's, with that name hidden.

Other arguments go to pytest, in place of the engine's tests. A name is hidden from torchspde, from
before its import, and not from PyTorch itself. Where that rules out fusing or CUDA graphs, the
tests that are marked as needing them are skipped, and the others must still find the right numbers.
"""

import argparse
import gc
import multiprocessing
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
ENGINE_TESTS = ["tests/fused", "tests/engines"]


def private_names() -> list[str]:
    """Every name that torchspde looks up: "module:attribute", or an attribute of an object."""
    source = (ROOT / "torchspde/_core/torch_internals.py").read_text()
    paths = re.findall(r'"(torch[\w.]*:[\w.]+)"', source)
    attributes = re.findall(r'_attribute\(.+?, "(\w+)"\)', source)
    return sorted({*paths, *attributes})


def hide(hidden: str) -> None:
    resolve = pkgutil.resolve_name

    def resolve_unless_hidden(name: str) -> object:
        if name.startswith("torch") and name.endswith(hidden):
            raise AttributeError(name)
        return resolve(name)

    pkgutil.resolve_name = resolve_unless_hidden
    from torchspde._core import torch_internals

    attribute = torch_internals._attribute
    torch_internals._attribute = lambda thing, name: (
        None if name == hidden else attribute(thing, name)
    )


def lost_engines() -> list[str]:
    """The marks of the tests whose engine cannot be had now."""
    import torchspde as ts
    from torchspde._core import torch_internals

    rate = torch.ones((), requires_grad=True)
    problem = ts.SPDE(ts.Neumann(), ts.Laplacian(rate))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fuses = ts.solve(problem, modes=2, steps=1, compile=True).compiled
    can_compile = not (
        torch_internals.may_be_in_func_transform() or torch_internals.may_be_in_forward_mode()
    )
    lost = [] if fuses else ["needs_fusing"]
    knows_writes = not torch_internals.may_write_in_place(torch.ops.aten.view.default)
    if torch_internals.missing_for_graphs() or not can_compile or not knows_writes:
        lost.append("needs_graphs")
    return lost


class Expectations:
    """A plugin for pytest, which adapts the tests to the engines that are lost."""

    def __init__(self, lost: list[str]) -> None:
        self.lost = lost

    @pytest.fixture(autouse=True)
    def may_run_eagerly(self, request: pytest.FixtureRequest) -> None:
        if "needs_fusing" in self.lost:
            request.module.CAN_FUSE = False

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        for item in items:
            if any(item.get_closest_marker(mark) for mark in self.lost):
                item.add_marker(pytest.mark.skip(reason="its engine needs the hidden name"))
            elif self.lost:
                item.add_marker(pytest.mark.filterwarnings("ignore:.*did not compile"))


def run_without(name: str, arguments: list[str]) -> None:
    hide(name)
    lost = lost_engines()
    print(f"\nWithout {name}", *(f"[skipping {mark}]" for mark in lost), flush=True)
    sys.exit(pytest.main(["-q", "--no-header", *arguments], [Expectations(lost)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--names", default="", help="a pattern for the names to hide (all)")
    options, arguments = parser.parse_known_args()
    names = [name for name in private_names() if re.search(options.names, name)]
    # Forked runs share these slow imports.
    pkgutil.resolve_name("torch._dynamo")
    gc.freeze()
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    failed = []
    for name in names:
        process = context.Process(target=run_without, args=(name, arguments or ENGINE_TESTS))
        process.start()
        process.join()
        if process.exitcode:
            failed.append(name)
    print(f"\nThe tests pass without {len(names) - len(failed)} of {len(names)} names.")
    if failed:
        sys.exit(f"They fail without: {', '.join(failed)}")


if __name__ == "__main__":
    main()
