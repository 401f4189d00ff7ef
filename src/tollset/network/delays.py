"""Delay functions: a link's travel time in terms of its own flow.

Each family writes its formula once, in plain arithmetic, so that it serves both arrays and the
symbols of a modelling language.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tollset.network.arrays import Floats

Log = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Delay(ABC):
    """One family of delay functions, with one array entry per link for each parameter."""

    free_time: Floats
    capacity: Floats

    @staticmethod
    @abstractmethod
    def formula(flow: Any, *parameters: Any) -> Any:
        """The time t(f)."""

    @staticmethod
    @abstractmethod
    def area(flow: Any, log: Log, *parameters: Any) -> Any:
        """The integral of t from 0 to f."""

    @abstractmethod
    def slope(self, flow: Floats) -> Floats:
        """The first derivative of t."""

    @abstractmethod
    def bend(self, flow: Floats) -> Floats:
        """The second derivative of t."""

    @property
    def parameters(self) -> list[Floats]:
        return [getattr(self, field.name) for field in fields(self)]

    def by_link(self) -> Iterator[tuple[Any, ...]]:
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
    def formula(flow: Any, *parameters: Any) -> Any:
        free_time, capacity, b, power = parameters
        return free_time + free_time * b * (flow / capacity) ** power

    @staticmethod
    def area(flow: Any, log: Log, *parameters: Any) -> Any:
        free_time, capacity, b, power = parameters
        scale = free_time * b * capacity / (power + 1)
        return free_time * flow + scale * (flow / capacity) ** (power + 1)

    def slope(self, flow: Floats) -> Floats:
        scale = self.free_time * self.b * self.power / self.capacity
        return scale * self._ratio(flow) ** (self.power - 1)

    def bend(self, flow: Floats) -> Floats:
        return self.slope(flow) * (self.power - 1) / (self._ratio(flow) * self.capacity)
