"""What the first stage finds, and the second starts from."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tollset.network.arrays import Flags, Floats, inner
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.problem.goal_scales import typical_loads
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.tolerances import Accuracy, Scales


@dataclass(frozen=True)
class Start:
    """What an earlier solve leaves to the next."""

    supernetwork: Supernetwork
    routes: Routes
    multipliers: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SideConstrainedEquilibrium:
    """f*, with multipliers for the adjusted goals, and a `toll_cost` that makes it an equilibrium.

    That cost is `marginal` if it is the gradient of an objective over flows, less the costs. With
    `needs_circling`, no permitted toll supports the goals, and `flow` is only a heuristic's.
    """

    problem: FlowProblem
    accuracy: Accuracy
    finder: RouteFinder
    routes: Routes
    flow: Floats
    multipliers: Floats
    toll_cost: Floats
    adjustment: Floats
    adjustment_bound: float
    converged: bool
    needs_circling: bool
    local: bool
    marginal: bool
    notes: tuple[str, ...] = ()

    @property
    def supernetwork(self) -> Supernetwork:
        return self.problem.costs.supernetwork

    @property
    def toll(self) -> Floats:
        return np.asarray(self.supernetwork.toll_points.conversion @ self.toll_cost)

    @property
    def chargeable(self) -> bool:
        """False where exempt or like-paying classes keep tolls from charging that cost."""
        return self.supernetwork.can_charge(self.toll_cost)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.supernetwork, self.routes, self.problem.costs.travel_cost(self.flow))

    @property
    def goals(self) -> SideConstraints:
        return self.problem.goals.adjusted(self.adjustment)

    @property
    def adjusted(self) -> Flags:
        """Adjustments within the promised accuracy are rounding, not failures."""
        return abs(self.adjustment) > self.accuracy.violation * self.problem.goals.scale

    def solves(self, problem: FlowProblem) -> bool:
        """Whether a problem states the same as this one's, as far as f* shows."""
        ours, flow = self.problem, self.flow
        if not np.array_equal(
            problem.costs.supernetwork.graph.demand, self.supernetwork.graph.demand
        ):
            return False
        if sorted(problem.goals.names) != sorted(ours.goals.names):
            return False
        same_costs = np.allclose(
            problem.costs.travel_cost(flow), ours.costs.travel_cost(flow), atol=0
        )
        limits = [
            sorted(zip(p.goals.names, p.goals.lower, p.goals.upper, strict=True))
            for p in (problem, ours)
        ]
        return same_costs and limits[0] == limits[1] and np.array_equal(problem.pinned, ours.pinned)

    @property
    def adjustment_norm(self) -> float:
        weighted = self.problem.goals.weight * self.adjustment
        return float(np.sqrt(inner(weighted, weighted))) if self.adjusted.any() else 0.0


def target_scales(supernetwork: Supernetwork, flow: Floats) -> Floats:
    """For each load, the scale of a target at this flow."""
    return np.maximum(flow, typical_loads(supernetwork)[0])
