"""One split of the link flows among classes that tie: that of the most likely route flows."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, inner
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.entropy.split import kept_rows, most_likely_split
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem.costs import Tolled
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, Start


@dataclass(frozen=True)
class _Held:
    """Costs with a pull towards a `flow`. It adds no less than `least`, so that no cycle pays."""

    costs: Tolled
    flow: Floats
    slope: Floats
    least: Floats

    def cost(self, flow: Floats) -> Floats:
        return self.costs.cost(flow) + np.maximum(self.slope * (flow - self.flow), self.least)

    def curvature(self, flow: Floats) -> Floats:
        return self.costs.curvature(flow) + self.slope


def can_swap_routes(s: Supernetwork) -> bool:
    """Whether an equilibrium's link flows can be made up of the classes in more than one way."""
    return len(s.travellers.class_names) > 1 and not s.has_unique_routes


def revenue_may_tie(s: Supernetwork) -> bool:
    """Whether classes can feel all tolls alike, yet pay different sums for the same load."""
    paying = [c for c in s.travellers.classes if not c.exempt]
    return can_swap_routes(s) and any(
        a.pce / a.pays != b.pce / b.pays
        and (
            (a.value_of_time or 1) / a.pays == (b.value_of_time or 1) / b.pays
            or s.index.tolls_by_class
        )
        for a, b in combinations(paying, 2)
    )


def likeliest(
    state: Equilibrium, assigner: Assigner, goals: SideConstraints | None = None
) -> Equilibrium:
    """The same equilibrium with that split. Given `goals`, their values and the revenue stay."""
    kept = sparse.csr_array((0, len(state.flow))) if goals is None else kept_rows(state, goals)
    split, routes = most_likely_split(state, assigner.accuracy, kept), state.routes
    group, start, arcs, flow = split.bushes.paths()
    found = Routes.of(routes.graph, split.pair[group], start, arcs).carrying(flow)
    found = routes.merge(found, np.diff(routes.start) == 0).meeting_demand()
    if not split.error:
        return replace(state, routes=found, flow=found.loads())
    # The split matches the link flows less closely than the gap asks for. A proximal term leads
    # back to the same flows, which the gap alone does not where costs hardly rise.
    s, flow = state.supernetwork, state.flow
    slope = s.index.vector(s.index.links, state.costs.total(flow) / inner(flow, flow))
    least = -np.maximum(state.costs.travel_cost(flow), 0) / 2
    held = _Held(Tolled(state.costs, state.toll_cost), flow, slope, least)
    with assigner.monitor.overtime(), assigner.monitor.muted():
        exact = assigner.equilibrium(state.costs, state.toll, Start(s, found), felt=held)
    return replace(state, routes=exact.routes, flow=exact.flow, stop=exact.stop)


def with_likeliest_goal_flow(
    solution: SideConstrainedEquilibrium, assigner: Assigner
) -> SideConstrainedEquilibrium:
    """The toll stage counts the payers at f*, so their split must not be left to chance."""
    if not (
        revenue_may_tie(solution.supernetwork)
        and solution.converged
        and solution.chargeable
        and solution.toll.any()
    ):
        return solution
    found = likeliest(solution.under(solution.toll), assigner)
    if found.stop or (
        solution.goals.violation(solution.goals.functions.values(found.flow))
        > solution.accuracy.aimed_violation
    ):
        return solution
    return replace(solution, routes=found.routes, flow=found.flow)
