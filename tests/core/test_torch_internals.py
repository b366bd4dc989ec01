"""One module names PyTorch's private parts, and solves stay right without any of them."""

import ast
import math
import re
import warnings
from pathlib import Path

import pytest
import torch
from fresh_python import run_program
from torch import nn

import torchspde as ts
from torchspde._core import torch_internals
from torchspde._storage.fingerprint import fingerprint

SOURCE = Path(torch_internals.__file__).read_text()
PATHS = sorted(set(re.findall(r'"(torch[\w.]*:[\w.]+)"', SOURCE)))
ATTRIBUTES = sorted(set(re.findall(r'_attribute\(.+?, "(\w+)"\)', SOURCE)))
# These are imported on demand, which takes seconds.
OF_THE_COMPILER = ("torch._dynamo", "torch._inductor", "torch._functorch")


def hide(monkeypatch, hidden):
    """Hide the names that end in `hidden` from torchspde, and not from PyTorch itself."""
    find = torch_internals._find
    attribute = torch_internals._attribute
    monkeypatch.setattr(
        torch_internals, "_find", lambda name: None if name.endswith(hidden) else find(name)
    )
    monkeypatch.setattr(
        torch_internals,
        "_attribute",
        lambda thing, name: None if name == hidden else attribute(thing, name),
    )


def test_this_pytorch_has_every_name():
    """A name that has gone makes solves slower with no other sign."""
    quick = [name for name in PATHS if not name.startswith(OF_THE_COMPILER)]
    assert len(quick) > 10
    assert [name for name in quick if torch_internals._find(name) is None] == []


class Growth(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def forward(self, u):
        u *= self.rate
        return u


@pytest.mark.parametrize("hidden", [*PATHS, *ATTRIBUTES])
def test_a_solve_and_its_gradient_are_right_without_a_name(hidden, monkeypatch):
    hide(monkeypatch, hidden)
    growth = Growth()
    problem = ts.SPDE(
        basis=ts.Neumann(),
        linear=ts.Laplacian(0.1),
        drift=ts.PointwiseDrift(growth),
        diffusion=ts.AdditiveDiffusion(0.0),
        noise=ts.QWiener(lambda j: (1.0 + j) ** -2),
        initial=1.0,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not compile")
        solution = ts.solve(
            problem, ts.ExponentialEuler(), modes=4, steps=8, paths=2, compile=True, recompute=True
        )
    mean = solution.coefficients[0, -1, 0]
    mean.backward()
    # Euler's method for u' = rate·u, on the constant mode.
    assert mean.item() == pytest.approx((1 + 0.5 / 8) ** 8)
    assert growth.rate.grad.item() == pytest.approx((1 + 0.5 / 8) ** 7)


@pytest.mark.parametrize("hidden", ATTRIBUTES)
def test_a_fingerprint_sees_all_of_a_module_without_a_name(hidden, monkeypatch):
    hide(monkeypatch, hidden)
    network = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1))
    changes = [
        lambda: None,
        lambda: nn.init.constant_(network[0].weight, math.pi),
        lambda: network[1].running_mean.add_(1),
        lambda: network.register_forward_hook(lambda module, given, result: 2 * result),
        lambda: network.register_forward_pre_hook(lambda module, given: None),
    ]
    digests = set()
    for change in changes:
        change()
        digests.add(fingerprint({"network": network}).digest)
    assert len(digests) == len(changes)


def test_torchspde_imports_and_solves_without_any_of_them():
    program = f"""
import pkgutil, torch
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve("torch:missing" if name in {PATHS} else name)
# The fall-back would import the compiler.
torch.compiler.disable = lambda function: function
import torchspde as ts
solution = ts.solve(ts.problems.reaction_diffusion(), ts.DFMM(), modes=16, steps=400, paths=40)
assert not solution.compiled and solution.coefficients.isfinite().all()
"""
    run_program(program)


def private_names_in(tree):
    """Dotted names from `torch` with a private part, and private attributes of its objects."""
    theirs = {*ATTRIBUTES, *re.findall(r"[.:](_\w+)\b", " ".join(PATHS))}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and not node.level:
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute) and (node.attr[0] == "_" or node.attr in theirs):
            names = [ast.unparse(node)]
            # Our own classes use some of the same names.
            if node.attr in theirs and not names[0].startswith(("self.", "dataset.")):
                yield names[0]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            names = [node.value]
            if node.value in theirs:
                yield node.value
        else:
            continue
        yield from (name for name in names if re.match(r"(torch|nn)(\.\w+)*\._[A-Za-z]", name))


def test_no_other_module_names_a_private_part_of_pytorch():
    found = [
        f"{path.name}: {name}"
        for path in Path(ts.__file__).parent.rglob("*.py")
        if path.name != "torch_internals.py"
        for name in private_names_in(ast.parse(path.read_text()))
    ]
    assert found == []
