"""Choices other than the route, as costs on arcs of their own.

With these costs a Wardrop equilibrium of the larger graph is the stochastic or elastic equilibrium.
"""

from dataclasses import dataclass, replace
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
    """weight × ln(flow / demand) plus a constant, on each choice load.

    Alternatives that tie under it have logit shares, if their weight is 1 / θ. The log of a share
    within a nest is a difference of two such terms, so a nest's own load has the weight
    1 / θ - 1 / θ_within (Oppenheim 1995, Urban Travel Demand Modeling).
    """

    demand: Floats
    constant: Floats
    weight: Floats

    def shifted(self, offsets: Floats) -> "Entropy":
        """With these added to the first constants."""
        constant = self.constant.copy()
        constant[: len(offsets)] += offsets
        return replace(self, constant=constant)

    def cost(self, flow: Floats) -> Floats:
        return self.weight * np.log(flow / self.demand + OFF_ZERO) + self.constant

    def slope(self, flow: Floats) -> Floats:
        return self.weight / (flow + OFF_ZERO * self.demand)

    def integral(self, flow: Floats) -> Floats:
        return flow * (self.cost(flow) - self.weight)

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        demand, weight = float(self.demand[choice]), float(self.weight[choice])
        share = flow / demand + OFF_ZERO
        return weight * demand * share * (log(share) - 1) + float(self.constant[choice]) * flow


@dataclass(frozen=True, eq=False)
class DemandCurves:
    """Each pair's demand, through the point (`trips`, `reference_cost`).

    With r = 1 + (π - reference_cost) / scale and e the elasticity, demand over `trips` is
    1 - e(r - 1), exp(-e(r - 1)) or r^-e. The arc that ends a trip costs minus the inverse demand.

    The scale is what a trip spends at the reference point, its `travel_cost`. Under Wardrop's
    principle that is the reference cost itself, but a logsum has no natural zero. A pair that
    spends nothing responds to a change in cost as an average trip does.
    """

    function: str
    elasticity: Floats
    trips: Floats
    reference_cost: Floats
    travel_cost: Floats

    @cached_property
    def scale(self) -> Floats:
        """The change in each pair's cost that changes r by 1."""
        given = self.travel_cost
        return np.where(given > 0, given, inner(given, self.trips) / (self.trips.sum() or 1))

    @cached_property
    def _e(self) -> Floats:
        """A pair without elasticity has no choice, and any curve through its point will do."""
        return np.where(self.elasticity > 0, self.elasticity, 1)

    def inverse_demand(self, flow: Floats) -> Floats:
        """The cost at which this many trips are made."""
        x, e = flow / self.trips + OFF_ZERO, self._e
        if self.function == "constant":
            ratio = x ** (-1 / e)
        else:
            ratio = 1 - (x - 1 if self.function == "linear" else np.log(x)) / e
        return np.asarray(self.scale * ratio - (self.scale - self.reference_cost))

    def cost(self, flow: Floats) -> Floats:
        return -self.inverse_demand(flow)

    def slope(self, flow: Floats) -> Floats:
        x, function = flow / self.trips + OFF_ZERO, self.function
        bend = (
            1
            if function == "linear"
            else x
            if function == "exponential"
            else x ** (1 + 1 / self._e)
        )
        return self.scale / (self._e * self.trips * bend)

    def integral(self, flow: Floats) -> Floats:
        return flow * self.cost(flow) - self.surplus_change(flow)

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        trips, e = float(self.trips[choice]), float(self._e[choice])
        x = flow / trips + OFF_ZERO
        if self.function == "constant":
            gained = log(x) if e == 1 else x ** (1 - 1 / e) / (1 - 1 / e)
        else:
            gained = x - (x**2 / 2 - x if self.function == "linear" else x * (log(x) - 1)) / e
        scale, reference = float(self.scale[choice]), float(self.reference_cost[choice])
        return (scale - reference) * flow - scale * trips * gained

    def surplus_change(self, flow: Floats) -> Floats:
        """Consumer surplus, less that at the reference point, as far as the trips made show it."""
        x, e = flow / self.trips, self._e
        if self.function == "constant":
            x = x + OFF_ZERO
            change = np.where(
                e == 1, np.log(x), (x ** (1 - 1 / e) - 1) / np.where(e == 1, 1, e - 1)
            )
        else:
            change = (x**2 - 1) / (2 * e) if self.function == "linear" else (x - 1) / e
        return np.asarray(self.scale * self.trips * change)

    def reference_surplus(self) -> Floats:
        """Infinite for a fixed demand, and for a constant elasticity of 1 or less."""
        e = self.elasticity
        divisor = {"linear": 2 * e, "exponential": e, "constant": np.maximum(e - 1, 0)}
        with np.errstate(divide="ignore"):
            return self.scale * self.trips / divisor[self.function]


@dataclass(frozen=True, eq=False)
class Combined:
    """Demand curves on the choice loads from `first` on, and any entropy on all of them."""

    entropy: Entropy | None
    curves: DemandCurves
    first: int

    def _sum(self, name: str, flow: Floats) -> Floats:
        found = getattr(self.entropy, name)(flow) if self.entropy else np.zeros(len(flow))
        found[self.first :] += getattr(self.curves, name)(flow[self.first :])
        return np.asarray(found)

    def cost(self, flow: Floats) -> Floats:
        return self._sum("cost", flow)

    def slope(self, flow: Floats) -> Floats:
        return self._sum("slope", flow)

    def integral(self, flow: Floats) -> Floats:
        return self._sum("integral", flow)

    def area(self, choice: int, flow: Any, log: Log) -> Any:
        own = self.curves.area(choice - self.first, flow, log) if choice >= self.first else 0
        return own + (self.entropy.area(choice, flow, log) if self.entropy else 0)


def most_demand(function: str, elasticity: Floats) -> Floats:
    """The largest multiple of the reference demand that the model allows for."""
    at_no_cost = {
        "linear": 1 + elasticity,
        "exponential": np.exp(np.minimum(elasticity, 4)),
        "constant": np.full(len(elasticity), 10),
    }
    return np.where(elasticity > 0, 2 * at_no_cost[function], 1.0)
