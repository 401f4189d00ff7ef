"""Equilibria: under given tolls, and the first stage's, from which the second starts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollset.errors import SolverError
from tollset.network.arrays import Flags, Floats, inner
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.network.roads import LinkId
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, Stop
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints, typical_loads
from tollset.solvers.problem.tolerances import SOLVER, Accuracy, Scales
from tollset.solvers.runtime import OutOfTime


@dataclass(frozen=True)
class Start:
    """What an earlier solve leaves to the next."""

    supernetwork: Supernetwork
    routes: Routes
    multipliers: dict[str, float] = field(default_factory=dict)

    def suits(self, s: Supernetwork) -> bool:
        return s.adopt(self.supernetwork, self.routes) is not None


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The flows under some tolls. `costs` hold the `delays` of any queues that have formed.

    `stop` says why the flows are unfinished, if they are.
    """

    costs: TravelCosts
    toll: Floats
    routes: Routes
    flow: Floats
    delays: Floats = field(default_factory=lambda: np.zeros(0))
    stop: Stop | None = None

    @property
    def supernetwork(self) -> Supernetwork:
        return self.costs.supernetwork

    @cached_property
    def toll_cost(self) -> Floats:
        """The tolls as costs on the loads."""
        return np.asarray(self.supernetwork.toll_points.charge @ self.toll)

    @property
    def generalised_cost(self) -> Floats:
        return self.costs.cost(self.flow) + self.toll_cost

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.supernetwork, self.routes, self.costs.travel_cost(self.flow))

    @property
    def start(self) -> Start:
        return Start(self.supernetwork, self.routes)

    def under(self, toll: Floats) -> "Equilibrium":
        """The same flows with other tolls, whether or not they are an equilibrium under them."""
        return self if np.array_equal(toll, self.toll) else replace(self, toll=toll)

    def finished(self, subject: str) -> Self:
        """For an equilibrium that figures are taken from without a check of their own."""
        if self.stop is not None:
            failure = SolverError if self.stop is Stop.STALLED else OutOfTime
            raise failure(f"the equilibrium of {subject} is unfinished: {self.stop}")
        return self

    def cheapest_trips(self) -> ShortestPaths:
        """Each pair's cheapest way to travel, with tolls. Under logit choice it is the logsum."""
        cost = self.costs.of_trips.cost(self.flow) + self.toll_cost
        return self.supernetwork.travelling_finder.search(cost)

    def negative_cycle(self) -> list[LinkId]:
        """The links of a cycle that the subsidies would pay for, if there is one."""
        # The best subsidies often cancel a cycle's cost, and then leave only a solver's error.
        s, room = self.supernetwork, SOLVER * abs(self.toll_cost)
        cycles = s.finder.cycles(self.generalised_cost + room) if (self.toll < 0).any() else []
        return s.links_on(cycles[0]) if cycles else []


@dataclass(frozen=True, eq=False)
class SideConstrainedEquilibrium:
    """f*, with multipliers for the adjusted goals, and a `toll_cost` that makes it an equilibrium.

    `state` has f* and the tolls that charge this cost, as far as any can.

    That cost is `marginal` if it is the gradient of an objective over flows, less the costs. With
    `needs_cycles`, only subsidies that make a cycle negative support the goals, and
    `flow` is only a heuristic's. In one of several cases, objectives take the `expected` f*.
    """

    problem: FlowProblem
    accuracy: Accuracy
    state: Equilibrium
    multipliers: Floats
    toll_cost: Floats
    adjustment: Floats
    adjustment_bound: float = 0.0
    needs_cycles: bool = False
    local: bool = False
    marginal: bool = False
    notes: tuple[Note, ...] = ()
    expected: Floats | None = None

    @classmethod
    def without_goals(cls, state: Equilibrium, accuracy: Accuracy) -> Self:
        """Any equilibrium as an f*, so that the toll stage can find other tolls for it."""
        none, pinned = np.zeros(0), np.zeros(len(state.supernetwork.index.links), bool)
        problem = FlowProblem(state.costs, SideConstraints.none(len(state.flow)), None, pinned)
        return cls(problem, accuracy, state, none, state.toll_cost, none)

    @property
    def supernetwork(self) -> Supernetwork:
        return self.problem.costs.supernetwork

    @property
    def flow(self) -> Floats:
        return self.state.flow

    @property
    def converged(self) -> bool:
        return self.state.stop is None

    @property
    def start(self) -> Start:
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(self.problem.goals.names, self.multipliers.tolist(), strict=True))
        return Start(self.supernetwork, self.state.routes, {} if self.adjusted.any() else known)

    @property
    def chargeable(self) -> bool:
        """False where exempt or like-paying classes keep tolls from charging that cost."""
        return self.supernetwork.can_charge(self.toll_cost)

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
