"""What the command prints where the output is not Unicode, as in a pipe on Windows."""

import ast
import io
import sys
from pathlib import Path

import pytest
from helpers import command
from networks import draw_nothing

import torchspde as ts
from torchspde._core.text import in_ascii

SMALL = ["problem=equation", "problem.noise=white", "modes=4", "steps=4", "paths=4"]
DATA = [*SMALL, "task.saves=2", "task.splits={valid:2,test:2}"]
NETWORK = ["~task.model", "+task.model={_target_:torch.nn.Conv2d,kernel_size:1}"]


@pytest.mark.filterwarnings("always::torchspde.SPDEWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        ["task=check"],
        ["task=convergence", "modes=[1,2]", "paths=4", "task.reference.steps=16"],
        ["task=simulate", *SMALL, "task.estimate_errors=false"],
        ["task=dataset", *DATA, "task.formats=[mat]", "task.estimate_errors=false"],
        ["task=train", *DATA, *NETWORK, "task.epochs=1"],
        ["problem=equation", "problem.drift='ξ*∇u'"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_tasks_and_errors_print_in_cp1252(tmp_path, monkeypatch, arguments):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    draw_nothing(monkeypatch)
    try:
        command(*arguments, "compile=false", f"output_dir={tmp_path / 'η'}")
    except SystemExit as stop:
        assert arguments[0] == "problem=equation"
        print(stop.code, file=sys.stderr)
    printed = stream.buffer.getvalue().decode("cp1252")
    assert printed and "\\u" not in printed


def test_every_sign_in_a_message_has_a_spelling():
    signs = set()
    for path in Path(ts.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and node not in docstrings:
                signs |= {sign for sign in str(node.value) if not sign.isascii()}
    # The bar has its own stand-ins, and the rest are looked for in a user's files.
    unprinted = set("█░\ufeff\u200b\ufffd")
    assert {sign for sign in signs - unprinted if "\\" in in_ascii(sign)} == set()
    assert in_ascii("a ≠ 10⁻³") == "a != 10^-^3"
