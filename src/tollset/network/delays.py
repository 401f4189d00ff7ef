"""Delay functions: a link's travel time in terms of its own flow, and their columns in a table.

Each family writes its formula once, in plain arithmetic, so that it serves both arrays and the
symbols of a modelling language.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Flags, Floats, Ints

# Arrays or Pyomo expressions: formulas use only the arithmetic that the two share.
Term: TypeAlias = Any
Log = Callable[[Term], Term]
# Each family's columns, with their defaults.
PARAMETERS: dict[str, dict[str, float | None]] = {
    "bpr": {"b": 0.15, "power": 4},
    "conical": {"alpha": 4},
    "akcelik": {"j": None, "period": 1},
    "polynomial": {f"c{n}": 0 for n in range(1, 10)},
}
# Above this power a link at twice its capacity overflows the solver's precision.
HIGHEST_POWER = 50
# Akcelik's queue takes a quarter of the period, which is in hours where times are in minutes.
QUARTER_HOUR = 15
# Raises an error for the first of the flagged links, if there is one.
Refuse = Callable[[Flags, str], None]


@dataclass(frozen=True, eq=False)
class Delay(ABC):
    """One family of delay functions, with one array entry per link for each parameter."""

    free_time: Floats
    capacity: Floats

    @staticmethod
    @abstractmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        """The time t(f)."""

    @staticmethod
    @abstractmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        """The integral of t from 0 to f."""

    @abstractmethod
    def slope(self, flow: Floats) -> Floats:
        """The first derivative of t."""

    @property
    def parameters(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def by_link(self) -> Iterator[tuple[Term, ...]]:
        """Each link's parameters, as `formula` and `area` take them."""
        return zip(*(values.T.tolist() for values in self.parameters), strict=True)

    def time(self, flow: Floats) -> Floats:
        return np.asarray(self.formula(np.maximum(flow, 0), *self.parameters))

    def integral(self, flow: Floats) -> Floats:
        return np.asarray(self.area(np.maximum(flow, 0), np.log, *self.parameters))

    def _ratio(self, flow: Floats) -> Floats:
        # Off zero, where powers below one have no finite derivative.
        return np.maximum(flow / self.capacity, 1e-12)


@dataclass(frozen=True, eq=False)
class BPR(Delay):
    """t = free_time (1 + b (f / capacity)^power)."""

    b: Floats
    power: Floats

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        free_time, capacity, b, power = parameters
        return free_time + free_time * b * (flow / capacity) ** power

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        free_time, capacity, b, power = parameters
        scale = free_time * b * capacity / (power + 1)
        return free_time * flow + scale * (flow / capacity) ** (power + 1)

    def slope(self, flow: Floats) -> Floats:
        scale = self.free_time * self.b * self.power / self.capacity
        return scale * self._ratio(flow) ** (self.power - 1)


@dataclass(frozen=True, eq=False)
class Conical(Delay):
    """Spiess's t = free_time (2 + √(α²u² + β²) - αu - β), with u = 1 - f / capacity.

    β = (2α - 1) / (2α - 2), so that t is free_time at no flow and twice that at capacity.
    """

    alpha: Floats

    @staticmethod
    def _cone(flow: Term, capacity: Term, alpha: Term) -> tuple[Term, Term, Term]:
        beta, over = (2 * alpha - 1) / (2 * alpha - 2), alpha * (flow / capacity - 1)
        return beta, over, (over**2 + beta**2) ** 0.5

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        beta, over, root = Conical._cone(flow, *parameters[1:])
        return parameters[0] * (2 - beta + over + root)

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        free_time, capacity, alpha = parameters

        def primitive(f: Term) -> Term:
            beta, over, root = Conical._cone(f, capacity, alpha)
            return (2 - beta) * over + (over * (over + root) + beta**2 * log(over + root)) / 2

        return free_time * capacity / alpha * (primitive(flow) - primitive(0))

    def slope(self, flow: Floats) -> Floats:
        _, over, root = self._cone(flow, self.capacity, self.alpha)
        return self.free_time * self.alpha / self.capacity * (1 + over / root)


@dataclass(frozen=True, eq=False)
class Akcelik(Delay):
    """t = free_time + scale (x - 1 + √((x - 1)² + kx)), with x = f / capacity.

    For a period of T hours and a delay parameter J, scale = 15 T minutes and k = 8J / (capacity T).
    """

    scale: Floats
    k: Floats

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        free_time, capacity, scale, k = parameters
        x = flow / capacity
        return free_time + scale * (x - 1 + ((x - 1) ** 2 + k * x) ** 0.5)

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        free_time, capacity, scale, k = parameters

        def primitive(x: Term) -> Term:
            centred, root = x - 1 + k / 2, ((x - 1) ** 2 + k * x) ** 0.5
            return ((x - 1) ** 2 + centred * root + (k - k**2 / 4) * log(centred + root)) / 2

        return free_time * flow + scale * capacity * (primitive(flow / capacity) - primitive(0))

    def slope(self, flow: Floats) -> Floats:
        x = self._ratio(flow)
        root = np.sqrt((x - 1) ** 2 + self.k * x)
        return self.scale / self.capacity * (1 + (x - 1 + self.k / 2) / root)


@dataclass(frozen=True, eq=False)
class Polynomial(Delay):
    """t = free_time (1 + c_1 x + c_2 x² + ...), with x = f / capacity and a row for each power."""

    coefficients: Floats

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        free_time, capacity, coefficients = parameters
        return free_time * (
            1 + sum(c * (flow / capacity) ** n for n, c in enumerate(coefficients, 1))
        )

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        free_time, capacity, coefficients = parameters
        averaged = [c / (n + 1) for n, c in enumerate(coefficients, 1)]
        return flow * Polynomial.formula(flow, free_time, capacity, averaged)

    def slope(self, flow: Floats) -> Floats:
        x = self._ratio(flow)
        terms = sum(n * c * x ** (n - 1) for n, c in enumerate(self.coefficients, 1))
        return self.free_time / self.capacity * terms


@dataclass(frozen=True, eq=False)
class Mixed(Delay):
    """t(f) = t_k(f + preload), where k is the link's own `family` among the `parts`.

    The preload is traffic that is not assigned, such as buses.
    """

    family: Ints
    preload: Floats
    parts: tuple[Delay, ...]

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        part, preload, *own = parameters
        return part.formula(flow + preload, *own)

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        part, preload, *own = parameters
        return part.area(flow + preload, log, *own) - part.area(preload, log, *own)

    def by_link(self) -> Iterator[tuple[Term, ...]]:
        rows = zip(*(part.by_link() for part in self.parts), strict=True)
        for k, preload, own in zip(self.family.tolist(), self.preload.tolist(), rows, strict=True):
            yield self.parts[k], preload, *own[k]

    def time(self, flow: Floats) -> Floats:
        return self._own(lambda part: part.time(np.maximum(flow, 0) + self.preload))

    def slope(self, flow: Floats) -> Floats:
        return self._own(lambda part: part.slope(flow + self.preload))

    def integral(self, flow: Floats) -> Floats:
        loaded = np.maximum(flow, 0) + self.preload
        return self._own(lambda part: part.integral(loaded) - part.integral(self.preload))

    def _own(self, of: Callable[[Delay], Floats]) -> Floats:
        return np.choose(self.family, [of(part) for part in self.parts])


@dataclass(frozen=True, eq=False)
class Stacked(Delay):
    """The delays of several networks of one size, one after the other."""

    parts: tuple[Delay, ...]

    @classmethod
    def of(cls, parts: Sequence[Delay]) -> "Stacked":
        joined = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Delay))
        free_time, capacity = joined
        return cls(free_time, capacity, tuple(parts))

    @staticmethod
    def formula(flow: Term, *parameters: Term) -> Term:
        return parameters[0].formula(flow, *parameters[1:])

    @staticmethod
    def area(flow: Term, log: Log, *parameters: Term) -> Term:
        return parameters[0].area(flow, log, *parameters[1:])

    def by_link(self) -> Iterator[tuple[Term, ...]]:
        return ((part, *own) for part in self.parts for own in part.by_link())

    def time(self, flow: Floats) -> Floats:
        return self._each("time", flow)

    def slope(self, flow: Floats) -> Floats:
        return self._each("slope", flow)

    def integral(self, flow: Floats) -> Floats:
        return self._each("integral", flow)

    def _each(self, name: str, flow: Floats) -> Floats:
        own = zip(self.parts, flow.reshape(len(self.parts), -1), strict=True)
        return np.concatenate([getattr(part, name)(f) for part, f in own])


def preload_of(delay: Delay) -> Floats:
    if isinstance(delay, Stacked):
        return np.concatenate(list(map(preload_of, delay.parts)))
    return delay.preload if isinstance(delay, Mixed) else np.zeros(len(delay.capacity))


def family_of(delay: Delay) -> str:
    """The name of a delay function of one family."""
    return next(name for name, family in FAMILIES.items() if family is type(delay))


FAMILIES: dict[str, type[Delay]] = {
    "bpr": BPR,
    "conical": Conical,
    "akcelik": Akcelik,
    "polynomial": Polynomial,
}


def over_hours(delay: Delay, hours: float) -> Delay:
    """t(f / hours): the delays of a flow that is spread evenly over so many hours."""
    found = replace(delay, capacity=hours * delay.capacity)
    if isinstance(found, Mixed):
        parts = tuple(over_hours(part, hours) for part in found.parts)
        return replace(found, preload=hours * found.preload, parts=parts)
    return found


def combined(join: Callable[..., Floats], *delays: Delay) -> Delay:
    """A delay whose parameters are a function of theirs. They must be of the same families."""
    first, found = delays[0], dict[str, Any]()
    for name in (field.name for field in fields(first)):
        own = [getattr(delay, name, ()) for delay in delays]
        if len({type(d) for d in delays}) > 1 or len({np.shape(v)[:-1] for v in own}) > 1:
            raise InputError("its links must keep their families of delay functions")
        if name == "parts":
            found[name] = tuple(combined(join, *parts) for parts in zip(*own, strict=False))
        else:
            found[name] = join(*own).astype(getattr(first, name).dtype)
    return replace(first, **found)


def delay_from(columns: Mapping[str, Any], refuse: Refuse) -> Delay:
    """`columns` are free_time, capacity, delay (the families), preload and the parameters."""
    time, capacity, preload = columns["free_time"], columns["capacity"], columns["preload"]
    usable = np.where(capacity > 0, capacity, 1)
    names, family = np.unique(columns["delay"], return_inverse=True)
    parts = [_part(name, family == k, usable, columns, refuse) for k, name in enumerate(names)]
    delay = parts[0]
    if len(parts) > 1 or preload.any():
        delay = Mixed(time, usable, family, preload, tuple(parts))
    congestible = delay.slope(usable) > 0
    refuse(congestible & ~(capacity > 0), "a link that can congest needs a positive capacity")
    return delay


def _part(
    name: str, own: Flags, capacity: Floats, columns: Mapping[str, Any], refuse: Refuse
) -> Delay:
    """One family on all links. Those of other families get harmless parameters."""
    time = columns["free_time"]
    usual = {field: 1 if value is None else value for field, value in PARAMETERS[name].items()}
    given = {f: np.where(own, columns[f], value) for f, value in usual.items() if f in columns}
    if name == "bpr":
        refuse(given["power"] > HIGHEST_POWER, f"a power above {HIGHEST_POWER} is out of range")
        return BPR(time, capacity, given["b"], given["power"])
    if name == "conical":
        refuse(given["alpha"] <= 1, "alpha must be above 1 for conical delays")
        return Conical(time, capacity, given["alpha"])
    if name == "akcelik":
        j, period = given["j"], given["period"]
        refuse((time > 0) & ((j == 0) | (period == 0)), "j and period must be positive")
        k = np.where(time > 0, 8 * j / capacity / np.where(period > 0, period, 1), 1)
        return Akcelik(time, capacity, QUARTER_HOUR * period * (time > 0), k)
    degree = max(int(field[1:]) for field in given)
    terms = [given.get(f"c{n}", 0 * time) for n in range(1, degree + 1)]
    return Polynomial(time, capacity, np.array(terms))


def delay_columns(delay: Delay) -> dict[str, Any]:
    """The parameters, which are NaN on links of another family; then `delay` and any `preload`."""
    parts = delay.parts if isinstance(delay, Mixed) else (delay,)
    family = delay.family if isinstance(delay, Mixed) else np.zeros(len(delay.capacity), int)
    columns: dict[str, Any] = {}
    for k, part in enumerate(parts):
        own = vars(part)
        if isinstance(part, Akcelik):
            period = part.scale / QUARTER_HOUR
            own = {"j": part.k * part.capacity * period / 8, "period": period}
        elif isinstance(part, Polynomial):
            own = {f"c{n}": c for n, c in enumerate(part.coefficients, 1)}
        fields = (field for field in PARAMETERS[family_of(part)] if field in own)
        columns |= {field: np.where(family == k, own[field], np.nan) for field in fields}
    columns["delay"] = [family_of(parts[k]) for k in family]
    return columns | ({"preload": preload} if (preload := preload_of(delay)).any() else {})
