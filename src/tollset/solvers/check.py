"""The final check. It starts from the answer alone, with shortest paths of its own."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, inner, owners, totals
from tollset.network.paths.differences import differences, distinct, whole_spans
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.equilibrium.multipliers import Accuracy
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints

CONSERVED = 1e-9


@dataclass(frozen=True)
class Check:
    """Conservation is relative to total demand, a violation to its limit, the rest to cost."""

    conservation: float
    relative_gap: float
    max_violation: float
    complementarity: float

    def is_equilibrium(self, accuracy: Accuracy) -> bool:
        return self.conservation <= CONSERVED and abs(self.relative_gap) <= accuracy.gap

    def meets_goals(self, accuracy: Accuracy) -> bool:
        return max(self.max_violation, self.complementarity) <= accuracy.violation


def check(
    costs: TravelCosts,
    goals: SideConstraints,
    routes: Routes,
    flow: Floats,
    toll: Floats,
    multipliers: Floats,
) -> Check:
    supernetwork, total = costs.supernetwork, costs.total(flow)
    generalised_cost, demand = (
        costs.cost(flow) + supernetwork.toll_points.charge @ toll,
        supernetwork.graph.demand,
    )
    values = goals.functions.values(flow)
    errors = _imbalance(supernetwork, flow), routes.served() - demand, routes.loads() - flow
    lost = max(*(abs(error).max(initial=0) for error in errors), -routes.flow.min(initial=0))
    excess = inner(generalised_cost, flow) - supernetwork.finder().search(generalised_cost).total(
        demand
    )
    # Tolls may be as large as they like, so each multiplier is judged by the revenue at stake.
    stake = total + inner(abs(multipliers), goals.scale)
    return Check(
        conservation=float(lost / (demand.sum() or 1)),
        relative_gap=excess / total,
        max_violation=goals.violation(values),
        complementarity=inner(abs(multipliers), goals.slack(values, multipliers)) / stake,
    )


def _imbalance(supernetwork: Supernetwork, flow: Floats) -> Floats:
    """Outflow less inflow less net demand, with each zone's nodes taken as one."""
    network, pairs, count = (
        supernetwork.network,
        supernetwork.pairs,
        len(supernetwork.network.node_ids),
    )
    place = np.arange(count)
    place[network.zones.node] = count + owners(network.zones.start)
    starts = np.append(place[network.tail], count + pairs.destination)
    ends = np.append(place[network.head], count + pairs.origin)
    # With each trip's way back, the flow must be a circulation.
    volume = np.append(flow[: supernetwork.link_count], supernetwork.car_equivalents(flow))
    size = count + len(network.zones.ids)
    return totals(starts, volume, size) - totals(ends, volume, size)


def unenforced(
    costs: TravelCosts,
    goals: SideConstraints,
    routes: Routes,
    flow: Floats,
    toll: Floats,
    scheduled: bool,
) -> list[str]:
    """Tight goals that hang on a tie between routes that differ only in constant costs (6.5.2)."""
    flat = costs.curvature(flow + flow.mean()) == 0
    at_lower, at_upper = goals.tight(goals.functions.values(flow), 1e-5)
    jacobian, supernetwork = goals.functions.jacobian(flow), costs.supernetwork
    if not (abs(jacobian) @ flat)[at_lower | at_upper].any():
        return []
    generalised_cost = costs.cost(flow) + supernetwork.toll_points.charge @ toll
    # Tied routes that carry nothing show up once their links are made a little cheaper.
    push = (at_upper * 1.0 - at_lower) @ jacobian
    tie = 1e-7 * costs.total(flow) / (routes.graph.demand.sum() or 1)
    nudge = tie * flat * push / (abs(push).max() or 1)
    shortest = supernetwork.finder().search(generalised_cost - nudge, enumerate_if_needed=False)
    routes = routes.merge(shortest.trace(np.arange(routes.graph.pair_count)), routes.flow > 0)
    basic = routes.basic()[routes.pair]
    first, _ = distinct(routes.key - routes.key[basic])
    shifts = differences(routes, routes, whole_spans(routes, first, routes, basic[first]))
    free = shifts[(abs(shifts) @ ~flat == 0) & (abs(shifts @ generalised_cost) <= 100 * tie)]
    moved = abs(free @ jacobian.T).sum(axis=0) > 0
    if supernetwork.entropy is None and not scheduled:
        # Classes and pairs can trade routes with each other and leave every link's flow alone.
        moved |= abs(jacobian[:, supernetwork.link_count :]).sum(axis=1) > 0
    return [goals.names[k] for k in np.flatnonzero(moved & (at_lower | at_upper))]
