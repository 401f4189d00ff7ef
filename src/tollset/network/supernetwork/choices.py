"""Choices other than the route, as costs on arcs of their own.

With these costs a Wardrop equilibrium of the larger graph is the stochastic or elastic equilibrium.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from tollset.network.arrays import Floats, inner
from tollset.network.delays import Log

# Logarithms are taken this share of the demand off zero, so that every cost is finite.
OFF_ZERO = 1e-10


class ChoiceCosts(Protocol):
    def cost(self, flow: Floats) -> Floats: ...

    def slope(self, flow: Floats) -> Floats: ...

    def integral(self, flow: Floats) -> Floats:
        """Of the cost, up to a constant."""

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        """The same for one choice, in plain arithmetic that a modelling language can take."""


@dataclass(frozen=True, eq=False)
class Entropy:
    """ln(share) / θ plus a constant. Alternatives that tie under it have logit shares."""

    theta: float
    demand: Floats
    constant: Floats | float = 0.0

    def cost(self, flow: Floats) -> Floats:
        return np.log(flow / self.demand + OFF_ZERO) / self.theta + self.constant

    def slope(self, flow: Floats) -> Floats:
        return 1 / (self.theta * (flow + OFF_ZERO * self.demand))

    def integral(self, flow: Floats) -> Floats:
        return flow * (self.cost(flow) - 1 / self.theta)

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        demand = float(self.demand[choice])
        share = flow / demand + OFF_ZERO
        constant = float(np.broadcast_to(self.constant, self.demand.shape)[choice])
        return demand / self.theta * share * (log(share) - 1) + constant * flow


@dataclass(frozen=True, eq=False)
class DemandCurves:
    """Each pair's demand, through the point (`trips`, `reference_cost`).

    With r = π / reference_cost and e the elasticity, demand over `trips` is 1 - e(r - 1),
    exp(-e(r - 1)) or r^-e. The arc that ends a trip costs minus the inverse demand.

    A pair whose reference cost is zero has no such ratio. It responds to a change in cost as an
    average trip does: r = 1 + π / average cost.
    """

    function: str
    elasticity: float
    trips: Floats
    reference_cost: Floats

    @cached_property
    def scale(self) -> Floats:
        """The change in each pair's cost that changes r by 1."""
        given = self.reference_cost
        return np.where(given > 0, given, inner(given, self.trips) / (self.trips.sum() or 1))

    def inverse_demand(self, flow: Floats) -> Floats:
        """The cost at which this many trips are made."""
        x, e = flow / self.trips + OFF_ZERO, self.elasticity
        if self.function == "constant":
            ratio = x ** (-1 / e)
        else:
            ratio = 1 - (x - 1 if self.function == "linear" else np.log(x)) / e
        return np.asarray(self.scale * ratio - (self.scale - self.reference_cost))

    def cost(self, flow: Floats) -> Floats:
        return -self.inverse_demand(flow)

    def slope(self, flow: Floats) -> Floats:
        power = {"linear": 0, "exponential": -1, "constant": -1 - 1 / self.elasticity}
        x = flow / self.trips + OFF_ZERO
        return self.scale / (self.elasticity * self.trips) * x ** power[self.function]

    def integral(self, flow: Floats) -> Floats:
        return flow * self.cost(flow) - self.surplus_change(flow)

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        trips, e = float(self.trips[choice]), self.elasticity
        x = flow / trips + OFF_ZERO
        if self.function == "constant":
            gained = log(x) if e == 1 else x ** (1 - 1 / e) / (1 - 1 / e)
        else:
            gained = x - (x**2 / 2 - x if self.function == "linear" else x * (log(x) - 1)) / e
        scale, reference = float(self.scale[choice]), float(self.reference_cost[choice])
        return (scale - reference) * flow - scale * trips * gained

    def surplus_change(self, flow: Floats) -> Floats:
        """Consumer surplus, less that at the reference point."""
        x, e = flow / self.trips, self.elasticity
        if self.function == "constant":
            x = x + OFF_ZERO
            change = np.log(x) if e == 1 else (x ** (1 - 1 / e) - 1) / (e - 1)
        else:
            change = (x**2 - 1) / (2 * e) if self.function == "linear" else (x - 1) / e
        return np.asarray(self.scale * self.trips * change)

    def reference_surplus(self) -> Floats:
        """Infinite for a constant elasticity of 1 or less."""
        e = self.elasticity
        factor = {
            "linear": 0.5 / e,
            "exponential": 1 / e,
            "constant": 1 / (e - 1) if e > 1 else np.inf,
        }
        return self.scale * self.trips * factor[self.function]


def most_demand(function: str, elasticity: float) -> float:
    """The largest multiple of the reference demand that the model allows for."""
    at_no_cost = {
        "linear": 1 + elasticity,
        "exponential": np.exp(min(elasticity, 4)),
        "constant": 10,
    }
    return 2 * float(at_no_cost[function])
