"""The final check. It starts from the answer alone, with shortest paths of its own."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, inner, owners
from tollset.network.differences import differences, distinct, whole_spans
from tollset.network.network import Network
from tollset.network.routes import Routes
from tollset.network.shortest import RouteFinder
from tollset.solvers.costs import LinkCosts, total_cost
from tollset.solvers.multipliers import Accuracy
from tollset.solvers.side_constraints import SideConstraints

CONSERVED = 1e-9


@dataclass(frozen=True)
class Check:
    """Conservation is relative to total demand, a violation to its limit, the rest to total cost."""

    conservation: float
    relative_gap: float
    max_violation: float
    complementarity: float

    def is_equilibrium(self, accuracy: Accuracy) -> bool:
        return self.conservation <= CONSERVED and abs(self.relative_gap) <= accuracy.gap

    def meets_goals(self, accuracy: Accuracy) -> bool:
        return max(self.max_violation, self.complementarity) <= accuracy.violation


def check(
    costs: LinkCosts,
    goals: SideConstraints,
    routes: Routes,
    flow: Floats,
    toll: Floats,
    multipliers: Floats,
) -> Check:
    network, total = costs.network, total_cost(costs, flow)
    price, demand = costs.cost(flow) + toll, network.graph.demand
    values = goals.functions.values(flow)
    errors = _imbalance(network, flow), routes.served() - demand, routes.arc_flow() - flow
    lost = max(*(abs(error).max(initial=0) for error in errors), -routes.flow.min(initial=0))
    # Tolls may be as large as they like, so each multiplier is judged by the revenue at stake.
    stake = total + inner(abs(multipliers), goals.scale)
    return Check(
        conservation=float(lost / (demand.sum() or 1)),
        relative_gap=(inner(price, flow) - RouteFinder(network.graph).search(price).total(demand))
        / total,
        max_violation=goals.violation(values),
        complementarity=inner(abs(multipliers), goals.slack(values, multipliers)) / stake,
    )


def _imbalance(network: Network, flow: Floats) -> Floats:
    """Outflow less inflow less net demand, with each zone's nodes taken as one."""
    zones, demand, count = network.zones, network.demand, len(network.node_ids)
    place = np.arange(count)
    place[zones.node] = count + owners(zones.start)
    size = count + len(zones.ids)
    moved = np.bincount(place[network.tail], flow, size) - np.bincount(
        place[network.head], flow, size
    )
    sent = np.bincount(count + demand.origin, demand.volume, size)
    return moved - sent + np.bincount(count + demand.destination, demand.volume, size)


def unenforced(
    costs: LinkCosts, goals: SideConstraints, routes: Routes, flow: Floats, toll: Floats
) -> list[str]:
    """Tight goals that hang on a tie between routes that differ only in constant costs (6.5.2)."""
    flat = costs.curvature(flow + flow.mean()) == 0
    at_lower, at_upper = goals.tight(goals.functions.values(flow), 1e-5)
    if not flat.any() or not (at_lower | at_upper).any():
        return []
    price = costs.cost(flow) + toll
    # Tied routes that carry nothing show up once their links are made a little cheaper.
    jacobian = goals.functions.jacobian(flow)
    push = (at_upper * 1.0 - at_lower) @ jacobian
    tie = 1e-7 * total_cost(costs, flow) / routes.graph.demand.sum()
    if not push[flat].any() and not (flat & (abs(jacobian).sum(axis=0) > 0)).any():
        return []
    nudge = tie * flat * push / (abs(push).max() or 1)
    cheapest = RouteFinder(routes.graph).search(price - nudge, enumerate_if_needed=False)
    routes = routes.merge(cheapest.trace(np.arange(routes.graph.pair_count)), routes.flow > 0)
    busiest = routes.lowest(-routes.flow)[routes.pair]
    first, _ = distinct(routes.key - routes.key[busiest])
    shifts = differences(routes, routes, whole_spans(routes, first, routes, busiest[first]))
    free = shifts[(abs(shifts) @ ~flat == 0) & (abs(shifts @ price) <= 100 * tie)]
    moved = abs(free @ jacobian.T).sum(axis=0) > 0
    return [goals.names[k] for k in np.flatnonzero(moved & (at_lower | at_upper))]
