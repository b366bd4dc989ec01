"""Released names and arguments stay, and the reference explains each of them."""

import inspect
import json
import re
import runpy
from pathlib import Path

import pytest
from public_names import interface, parameters, public

RELEASES = sorted((Path(__file__).parents[1] / "stored").glob("interface-*.json"))


def breaks(then, now):
    """What a program written against `then` could miss."""
    for name, old in then.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        new = {argument[0]: (place, *argument[1:]) for place, argument in enumerate(now[name])}
        for place, (argument, kind, need) in enumerate(old):
            if kind.startswith("VAR"):
                if argument not in new and not any(k == kind for _, k, _ in new.values()):
                    yield f"{name} no longer takes *{argument}"
            elif argument not in new:
                yield f"{name} lost {argument}"
            elif kind != "KEYWORD_ONLY" and new[argument][:2] != (place, kind):
                yield f"{name} moved {argument}"
            elif (need, new[argument][2]) == ("optional", "required"):
                yield f"{name} now requires {argument}"
        for argument, (_, kind, need) in new.items():
            added = all(argument != known for known, *_ in old) and not kind.startswith("VAR")
            if added and need == "required":
                yield f"{name} now requires {argument}"


def test_what_was_released_is_still_there():
    assert RELEASES
    for release in RELEASES:
        assert list(breaks(json.loads(release.read_text("utf-8")), interface())) == []


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (lambda now: now.pop("ts.Solution.values"), "ts.Solution.values is gone"),
        (lambda now: now.pop("task=simulate: task.saves"), "task=simulate: task.saves is gone"),
        (lambda now: now["ts.Dirichlet"].pop(2), "ts.Dirichlet lost right"),
        (lambda now: now["ts.Dirichlet"].reverse(), "ts.Dirichlet moved length"),
        (lambda now: now["ts.solve"].append(["z", "KEYWORD_ONLY", "required"]), "requires z"),
    ],
)
def test_a_break_is_noticed(change, found):
    now = interface()
    change(now)
    assert found in "\n".join(breaks(interface(), now))


def unexplained():
    hooks = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "conf.py"))["HOOKS"]
    for name, item in public():
        member = name.rpartition(".")[2]
        if member in hooks or (member == "forward" and not item.__doc__):
            continue
        if not (inspect.isroutine(item) or inspect.isclass(item) or isinstance(item, property)):
            continue
        text = inspect.getdoc(item) or ""
        entries = " ".join(re.findall(r"^ +([\w, *]+):", text, re.M))
        names = [p.name for p in parameters(item) if not p.name.startswith("_")]
        missing = [n for n in names if not re.search(rf"\b{n}\b", entries)]
        if missing or not text:
            yield f"{name}({', '.join(missing)})"


def test_every_public_name_and_argument_is_explained():
    assert list(unexplained()) == []
