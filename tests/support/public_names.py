"""The public interface as data. Run it with a file name to record it for a release."""

import inspect
import json
import sys
from pathlib import Path

import yaml

import torchspde as ts

MODULES = {"ts": ts, **{f"ts.{n}": getattr(ts, n) for n in ("ml", "problems", "spectra", "theory")}}


def _is_ours(item):
    return str(getattr(item, "__module__", "")).startswith("torchspde")


def _members(cls):
    """Without those of PyTorch's and Python's own classes."""
    names = {
        name
        for base in filter(_is_ours, cls.__mro__)
        for name in (*vars(base), *inspect.get_annotations(base))
    }
    return sorted(name for name in names if not name.startswith("_"))


def public():
    """Each name with its object. An attribute that only instances have is None."""
    for prefix, module in MODULES.items():
        own = [n for n, item in vars(module).items() if n[0] != "_" and _is_ours(item)]
        for name in getattr(module, "__all__", own):
            item = getattr(module, name)
            yield f"{prefix}.{name}", item
            for member in _members(item) if inspect.isclass(item) else ():
                yield f"{prefix}.{name}.{member}", getattr(item, member, None)


def parameters(item):
    if item is ts.Solution:
        # Its own signature hides the private fields, which it must still take.
        item = item.__init__
    try:
        found = inspect.signature(item).parameters.values() if callable(item) else []
    except ValueError:
        return []
    return [p for p in found if p.name != "self"]


def _keys(tree, prefix):
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if key not in ("defaults", "hydra", "_target_"):
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")


def config_names():
    """The choices of each group, and the keys of the root and of each task."""
    root = Path(ts.__file__).parents[1] / "conf"
    for file in sorted(root.rglob("*.yaml")):
        name = "=".join(file.relative_to(root).with_suffix("").parts)
        yield name
        if file.parent.name in ("conf", "task"):
            yield from _keys(yaml.safe_load(file.read_text("utf-8")), f"{name}: ")


def interface():
    def spelled(p):
        return [p.name, p.kind.name, "required" if p.default is p.empty else "optional"]

    python = {name: [spelled(p) for p in parameters(item)] for name, item in public()}
    return python | {name: [] for name in config_names()}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
