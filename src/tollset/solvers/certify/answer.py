"""Everything that a result shows or stores."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tollset.network.arrays import Flags, Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.summary import Summary
from tollset.solvers.problem.costs import Tolled, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime.monitor import Record


@dataclass(frozen=True, eq=False)
class Answer:
    """`goal_flow` is f*, and `flow` what the tolls achieve.

    `multipliers` belong to the chosen tolls, `queue_multipliers` to the first stage. `queues` are
    the capacities whose delays are part of the costs.
    """

    costs: TravelCosts
    goals: SideConstraints
    accuracy: Accuracy
    routes: Routes
    flow: Floats
    toll: Floats
    goal_flow: Floats
    multipliers: Floats
    queue_multipliers: Floats
    adjustment: Floats
    summary: Summary
    history: list[Record] = field(default_factory=list)
    schedule: float = 0.0
    queues: SideConstraints | None = None

    @property
    def supernetwork(self) -> Supernetwork:
        return self.costs.supernetwork

    @cached_property
    def state(self) -> Equilibrium:
        return Equilibrium(self.costs, self.toll, self.routes, self.flow)

    @property
    def toll_cost(self) -> Floats:
        return self.state.toll_cost

    @cached_property
    def zero_toll(self) -> Floats:
        """For each toll point, the toll up to which it needs no booth."""
        return self.state.scales.zero_toll(self.accuracy)

    @property
    def booths(self) -> Flags:
        """The toll points with a toll or a subsidy."""
        return abs(self.toll) > self.zero_toll

    @property
    def generalised_costs(self) -> Tolled:
        """The costs that travellers face. A price `schedule` tilts the tolls of footnote 11."""
        slope = np.where(self.scheduled, self.schedule, 0.0)
        return Tolled(self.costs, self.toll_cost - slope * self.goal_flow, slope)

    @property
    def scheduled(self) -> Flags:
        """The loads of single classes or routes that a goal depends on."""
        beyond_links = self.supernetwork.index.vector(self.supernetwork.index.links, 1) == 0
        return np.asarray(beyond_links & (self.goals.functions.jacobian(None).sum(axis=0) > 0))

    @property
    def start(self) -> Start:
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(self.goals.names, self.queue_multipliers.tolist(), strict=True))
        return Start(self.supernetwork, self.routes, {} if self.adjustment.any() else known)
