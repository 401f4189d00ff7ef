"""Cost maps over a supernetwork's loads, and the augmented Lagrangian that a master minimises."""

import hashlib
from dataclasses import dataclass, field, fields, replace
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
class Anchor:
    """The base of a scheme, and the behaviour that is calibrated on it.

    Attributes:
        mark: a digest of all that the calibration rests on.
        base, queues: the costs and queues that gains count from, unless those are the scheme's own.
        usual: the costs that choices are calibrated on, where a case has edited the base's.
        curves: those of elastic demand. Until there are any, every trip is made.
        offsets: the constants of modes and periods, with which they are chosen as in the base.
        least_theta: each pair's elasticity over its cost. No choice within it responds less.
    """

    mark: str = ""
    base: "TravelCosts | None" = None
    queues: SideConstraints | None = None
    usual: "TravelCosts | None" = None
    curves: DemandCurves | None = None
    offsets: Floats | None = None
    least_theta: Floats | None = None

    @property
    def calibration(self) -> "Anchor":
        return replace(self, base=None, queues=None, usual=None)


@dataclass(frozen=True, eq=False)
class TravelCosts:
    """The network's costs, the modeller's own `expressions` on the `edited` loads, and choices.

    The expressions' variables are the loads, followed by the leader's `actions`. `queueing` is a
    fixed delay.
    """

    supernetwork: Supernetwork
    edited: Ints
    expressions: Functions
    actions: Floats = field(default_factory=lambda: np.zeros(0))
    queueing: Floats | float = 0.0
    anchor: Anchor = Anchor()

    @property
    def network(self) -> Network:
        return self.supernetwork.network

    @property
    def curves(self) -> DemandCurves | None:
        return self.anchor.curves

    @property
    def is_anchored(self) -> bool:
        """Whether it has the curves and offsets that its travellers' choices need."""
        s = self.supernetwork
        if s.fixed_demand:
            return self.curves is not None
        return not s.has_offsets or self.anchor.offsets is not None

    def anchored_as(self, other: Anchor) -> "TravelCosts":
        """With another anchor's calibration, and with its base unless these costs have one."""
        own = self.anchor if self.anchor.base or self.anchor.usual else other
        return replace(
            self, anchor=replace(other, base=own.base, queues=own.queues, usual=own.usual)
        )

    @property
    def base(self) -> "TravelCosts":
        """The costs that gains count from."""
        return replace(self.anchor.base or self, anchor=self.anchor.calibration)

    def as_given(self, s: Supernetwork) -> "TravelCosts":
        """On a supernetwork with the same loads, and with nothing calibrated."""
        return replace(self, supernetwork=s, anchor=Anchor())

    @cached_property
    def of_trips(self) -> "TravelCosts":
        """Without the worth of a trip. A pair's least cost is then its own, or its logsum."""
        return replace(self, anchor=replace(self.anchor, curves=None))

    @cached_property
    def choices(self) -> ChoiceCosts | None:
        s, anchor = self.supernetwork, self.anchor
        entropy = s.entropy if anchor.least_theta is None else s.nested_logit(anchor.least_theta)
        if entropy and anchor.offsets is not None:
            entropy = entropy.shifted(anchor.offsets)
        if anchor.curves and (first := s.index.trips.start - s.index.choices.start):
            return Combined(entropy, anchor.curves, first)
        return anchor.curves or entropy

    def travel_cost(self, flow: Floats) -> Floats:
        """What travellers spend on the way, which leaves out the costs of choices."""
        cost, links = np.zeros(len(flow)), self.supernetwork.index.links
        cost[links] = self.supernetwork.roads.cost(flow[links])
        if len(self.edited):
            cost[self.edited] = self.expressions.values(np.append(flow, self.actions))
        return cost + self.supernetwork.fixed_cost + self.queueing

    def cost(self, flow: Floats) -> Floats:
        cost, choices = self.travel_cost(flow), self.supernetwork.index.choices
        if self.choices:
            cost[choices] = self.choices.cost(flow[choices])
        return cost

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
        slope, index = np.zeros(len(flow)), self.supernetwork.index
        slope[index.links] = self.supernetwork.roads.delay.slope(flow[index.links])
        slope[self.edited] = 0
        if self.choices:
            slope[index.choices] = self.choices.slope(flow[index.choices])
        return slope

    @cached_property
    def mark(self) -> str:
        """A digest of the equilibrium problem under today's tolls, but for any added routes."""
        s, digest = self.supernetwork, hashlib.sha256()
        graph, roads, travellers = s.graph, s.index.roads, s.travellers
        delays = s.roads.delay, *getattr(s.roads.delay, "parts", ())
        arrays = (
            *(graph.tail, graph.head, graph.source_node, graph.exit_node, s.arc_link, s.legs.loads),
            *(getattr(own, f.name) for own in delays for f in fields(own) if f.name != "parts"),
            *(s.roads.fixed_cost, s.fixed_cost[roads], (s.toll_points.charge @ s.today)[roads]),
            *(s.index.share, s.elasticity, s.public_share, s.public_cost, s.fare),
            *(s.listed and s.listed.key, travellers.modes and travellers.modes.constant),
            *(own for name, own in self.expressions.to_arrays().items() if "size" not in name),
        )
        for array in arrays:
            digest.update(b"," + (b"" if array is None else np.asarray(array).tobytes()))
        digest.update(repr(travellers.elastic and travellers.elastic.reference_cost).encode())
        return digest.hexdigest()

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
            samples = (np.append(flow * (x + 1) / 2, self.actions) for x in points)
            heights = np.array(list(map(self.expressions.values, samples)))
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
        s, choices = self.costs.supernetwork, self.costs.supernetwork.index.choices
        if self.costs.choices:
            # A fare is a transfer, and no cost to society.
            gradient[choices] += self.costs.choices.cost(flow[choices]) - s.transfers[choices]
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
