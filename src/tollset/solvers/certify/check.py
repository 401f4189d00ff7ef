"""The final check. It starts from the answer alone, with shortest paths of its own."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, inner, owners, totals
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, PART_GAP, Accuracy


@dataclass(frozen=True)
class Check:
    """Conservation is relative to total demand, a violation to its goal's scale, the rest to cost.

    `part_gap` is the largest relative gap of any independent part of the network.
    """

    conservation: float
    relative_gap: float
    part_gap: float
    max_violation: float
    complementarity: float

    def is_equilibrium(self, accuracy: Accuracy) -> bool:
        return (
            self.conservation <= CONSERVATION
            and abs(self.relative_gap) <= accuracy.gap
            and self.part_gap <= PART_GAP * accuracy.gap
        )

    def is_near_equilibrium(self, accuracy: Accuracy) -> bool:
        """Whether the flows are an equilibrium as closely as a goal has to be met."""
        return max(abs(self.relative_gap), self.part_gap) <= max(accuracy.violation, accuracy.gap)

    def meets_goals(self, accuracy: Accuracy) -> bool:
        return max(self.max_violation, self.complementarity) <= accuracy.violation

    def failures(self, accuracy: Accuracy) -> list[Note]:
        """Each test that fails, with its figure and its limit."""
        part_gap = 0 if self.part_gap == self.relative_gap else self.part_gap
        tests = {
            "the share of the flow that is lost": (self.conservation, CONSERVATION),
            "the relative gap": (abs(self.relative_gap), accuracy.gap),
            "the gap in a separate part of the network": (part_gap, PART_GAP * accuracy.gap),
            "the violation of a goal": (self.max_violation, accuracy.violation),
            "the error in complementarity": (self.complementarity, accuracy.violation),
        }
        return [
            note("failed_check", test=test, value=value, limit=limit)
            for test, (value, limit) in tests.items()
            if not value <= limit
        ]


def check(state: Equilibrium, goals: SideConstraints, multipliers: Floats) -> Check:
    supernetwork, routes, flow = state.supernetwork, state.routes, state.flow
    cost, total, demand = state.generalised_cost, state.costs.total(flow), supernetwork.graph.demand
    values = goals.functions.values(flow)
    errors = _imbalance(supernetwork, flow), routes.served() - demand, routes.loads() - flow
    lost = max(*(abs(error).max(initial=0) for error in errors), -routes.flow.min(initial=0))
    shortest, scales = supernetwork.finder.search(cost), state.scales
    gap = part_gap = (inner(cost, flow) - shortest.total(demand)) / total
    if len(scales.total) > 1:
        part_gap = float((scales.excess_by_part(routes, cost, shortest.least) / scales.total).max())
    # Tolls may be as large as they like, so each multiplier is judged by the revenue at stake.
    stake = total + inner(abs(multipliers), goals.scale)
    return Check(
        conservation=float(lost / (demand.sum() or 1)),
        relative_gap=gap,
        part_gap=part_gap,
        max_violation=goals.violation(values),
        complementarity=inner(abs(multipliers), goals.slack(values, multipliers)) / stake,
    )


def _imbalance(supernetwork: Supernetwork, flow: Floats) -> Floats:
    """Outflow less inflow less net demand, with each zone's nodes taken as one."""
    network, (origin, destination) = supernetwork.roads, supernetwork.zones_on_roads()
    count = len(network.node_ids)
    place = np.arange(count)
    place[network.zones.node] = count + owners(network.zones.start)
    starts = np.append(place[network.tail], count + destination)
    ends = np.append(place[network.head], count + origin)
    # With each trip's way back, the flow must be a circulation.
    volume = np.append(flow[supernetwork.index.links], supernetwork.car_equivalents(flow))
    size = count + len(network.zones.ids)
    return totals(starts, volume, size) - totals(ends, volume, size)
