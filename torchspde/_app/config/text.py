"""Reading a YAML file as editors really save it."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from ..._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = "\ufffd"


class _Loader(yaml.SafeLoader):
    """YAML 1.1 without its traps: 010 is ten, 1e3 is a number, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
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

    def construct_text(self, node: yaml.ScalarNode) -> str:
        # Bytes of an unknown code page are harmless in comments, but not here.
        if _UNDECODED in node.value:
            problem = "this value is not UTF-8: save the file as UTF-8"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return node.value.strip()


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:str", _Loader.construct_text)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_text)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    return re.sub("[\ufeff\u200b]", "", re.sub("[\u00a0\u202f]", " ", text))


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.read_bytes())
        content = yaml.load(re.sub(r"[ \t]+(?=[\r\n]|$)", "", text), _Loader)
    except OSError as error:
        raise InputError(f"config={path} cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: {error.problem}.{hint}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} holds characters that are not text. Save it as UTF-8.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} has no settings. Write lines of the form `key: value`.")
    return content
