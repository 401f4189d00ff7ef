"""The elementary smooth functions, each with its first and second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tollset.network.arrays import Floats

# Derivatives of fractional powers are taken this far off zero, where they may be infinite.
OFF_ZERO = 1e-12
# A base that is negative by less than this is a zero with rounding error.
NEAR_ZERO = 1e-7


@dataclass(frozen=True)
class Operation:
    """Each function takes the arguments and a parameter. A product's `second` is the mixed one."""

    value: Callable[..., Any]
    first: Callable[..., tuple[Any, ...]]
    second: Callable[..., Any]


def _unary(*functions: Callable[[Floats], Any]) -> Operation:
    value, first, second = functions
    return Operation(lambda u, _: value(u), lambda u, _: (first(u),), lambda u, _: second(u))


def _base(u: Floats, power: Any, floor: float = OFF_ZERO) -> Floats:
    """Rounding can leave a flow just below zero, where a fractional power is undefined."""
    return np.where((power % 1 != 0) & (abs(u) < NEAR_ZERO), np.maximum(u, floor), u)


UNARY = {
    "power": Operation(
        lambda u, p: _base(u, p, 0) ** p,
        lambda u, p: (p * _base(u, p) ** (p - 1),),
        lambda u, p: p * (p - 1) * _base(u, p) ** (p - 2),
    ),
    "sqrt": _unary(
        lambda u: _base(u, 0.5, 0) ** 0.5,
        lambda u: 0.5 * _base(u, 0.5) ** -0.5,
        lambda u: -0.25 * _base(u, 0.5) ** -1.5,
    ),
    "exp": _unary(np.exp, np.exp, np.exp),
    "log": _unary(np.log, lambda u: 1 / u, lambda u: -(u**-2.0)),
    "log10": _unary(np.log10, lambda u: 1 / (u * np.log(10)), lambda u: -(u**-2.0) / np.log(10)),
    "sin": _unary(np.sin, np.cos, lambda u: -np.sin(u)),
    "cos": _unary(np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    "sinh": _unary(np.sinh, np.cosh, np.sinh),
    "cosh": _unary(np.cosh, np.sinh, np.cosh),
    "tanh": _unary(
        np.tanh, lambda u: np.cosh(u) ** -2, lambda u: -2 * np.tanh(u) / np.cosh(u) ** 2
    ),
    "atan": _unary(np.arctan, lambda u: 1 / (1 + u * u), lambda u: -2 * u / (1 + u * u) ** 2),
}
OPERATIONS = UNARY | {
    "prod": Operation(lambda u, v, _: u * v, lambda u, v, _: (v, u), lambda u, v, _: 1.0)
}
