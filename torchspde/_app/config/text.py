"""Reading a YAML file as editors really save it."""

import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import cast

import yaml

from ..._core.errors import InputError
from ..._core.tensors import leaves
from ..._core.types import JsonDict
from ..._formulas.sheets import decoded
from ..._formulas.tables import file_entries
from . import limits

# These keys hold a name or a path, whatever it looks like.
TEXT_KEYS = ("output_dir", "cache_dir", "task.title", "task.start")
_TAG = "tag:yaml.org,2002:"
_HINTS = {"\\t": " Indent with spaces, not tabs.", "'`'": " Remove the ``` lines around it."}
_UNDECODED = "\ufffd"


def _is_flag(key: str) -> bool:
    """Whether this key of a problem takes true or false."""
    return re.fullmatch(r"(?!problem\.parameters\.\w+$).*\.(ends|complex)", key) is not None


def _is_text(key: str, node: yaml.Node, in_formulas: bool) -> bool:
    """Whether the value of `key` is text, although YAML has taken it for something else."""
    if key in TEXT_KEYS:
        return node.tag != f"{_TAG}null"
    # A field or a parameter may be called NO or on.
    is_formula = key.startswith("problem.") and in_formulas and not _is_flag(key)
    return is_formula and node.tag == f"{_TAG}bool"


def _as_text(node: yaml.Node) -> yaml.Node:
    if not isinstance(node, yaml.ScalarNode):
        return node
    return yaml.ScalarNode(f"{_TAG}str", node.value, node.start_mark, node.end_mark)


def _keep_text(node: yaml.Node, key: str = "", in_formulas: bool = True) -> yaml.Node:
    """Undo YAML's guess of a type wherever a name is meant."""
    if isinstance(node, yaml.SequenceNode):
        node.value = [_keep_text(item, f"{key}.", in_formulas) for item in node.value]
    elif isinstance(node, yaml.MappingNode):
        in_formulas &= all(name.value != "_target_" for name, _ in node.value)
        for index, (name, item) in enumerate(node.value):
            if not isinstance(name, yaml.ScalarNode):
                problem = "a key must be a name. Put text with [ or { in quotes"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=name.start_mark)
            hint = _hint_for_lone_key(name) if item.value == "" else None
            if hint:
                raise yaml.MarkedYAMLError(problem=hint, problem_mark=name.start_mark)
            merged = name.tag == f"{_TAG}merge"
            is_name = key == "task.functionals" or name.tag in (f"{_TAG}bool", f"{_TAG}null")
            inner = key if merged else f"{key}.{name.value}".lstrip(".")
            node.value[index] = (
                _as_text(name) if is_name and not merged else name,
                _keep_text(item, inner, in_formulas),
            )
    return _as_text(node) if _is_text(key, node, in_formulas) else node


def _hint_for_lone_key(name: yaml.ScalarNode) -> str | None:
    """The fix for a key with no value, which YAML makes of what it cannot split within braces."""
    pair = re.fullmatch(r"(\w+) ?[:=] ?(.+)", name.value)
    if pair:
        return f"write {pair[1]}: {pair[2]}, with a colon and a space"
    if re.fullmatch(r"\d[\d.eE-]*|[^(]*\).*", name.value):
        return (
            f"the comma before {name.value} ends a value. For a decimal comma write a point, and "
            "put a formula with a comma in quotes"
        )
    return None


class _Loader(yaml.SafeLoader):
    """YAML 1.1 without its traps: 010 is ten, 1e3 is a number, and a repeated key is an error."""

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self.path = path
        self.depth = 0
        self.values = 0
        self.repeats = limits.Repeats("aliases")

    def _count_repeated(self, where: str, node: yaml.Node, depth: int) -> None:
        """Count all that an alias to `node` repeats."""
        self.repeats.add(where, node.value)
        # A collection that has not ended yet holds the alias itself.
        limits.require_depth(where, depth if node.end_mark else limits.MOST_DEPTH + 1)
        if isinstance(node, yaml.CollectionNode):
            for child in leaves(node.value):
                self._count_repeated(where, cast(yaml.Node, child), depth + 1)

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node:
        event = self.peek_event()
        where = f"{self.path}, line {event.start_mark.line + 1}"
        limits.require_depth(where, self.depth)
        self.values += 1
        if self.values > limits.MOST_VALUES:
            raise InputError(
                f"{self.path} has more than {limits.MOST_VALUES} values. Put a large table in a "
                ".csv or .npy file, and name that as {file: ...}."
            )
        self.depth += 1
        node = cast(yaml.Node, super().compose_node(parent, index))
        self.depth -= 1
        if isinstance(event, yaml.AliasEvent):
            self._count_repeated(where, node, self.depth)
        return node

    def construct_document(self, node: yaml.Node) -> object:
        return super().construct_document(_keep_text(node))

    def construct_object(self, node: yaml.Node, deep: bool = False) -> object:
        try:
            return super().construct_object(node, deep)
        except (ValueError, KeyError, TypeError, AttributeError, IndexError):
            problem = f"this is not a valid {node.tag.removeprefix(_TAG)}"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None

    def construct_mapping(
        self, node: yaml.MappingNode, deep: bool = False
    ) -> dict[Hashable, object]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) else node.value

    def construct_real(self, node: yaml.ScalarNode) -> float | str:
        # YAML would read 1:30.5 in base 60.
        return node.value if ":" in node.value else self.construct_yaml_float(node)

    def construct_text(self, node: yaml.ScalarNode) -> str:
        # Bytes of an unknown code page are harmless in comments, but not here.
        if _UNDECODED in node.value:
            problem = "this value is not UTF-8: save the file as UTF-8"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return node.value.strip()


_Loader.add_constructor(f"{_TAG}int", _Loader.construct_decimal)
_Loader.add_constructor(f"{_TAG}float", _Loader.construct_real)
_Loader.add_constructor(f"{_TAG}str", _Loader.construct_text)
_Loader.add_constructor(f"{_TAG}timestamp", _Loader.construct_text)
_Loader.add_implicit_resolver(
    f"{_TAG}float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_yaml(path: Path) -> JsonDict:
    """A config file's content. Tables that lie beside the file get their full paths."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.MOST_BYTES + 1)
        if len(raw) > limits.MOST_BYTES:
            raise InputError(
                f"config={path} is larger than {limits.MOST_BYTES // 2**20} MiB. Give a YAML file "
                "of settings, and name large tables in it as {file: ...}."
            )
        # Spaces and tabs at the end of a line are dropped.
        text = re.sub(r"(?<![ \t])[ \t]+(?=[\r\n]|$)", "", decoded(raw))
        content = _Loader(text, path).get_single_data()
    except OSError as error:
        raise InputError(f"config={path} cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "".join(hint for sign, hint in _HINTS.items() if sign in str(error.problem))
        raise InputError(f"{path}, line {line}: {error.problem}.{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} holds characters that are not text. Save it as UTF-8.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} has no settings. Write lines of the form `key: value`.")
    for entry in file_entries(content.get("problem")):
        beside = path.parent / entry["file"]
        if os.path.isfile(beside):
            entry["file"] = os.path.abspath(beside)
    return content
