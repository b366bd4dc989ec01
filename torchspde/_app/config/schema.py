"""The keys that a config may have, and their types."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from ..._core import validate
from ..._core.errors import InputError
from ..._core.text import find
from ..._core.types import JsonDict
from ..._formulas import parser
from . import hints

Model = TypeVar("Model", bound="Section")


def _number(value: object) -> object:
    """The number that text such as `2**10` or `2*pi` stands for. Other values pass."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\s*-?\d+([.,]\d+)*,\d+([eE]-?\d+)?\s*", value):
        decimal = value.replace(".", "").replace(",", ".")
        plain = value.replace(",", "")
        raise ValueError(
            f"a number has no comma. For a decimal comma write {decimal}, and for thousands {plain}"
        )
    if value.strip().isdecimal():
        return int(value)
    try:
        return parser.number("", value)
    except InputError:
        raise ValueError("give a number, such as 1000, 1e3 or 2**10") from None


def _whole(value: object, least: int) -> int:
    try:
        return validate.count("", _number(value), least, 2**64)
    except InputError:
        raise ValueError(f"give a whole number of at least {least}") from None


def _above_zero(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError("give a number above 0")
    return value


def _sizes(value: object) -> object:
    """A count, lists of counts, or None."""
    if isinstance(value, list):
        return [_sizes(item) for item in value]
    return None if value is None else _whole(value, least=1)


def _step_lengths(value: object) -> object:
    """A positive number, lists of them, or None. No entry of a list may be None."""
    if isinstance(value, list):
        return [_step_lengths(item or 0) for item in value]
    return None if value is None else _above_zero(_number(value))


def _auto(value: object) -> object:
    meanings = {"auto": "auto", "true": True, "false": False, "1": True, "0": False}
    if str(value).lower() not in meanings:
        raise ValueError("give auto, true or false")
    return meanings[str(value).lower()]


def one_of(*choices: str) -> BeforeValidator:
    """A validator that takes any spelling of one of the `choices`."""

    def check(value: object) -> str:
        try:
            return find("", value, list(choices))
        except InputError:
            raise ValueError(
                f"no such choice. {validate.suggestion(value, choices)[:-1]}"
            ) from None

    return BeforeValidator(check)


Count = Annotated[int, BeforeValidator(lambda value: _whole(value, least=1))]
Natural = Annotated[int, BeforeValidator(lambda value: _whole(value, least=0))]
Real = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Real, AfterValidator(_above_zero)]
# A count, a list of them, a list of lists, or null.
Sizes = Annotated[Any, BeforeValidator(_sizes)]


class Section(BaseModel):
    """A part of a config. Subclasses list its keys, and no others are allowed."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @classmethod
    def read(cls: type[Model], content: object, label: str = "") -> Model:
        """The checked section. `label` is its dotted path, for messages."""
        prefix = f"{label}." if label else ""
        if not isinstance(content, Mapping):
            keys = ", ".join(cls.model_fields)
            raise InputError(f"{label}={content!r} is not valid: give keys from {keys}.")
        for key in content:
            if key not in cls.model_fields:
                known = [prefix + name for name in cls.model_fields]
                hint = hints.for_key(f"{prefix}{key}", [*known, *Config.model_fields])
                raise InputError(f"{prefix}{key} is not a setting. {hint}")
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            where = prefix + ".".join(map(str, first["loc"]))
            if first["type"] == "missing":
                raise InputError(f"{where} is missing: give it a value.") from None
            reason = first["msg"].removeprefix("Value error, ")
            raise InputError(
                f"{where}={str(first['input'])[:200]} is not valid: {reason}."
            ) from None


class Config(Section):
    """The top level of a config. Each task checks the keys under `task` itself."""

    task: JsonDict
    problem: JsonDict
    scheme: Any = None
    modes: Sizes
    noise_modes: Sizes
    steps: Sizes
    dt: Annotated[Any, BeforeValidator(_step_lengths)] = None
    paths: Count
    seed: Natural
    quadrature: Annotated[str, one_of("galerkin", "collocation")]
    # The library checks it, against the domain.
    grid: Any = None
    device: Annotated[str, AfterValidator(str.lower)]
    dtype: Annotated[str, one_of("float64", "float32")]
    compile: Annotated[bool | Literal["auto"], BeforeValidator(_auto)]
    output_dir: str
    cache_dir: str | None
    checkpoint_seconds: Positive
    dry_run: bool

    @property
    def solver_options(self) -> JsonDict:
        """The keys that every call of the library takes."""
        names = {"seed", "quadrature", "grid", "dtype", "device", "compile"}
        return self.model_dump(include=names, exclude_none=True)
