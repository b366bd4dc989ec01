"""The keys that a config may have, and their types."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from ..._core import validate
from ..._core.errors import InputError
from ..._core.text import find
from ..._formulas import parser
from . import hints

Model = TypeVar("Model", bound="Section")


def _number(value: Any) -> Any:
    """`2**10` and `2*pi` arrive as text."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\s*-?\d+([.,]\d+)*,\d+([eE]-?\d+)?\s*", value):
        decimal, plain = value.replace(".", "").replace(",", "."), value.replace(",", "")
        raise ValueError(
            f"a number has no comma. For a decimal comma write {decimal}, and for thousands {plain}"
        )
    if value.strip().isdecimal():
        return int(value)
    try:
        return parser.number("", value)
    except InputError:
        raise ValueError("give a number, such as 1000, 1e3 or 2**10") from None


def _whole(least: int) -> BeforeValidator:
    def check(value: Any) -> int:
        try:
            return validate.count("", _number(value), least, 2**64)
        except InputError:
            raise ValueError(f"give a whole number of at least {least}") from None

    return BeforeValidator(check)


def _above_zero(value: float) -> float:
    if not 0 < value < float("inf"):
        raise ValueError("give a number above 0")
    return value


def _sizes(value: Any) -> Any:
    if isinstance(value, list):
        return [_sizes(item) for item in value]
    return None if value is None else _whole(1).func(value)  # type: ignore[call-arg]


def _spacings(value: Any) -> Any:
    if isinstance(value, list):
        return [_spacings(item or 0) for item in value]
    if isinstance(value, bool | dict):
        raise ValueError("give a number above 0")
    return None if value is None else _above_zero(_number(value))


def _auto(value: Any) -> Any:
    meanings = {"auto": "auto", "true": True, "false": False, "1": True, "0": False}
    if str(value).lower() not in meanings:
        raise ValueError("give auto, true or false")
    return meanings[str(value).lower()]


def one_of(*choices: str) -> BeforeValidator:
    def check(value: Any) -> str:
        try:
            return find("", value, list(choices))
        except InputError:
            raise ValueError(
                f"no such choice. {validate.suggestion(value, choices)[:-1]}"
            ) from None

    return BeforeValidator(check)


Count = Annotated[int, _whole(1)]
Natural = Annotated[int, _whole(0)]
Real = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Real, AfterValidator(_above_zero)]
# A count, a list of them, a list of lists, or null.
Sizes = Annotated[Any, BeforeValidator(_sizes)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    @classmethod
    def read(cls: type[Model], content: Any, label: str = "") -> Model:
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
    task: dict[str, Any]
    problem: dict[str, Any]
    scheme: Any = None
    modes: Sizes
    noise_modes: Sizes
    steps: Sizes
    dt: Annotated[Any, BeforeValidator(_spacings)] = None
    paths: Count
    seed: Natural
    quadrature: Annotated[str, one_of("galerkin", "collocation")]
    device: Annotated[str, AfterValidator(str.lower)]
    dtype: Annotated[str, one_of("float64", "float32")]
    compile: Annotated[bool | Literal["auto"], BeforeValidator(_auto)]
    output_dir: str
    cache_dir: str | None
    checkpoint_seconds: Positive
    dry_run: bool

    @property
    def solver_options(self) -> dict[str, Any]:
        return self.model_dump(include={"seed", "quadrature", "dtype", "device", "compile"})
