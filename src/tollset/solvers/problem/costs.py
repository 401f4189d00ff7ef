"""Cost maps over a supernetwork's loads, and the augmented Lagrangian that a master minimises."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, inner, owners, totals
from tollset.network.network import Network
from tollset.network.supernetwork.choices import ChoiceCosts, Combined, DemandCurves
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.side_constraints import SideConstraints


class Costs(Protocol):
    """The cost map t(f) of the variational inequality."""

    def cost(self, flow: Floats) -> Floats: ...

    def curvature(self, flow: Floats) -> Floats:
        """The diagonal of the Jacobian of t."""


@dataclass(frozen=True)
class Quadratic:
    """Minimise over flow changes d:

        cost·d + ½ Σ curvature d² + Σ_k ½ penalty_k dist(rows_k·d, [below_k, above_k])²

    The multiplier of row k is penalty_k times that distance, with its sign.
    """

    cost: Floats
    curvature: Floats
    rows: sparse.csr_array
    below: Floats
    above: Floats
    penalty: Floats

    def multipliers(self, row_change: Floats | float) -> Floats:
        return self.penalty * (row_change - np.clip(row_change, self.below, self.above))


@dataclass(frozen=True)
class Lagrangian:
    """The costs, augmented by the goals around the multipliers `centre` (5.2.1)."""

    costs: Costs
    goals: SideConstraints
    centre: Floats
    penalty: Floats

    def multipliers(self, values: Floats) -> Floats:
        return self.penalty * self.goals.excess(values + self.centre / self.penalty)

    def quadratic(self, flow: Floats, cost: Floats, multipliers: Floats) -> Quadratic:
        """At a flow whose `cost` is known."""
        functions = self.goals.functions
        shifted = functions.values(flow) + self.centre / self.penalty
        curvature = self.costs.curvature(flow) + functions.hessian_diagonal(flow, multipliers)
        return Quadratic(
            cost=cost,
            curvature=np.maximum(curvature, 0),
            rows=functions.jacobian(flow),
            below=self.goals.lower - shifted,
            above=self.goals.upper - shifted,
            penalty=self.penalty,
        )

    def slope(self, flow: Floats, cost: Floats, direction: Floats) -> float:
        slope = inner(cost, direction)
        if len(self.goals):
            values, rates = self.goals.functions.along(flow, direction)
            slope += inner(self.multipliers(values), rates)
        return slope


@dataclass(frozen=True, eq=False)
class TravelCosts:
    """The network's costs, the modeller's own `expressions` on the `edited` loads, and choices.

    The expressions' variables are the loads, followed by the leader's `actions`. Elastic demand
    needs its `curves`; until it has them, every trip is made. `offsets` are the constants of the
    first choices, with which those are made as given. `queueing` is a fixed delay.
    """

    supernetwork: Supernetwork
    edited: Ints
    expressions: Functions
    curves: DemandCurves | None = None
    actions: Floats = field(default_factory=lambda: np.zeros(0))
    queueing: Floats | float = 0.0
    offsets: Floats | None = None

    @property
    def network(self) -> Network:
        return self.supernetwork.network

    @property
    def is_anchored(self) -> bool:
        """Whether it has the curves and offsets that its travellers' choices need."""
        s = self.supernetwork
        return not (
            (s.fixed_demand and self.curves is None) or (s.has_offsets and self.offsets is None)
        )

    def anchored_as(self, other: "TravelCosts") -> "TravelCosts":
        return replace(self, curves=other.curves, offsets=other.offsets)

    @cached_property
    def choices(self) -> ChoiceCosts | None:
        s, entropy = self.supernetwork, self.supernetwork.entropy
        if entropy and self.offsets is not None:
            entropy = entropy.shifted(self.offsets)
        if self.curves and (first := s.index.trips.start - s.index.choices.start):
            return Combined(entropy, self.curves, first)
        return self.curves or entropy

    def travel_cost(self, flow: Floats) -> Floats:
        """What travellers spend on the way, which leaves out the costs of choices."""
        cost, links = np.zeros(len(flow)), self.supernetwork.index.links
        cost[links] = self.supernetwork.roads.cost(flow[links])
        if len(self.edited):
            cost[self.edited] = self.expressions.values(np.append(flow, self.actions))
        return cost + self.supernetwork.fixed_cost + self.queueing

    def cost(self, flow: Floats) -> Floats:
        cost = self.travel_cost(flow)
        if self.choices:
            cost[self.supernetwork.index.choices] = self.choices.cost(
                flow[self.supernetwork.index.choices]
            )
        return cost

    def trip_cost(self, flow: Floats) -> Floats:
        """The costs without the worth of a trip. A pair's least is then its cost, or its logsum."""
        return replace(self, curves=None).cost(flow)

    def time(self, flow: Floats) -> Floats:
        """The part of the travel costs that is time, rather than distance or existing tolls."""
        index = self.supernetwork.index
        # All of a passenger's cost on the way is time.
        drivers = index.by_layer[index.of_layers("drives")][:, index.links]
        return self.resource_cost(flow) - index.vector(drivers, self.supernetwork.roads.fixed_cost)

    def resource_cost(self, flow: Floats) -> Floats:
        """The travel costs without existing tolls, which are transfers."""
        return self.travel_cost(flow) - self.supernetwork.transfers

    def curvature(self, flow: Floats) -> Floats:
        slope, choices = self._own_slopes(flow), self.supernetwork.index.choices
        # A nest's load may curve downwards by itself. Newton's model is then stiffer than the cost.
        slope[choices] = np.maximum(slope[choices], 0)
        if len(self.edited):
            rows = self.expressions.jacobian(np.append(flow, self.actions))
            row, index = owners(rows.indptr), self.supernetwork.index
            load = self.edited[row]
            # A layer also slows itself, by its share of the site's flow.
            moved = (rows.indices == load) + (rows.indices == index.place_of[load]) * index.share[
                load
            ]
            slope[self.edited] = totals(row, rows.data * moved, len(self.edited))
        return slope

    def jacobian(self, flow: Floats) -> sparse.csr_array:
        """The derivatives of the costs by the loads and then by the actions."""
        own = sparse.diags_array(self._own_slopes(flow), shape=(len(flow), self.expressions.size))
        placed = sparse.eye_array(len(flow), format="csr")[self.edited].T
        return sparse.csr_array(
            own + placed @ self.expressions.jacobian(np.append(flow, self.actions))
        )

    def _own_slopes(self, flow: Floats) -> Floats:
        slope, links = np.zeros(len(flow)), self.supernetwork.index.links
        slope[links] = self.supernetwork.roads.delay.slope(flow[links])
        slope[self.edited] = 0
        if self.choices:
            slope[self.supernetwork.index.choices] = self.choices.slope(
                flow[self.supernetwork.index.choices]
            )
        return slope

    def total(self, flow: Floats) -> float:
        """The denominator of the relative gap: t(f)·f, or 1 where all travel is free."""
        return inner(abs(self.travel_cost(flow)), flow) or 1.0

    def beckmann(self, flow: Floats) -> float | None:
        """Σ ∫ t_a. None where costs interact, since there is then no such objective in general."""
        entries = self.expressions.jacobian(None).tocoo()
        links, roads = self.supernetwork.index.links, self.supernetwork.roads
        interact = (self.edited[entries.row] != entries.col) & (entries.col < len(flow))
        if interact.any() or not np.isin(self.edited, links).all():
            return None
        areas = np.zeros(len(flow))
        areas[links] = roads.delay.integral(flow[links]) + roads.fixed_cost * flow[links]
        if len(self.edited):
            points, weights = np.polynomial.legendre.leggauss(200)
            heights = np.array(
                [
                    self.expressions.values(np.append(flow * (x + 1) / 2, self.actions))
                    for x in points
                ]
            )
            areas[self.edited] = weights @ heights * flow[self.edited] / 2
        return float(areas.sum()) + inner(self.supernetwork.fixed_cost, flow)


@dataclass(frozen=True)
class Tolled:
    """t(f) + toll_cost + slope f. Only the price schedule of footnote 11 has a slope."""

    costs: Costs
    toll_cost: Floats
    slope: Floats | float = 0.0

    def cost(self, flow: Floats) -> Floats:
        return self.costs.cost(flow) + self.toll_cost + self.slope * flow

    def curvature(self, flow: Floats) -> Floats:
        return self.costs.curvature(flow) + self.slope


@dataclass(frozen=True)
class Marginal:
    """The gradient of an objective, in place of travel costs. Its equilibrium is the minimum."""

    objective: Functions
    costs: TravelCosts

    def cost(self, flow: Floats) -> Floats:
        gradient = self.objective.gradient(flow, np.ones(1))
        choices = self.costs.supernetwork.index.choices
        if self.costs.choices:
            gradient[choices] += self.costs.choices.cost(flow[choices])
        return gradient

    def curvature(self, flow: Floats) -> Floats:
        curvature = self.objective.hessian_diagonal(flow, np.ones(1))
        choices = self.costs.supernetwork.index.choices
        if self.costs.choices:
            curvature[choices] += np.maximum(self.costs.choices.slope(flow[choices]), 0)
        return curvature


def underlying(costs: Costs) -> TravelCosts | None:
    """The travellers' own costs within tolled or marginal ones."""
    while isinstance(costs, Tolled | Marginal):
        costs = costs.costs
    return costs if isinstance(costs, TravelCosts) else None


def total_cost(costs: Costs, flow: Floats) -> float:
    """The size of all costs, for scaling."""
    return inner(abs(costs.cost(flow)), flow) or 1.0
