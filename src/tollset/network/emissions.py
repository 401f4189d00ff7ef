"""What a vehicle emits for each unit of length, by its class and its speed."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.network.supernetwork.supernetwork import Supernetwork

# From a speed, which may be an array or a Pyomo expression, to a rate.
Rate = Callable[[Any], Any]
# The powers of the speed that a list of coefficients goes with.
POWERS = -1, 0, 1, 2


def rates_by_layer(s: Supernetwork, given: Any) -> dict[int, Rate]:
    """For each layer that drives. A rate is a number, a list of coefficients or a function."""
    drivers = np.flatnonzero(s.index.of_layers("drives")).tolist()
    if not isinstance(given, Mapping):
        return dict.fromkeys(drivers, _rate(given))
    found: dict[int, Rate] = {}
    for name, own in given.items():
        if not (layers := [k for k in s.index.layers_named(name) if k in drivers]):
            raise InputError(f"there are rates of emission for {name}, but no such class drives")
        if not found.keys().isdisjoint(layers):
            raise InputError(f"the vehicles of {name} have two rates of emission")
        found |= dict.fromkeys(layers, _rate(own))
    if lacking := [s.index.layers[k].label or "anyone" for k in drivers if k not in found]:
        raise InputError(
            f"there is no rate of emission for {listing(dict.fromkeys(lacking))}: give 0 if it "
            "has none"
        )
    return found


def _rate(given: Any) -> Rate:
    if callable(given):
        return partial(_called, given)
    terms = list(given) if isinstance(given, list | tuple) else [0, given]
    numbers = all(isinstance(term, Real) and math.isfinite(term) for term in terms)
    if not numbers or not 1 < len(terms) <= len(POWERS) or (len(terms) == 2 and min(terms) < 0):
        raise InputError(
            f"{given!r} is no rate of emission: give a number from 0, a function of the speed v, "
            "or [a, b, c, d] for a / v + b + c v + d v²"
        )
    return lambda speed: sum(
        a * speed**p if p else a for a, p in zip(terms, POWERS, strict=False) if a
    )


def _called(rate: Rate, speed: Any) -> Any:
    """A user's function may take only one speed at a time, and may raise anything."""
    try:
        return np.vectorize(rate, [float])(speed) if isinstance(speed, np.ndarray) else rate(speed)
    except Exception as error:
        raise InputError(f"the function in rates: {type(error).__name__}: {error}") from error


def speed(s: Supernetwork, length: Any, time: Any) -> Any:
    """In units of length an hour, or for one unit of time in a study without units."""
    units = s.travellers.units
    return length / (time * units.hours if units else time)
