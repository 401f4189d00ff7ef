"""Arguments of the public interface are checked against their annotations."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import isfunction, signature
from numbers import Integral, Real
from reprlib import repr as brief
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

import numpy as np

from tollset.errors import InputError

Checked = TypeVar("Checked", bound=Callable[..., Any])

WORDS: dict[object, str] = {
    float: "a number",
    int: "a whole number",
    bool: "True or False",
    str: "text",
    NoneType: "None",
    os.PathLike: "a path",
    Mapping: "a mapping or a Series",
    Iterable: "a list",
    Sequence: "a list",
    Callable: "a function",
}


def typed(public: Checked) -> Checked:
    """A function, or a class with its public methods, that names an argument of a wrong type."""
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(public, name, typed(member))
        return public
    stated = signature(public)
    kinds = {
        name: own.annotation
        for name, own in stated.parameters.items()
        if own.annotation is not own.empty and own.kind is not own.VAR_KEYWORD
    }

    @wraps(public)
    def checked(*given: object, **named: object) -> object:
        for name, value in (dict(zip(stated.parameters, given, strict=False)) | named).items():
            require(name, value, kinds.get(name, Any))
        return public(*given, **named)

    return checked  # type: ignore[return-value]


def require(name: str, value: object, kind: object) -> None:
    if not _fits(value, kind):
        shown = f"a {type(value).__name__}" if hasattr(value, "__array__") else brief(value)
        raise InputError(f"{name} must be {_in_words(kind)}, not {shown}")


def _fits(value: Any, kind: Any) -> bool:
    """NumPy's numbers, Pyomo's parameters and pandas' Series stand for Python's own."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin is Any:
        return True
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is float:
        return hasattr(value, "__float__") and not getattr(value, "ndim", 0)
    if origin is int:
        return isinstance(value, Real) and value % 1 == 0
    if origin is bool:
        return isinstance(value, Integral | np.bool_) or value is None
    if hasattr(value, "columns") and origin in (Mapping, Iterable, Sequence):
        return False
    if origin is Mapping:
        return hasattr(value, "items") and _all_fit((v for _, v in value.items()), parts[1:])
    if origin in (Iterable, Sequence):
        # An iterator would be used up.
        listed = value if isinstance(value, list | tuple | set | dict) else ()
        return (
            isinstance(value, Iterable) and not isinstance(value, str) and _all_fit(listed, parts)
        )
    return isinstance(value, origin)


def _all_fit(values: Iterable[object], kinds: Sequence[object]) -> bool:
    return not kinds or kinds[0] is Any or all(_fits(value, kinds[0]) for value in values)


def _in_words(kind: Any) -> str:
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(map(_in_words, parts)))
    if origin not in WORDS:
        return "a study's model" if origin.__name__ == "BlockData" else f"a {origin.__name__}"
    inner = parts[-1] if origin in (Mapping, Iterable, Sequence) and parts else Any
    is_plain = inner in (float, int, str) or getattr(inner, "__module__", "").startswith("tollset")
    return WORDS[origin] + (f" in which each is {_in_words(inner)}" if is_plain else "")
