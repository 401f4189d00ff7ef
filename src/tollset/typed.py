"""Arguments are checked against their annotations by pydantic, as the keys of a scenario are."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import is_dataclass
from decimal import Decimal
from functools import cache, reduce, wraps
from inspect import isfunction, signature
from numbers import Real
from operator import or_
from os import PathLike
from reprlib import repr as brief
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    TypeAdapter,
    ValidationError,
    WrapValidator,
)
from pydantic_core import ErrorDetails, PydanticKnownError, core_schema

from tollset.errors import InputError, suggestion

Checked = TypeVar("Checked", bound=Callable[..., Any])

# The square of such a number is still finite.
LARGEST = 1e100
Finite = Annotated[float, Field(allow_inf_nan=False, gt=-LARGEST, lt=LARGEST)]
Amount = Annotated[float, Field(allow_inf_nan=False, ge=0, lt=LARGEST)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, lt=LARGEST)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Lowered = BeforeValidator(lambda word: word.strip().casefold() if isinstance(word, str) else word)
Listed = BeforeValidator(lambda words: [words] if isinstance(words, str) else words)
WORDS = {
    "valid ": "",
    " or be ": " or ",
    "an instance of NumericValue": "a Pyomo expression",
    "an instance of BlockData": "a study's model",
    "an instance of PathLike": "a path",
    "a dictionary": "a mapping",
    f"{10**100}": f"{LARGEST:g}",
}


def typed(public: Checked) -> Checked:
    """A function, or a class with its public methods, that names any argument that is wrong."""
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(public, name, typed(member))
        return public
    stated = signature(public)
    parameters = {name: p for name, p in stated.parameters.items() if p.kind is not p.VAR_KEYWORD}
    kinds = {
        name: p.annotation for name, p in parameters.items() if p.annotation not in (p.empty, Any)
    }

    @wraps(public)
    def checked(*given: object, **named: object) -> object:
        try:
            call = stated.bind(*given, **named)
        except TypeError as error:
            for name in (
                named.keys() - parameters if len(parameters) == len(stated.parameters) else ()
            ):
                hint = suggestion(name, (known for known in parameters if known != "self"))
                raise InputError(f"there is no option '{name}': {hint}") from None
            raise InputError(f"{public.__qualname__.removesuffix('.__init__')}: {error}") from None
        for name, value in call.arguments.items():
            if name in kinds and value is not parameters[name].default:
                call.arguments[name] = require(name, value, kinds[name])
        return public(*call.args, **call.kwargs)

    return checked  # type: ignore[return-value]


def require(name: str, value: object, kind: Any) -> Any:
    """The value, with NumPy's numbers as Python's own."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise InputError(explained(name, value, error.errors())) from None


def explained(name: str, value: object, faults: list[ErrorDetails]) -> str:
    """Of the alternatives that failed, those that took the value furthest say what was meant."""

    def reach(fault: ErrorDetails) -> tuple[bool, bool]:
        return fault["input"] is not value, not fault["type"].endswith(("_type", "instance_of"))

    first = max(faults, key=reach)
    alike = (f for f in faults if reach(f) == reach(first) and f["input"] is first["input"])
    expected = " or ".join(dict.fromkeys(f["msg"].partition(" should ")[2] for f in alike))
    got = first["input"]
    shown = f"a {type(got).__name__}" if getattr(got, "ndim", 0) else brief(got)
    is_part = got is not value and not isinstance(value, Real | str)
    subject = f"each {'key' if '[key]' in first['loc'] else 'item'} of {name}" if is_part else name
    for pydantics, ours in WORDS.items():
        expected = expected.replace(pydantics, ours)
    return f"{subject} must {expected}, not {shown}"


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(lenient(kind), config=ConfigDict(strict=True, arbitrary_types_allowed=True))


def lenient(kind: Any) -> Any:
    """An annotation under which NumPy's numbers and pandas' Series stand for Python's own."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        return Annotated[lenient(parts[0]), *parts[1:]]
    if origin in (Union, UnionType):
        return reduce(or_, map(lenient, parts))
    if origin in (float, int, bool):
        return Annotated[origin, BeforeValidator(lambda value: _scalar(value, origin))]
    if origin is Mapping:
        is_checked = parts[0] in (int, str) or get_origin(parts[0]) is Annotated
        keys = lenient(parts[0]) if is_checked else Any
        return Annotated[dict[keys, lenient(parts[1])], WrapValidator(_mapping)]  # type: ignore[misc,valid-type]
    if origin in (Iterable, Sequence):
        return Annotated[list[lenient(parts[0])], WrapValidator(_items)]  # type: ignore[misc]
    if origin is tuple:
        return Annotated[kind, Field(strict=False)]
    if origin is PathLike or is_dataclass(origin):
        return Annotated[Any, GetPydanticSchema(lambda *_: core_schema.is_instance_schema(origin))]
    return kind


def _scalar(value: Any, kind: type) -> Any:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    if kind is bool:
        return bool(value) if isinstance(value, int) and value in (0, 1) else value
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise PydanticKnownError("float_type" if kind is float else "int_type")
    return round(value) if kind is int and value % 1 == 0 else value


def _mapping(value: Any, check: Callable[[Any], Any]) -> Any:
    """A Series is handed on as it is, since it may repeat a label."""
    is_table = hasattr(value, "columns") or hasattr(value, "is_potentially_variable")
    check(dict(value.items()) if hasattr(value, "items") and not is_table else value)
    return value


def _items(value: Any, check: Callable[[Any], Any]) -> Any:
    """An iterator is handed on unchecked, since it would be used up and may have no end."""
    if isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "columns"):
        check(list(value) if isinstance(value, Sized) and not isinstance(value, range) else [])
        return value
    return check(value)
