"""The base of every table that users write, and errors that name the key at fault."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator, model_validator

from risctl.errors import InputError

MAX_ELEMENTS = 262_144


class Schema(BaseModel):
    """A pydantic model in which unknown keys, NaN, and true or false in place of a number are errors.

    >>> class Options(Schema):
    ...     baud: int = 115200
    >>> Options.parse({"baud": 9600}).baud
    9600
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], place: str = "") -> Self:
        """The checked table, or an InputError that names the key, with `place` in front of it.

        >>> class Options(Schema):
        ...     baud: int = 115200
        >>> Options.parse({"bauds": 9600}, "options.")
        Traceback (most recent call last):
        risctl.errors.InputError: options.bauds: unknown key; did you mean baud?
        """
        with explained(place):
            return cls.model_validate(values)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if isinstance(values, dict) and (unknown := [key for key in values if key not in cls.model_fields]):
            raise _UnknownKey(unknown[0], list(cls.model_fields))
        return values

    @field_validator("*", mode="before")
    @classmethod
    def _no_booleans_as_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        items = value if isinstance(value, list) else [value]
        if bool not in (annotation, *get_args(annotation)) and any(isinstance(item, bool) for item in items):
            raise ValueError("true or false is not a valid value here")
        return value


class _UnknownKey(ValueError):
    def __init__(self, key: str, known: list[str]) -> None:
        from difflib import get_close_matches

        close = get_close_matches(str(key).lower(), known, n=1)
        super().__init__("unknown key; " + (f"did you mean {close[0]}?" if close else f"known: {', '.join(known)}"))
        self.key = key


@contextmanager
def explained(place: str = "") -> Iterator[None]:
    """Turn pydantic's report into an InputError with a line for each key."""
    try:
        yield
    except ValidationError as error:
        raise InputError("\n".join(_describe(problem, place) for problem in error.errors()[:10])) from None


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of an InputError's message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def _describe(problem: Mapping[str, Any], place: str) -> str:
    cause = problem.get("ctx", {}).get("error")
    location = [*problem["loc"], *([cause.key] if isinstance(cause, _UnknownKey) else [])]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if cause is not None:
        message = str(cause)
    elif problem["type"] == "missing":
        message = "missing; add this key"
    elif problem["type"] == "list_type" and isinstance(problem["input"], dict):
        message = f"this is a list of tables, so write it with double brackets: [[{key}]]"
    else:
        message = f"{problem['msg']}; got {repr(problem['input'])[:60]}"
    return f"{place}{key}: {message}" if key else f"{place.rstrip('.: ')}: {message}".lstrip(": ")
