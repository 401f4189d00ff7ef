"""Equilibria without goals, and the starting points of all solves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tollset.errors import InputError, SolverError, listing
from tollset.network.arrays import Floats
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork import route_sets
from tollset.network.supernetwork.layers import permitted_links
from tollset.network.supernetwork.steps import all_trips, build
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Travellers
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.master.newton import Master
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.lagrangian import Costs
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime.monitor import Monitor, OutOfTime

# How many times below the gap to aim: so that the final check agrees, and for a reference.
JUST_INSIDE, REFERENCE = 1.05, 100
# The equilibrium whose routes seed a generated set need not be exact.
ROUTE_SET_GAP = 1e-6


@dataclass(frozen=True, eq=False)
class Untolled:
    """The equilibrium without goals or tolls. `costs` hold the delays of its own queues."""

    costs: TravelCosts
    routes: Routes
    flow: Floats

    def least_costs(self) -> Floats:
        """Each pair's cost of making a trip, which under logit choice is the logsum."""
        finder = self.costs.supernetwork.travelling_finder
        return finder.search(self.costs.trip_cost(self.flow)).least

    def mean_costs(self) -> Floats:
        """What each pair's average trip spends on the way."""
        if self.costs.supernetwork.entropy is None:
            return self.least_costs()
        routes = self.routes.carrying(self.routes.flow * (np.diff(self.routes.start) > 0))
        spent = routes.carrying(routes.flow * routes.costs(self.costs.travel_cost(self.flow)))
        return spent.served() / np.maximum(routes.served(), np.finfo(float).tiny)


@dataclass(frozen=True)
class Assigner:
    """The means and the accuracy with which equilibria are found."""

    master: Master
    accuracy: Accuracy
    monitor: Monitor

    def tightened(self) -> "Assigner":
        """For an equilibrium that others are compared with, whose own error should not show."""
        return replace(self, accuracy=self.accuracy.tightened(REFERENCE))

    def decomposition(
        self, supernetwork: Supernetwork, costs: Costs, start: Start | None
    ) -> Decomposition:
        known = None if start is None else supernetwork.adopt(start.supernetwork, start.routes)
        generalised_cost = np.nan_to_num(costs.cost(np.zeros(supernetwork.graph.load_count)))
        return Decomposition(
            supernetwork.finder,
            self.master,
            generalised_cost,
            known or supernetwork.first_routes(generalised_cost),
        )

    def assign(
        self, costs: TravelCosts, generalised: Costs, stage: str, start: Start | None = None
    ) -> Decomposition:
        """The ordinary equilibrium under `generalised` costs. The caller checks what it gets."""
        if start is None and costs.curves:
            start = _with_stay_at_home(self.with_fixed_demand(replace(costs, curves=None), stage))
        dsd = self.decomposition(costs.supernetwork, generalised, start)
        self.settle(dsd, costs, generalised, stage)
        return dsd

    def settle(
        self,
        dsd: Decomposition,
        costs: TravelCosts,
        generalised: Costs,
        stage: str,
        closer: bool = False,
    ) -> bool:
        """Move to the equilibrium. If `closer`, go on beyond the gap for as long as that gains."""
        problem = Subproblem(generalised, costs, SideConstraints.none(len(dsd.flow)))
        aim = self.accuracy.tightened(REFERENCE if closer else JUST_INSIDE)
        method = MultiplierMethod(
            dsd, problem, np.zeros(0), aim, self.accuracy, self.monitor, stage
        )
        if len(dsd.routes) and method.run() is not Ending.CONVERGED:
            self.give_up(dsd, costs.supernetwork)
            return False
        return True

    def note_circling(self, dsd: Decomposition, supernetwork: Supernetwork) -> None:
        graph, ids = supernetwork.graph, np.array(supernetwork.network.link_ids, object)
        if (cycle := dsd.cycles.worst) is not None:
            loads = graph.on_loads(np.bincount(cycle, minlength=graph.arc_count))
            self.monitor.note(
                "The goals call for subsidies that would pay for driving in circles, such as over "
                f"links {listing(ids[loads[: len(ids)] > 0])}. Ease the floors or targets there."
            )

    def give_up(self, dsd: Decomposition, supernetwork: Supernetwork) -> None:
        monitor = self.monitor
        if monitor.remaining:
            self.note_circling(dsd, supernetwork)
        dsd.stop_circling()
        cause = (
            "the iterations stopped making progress" if monitor.remaining else monitor.stop_reason
        )
        monitor.note(f"The equilibrium is unfinished: {cause}.")

    def untolled(
        self, costs: TravelCosts, start: Start | None, queues: SideConstraints | None = None
    ) -> Untolled:
        """The equilibrium that others are compared with. Any `queues` form anew in it."""
        if queues is None:
            queues = SideConstraints.none(costs.supernetwork.graph.load_count)
        else:
            costs = replace(costs, queueing=0.0)
        aim, problem = self.accuracy.tightened(REFERENCE), Subproblem(costs, costs, queues)
        dsd = self.decomposition(costs.supernetwork, costs, start)
        method = MultiplierMethod(
            dsd, problem, np.zeros(len(queues)), aim, self.accuracy, self.monitor, "untolled"
        )
        if len(dsd.routes) and (ending := method.run()) is not Ending.CONVERGED:
            if ending is Ending.STOPPED:
                raise OutOfTime(
                    f"the untolled equilibrium is unfinished: {self.monitor.stop_reason}"
                )
            raise SolverError("the untolled equilibrium did not converge")
        delays = method.multipliers @ queues.functions.jacobian(dsd.flow)
        return Untolled(replace(costs, queueing=costs.queueing + delays), dsd.routes, dsd.flow)

    def with_fixed_demand(self, costs: TravelCosts, stage: str) -> Untolled:
        assert costs.supernetwork.fixed_demand is not None
        dsd = self.decomposition(costs.supernetwork.fixed_demand, costs, None)
        with self.monitor.overtime():
            if not self.settle(dsd, costs, costs, stage) and self.monitor.remaining:
                raise SolverError("the equilibrium that anchors the demand did not converge")
        return Untolled(costs, dsd.routes, dsd.flow)

    def anchored(self, costs: TravelCosts) -> tuple[TravelCosts, Start | None]:
        """The costs with their demand curves, if demand is elastic, and a start for them."""
        supernetwork, pairs = costs.supernetwork, costs.supernetwork.pairs
        if (elastic := supernetwork.travellers.elastic) is None:
            return costs, None
        today = self.tightened().with_fixed_demand(costs, "reference")
        reference, spent = today.least_costs(), today.mean_costs()
        zones, given = supernetwork.network.zones.ids, elastic.reference_cost
        ends = [(zones[o], zones[d]) for o, d in zip(pairs.origin, pairs.destination, strict=True)]
        if given is not None:
            reference = spent = np.array(
                [given.get(w, np.nan) if isinstance(given, Mapping) else given for w in ends], float
            )
        # A cost that was found may be zero, as between adjacent zones. One that was given may not.
        free = (spent == 0) & (given is None and spent.any())
        if (faulty := np.flatnonzero(~(np.isfinite(spent) & (spent > 0) | free))).size:
            raise InputError(
                f"elastic demand needs a positive reference cost for {ends[faulty[0]]}"
            )
        if names := listing(dict.fromkeys(ends[w] for w in np.flatnonzero(free))):
            self.monitor.note(
                f"Travel costs nothing for {names}, so demand there responds to a change in cost "
                "as that of an average trip does."
            )
        curves = supernetwork.demand_curves(reference, spent)
        return replace(costs, curves=curves), _with_stay_at_home(today)


def _with_stay_at_home(fixed: Untolled) -> Start:
    supernetwork = fixed.costs.supernetwork
    return Start(supernetwork, supernetwork.with_stay_at_home(fixed.routes))


def listed_routes(network: Network, travellers: Travellers) -> Routes | None:
    """The routes to choose among, by their links, for the trips of all classes together."""
    if (choice := travellers.route_choice) is None:
        return None
    s = build(all_trips(network, travellers))
    if choice.routes == "all":
        return route_sets.every_route(s, with_detours=choice.theta is None)
    costs = TravelCosts(s, np.zeros(0, int), Functions([], s.graph.load_count, lambda _: None))
    with Monitor().running() as monitor:
        assigner = Assigner(NativeMaster, Accuracy(ROUTE_SET_GAP), monitor)
        dsd = assigner.assign(costs, costs, "routes")
    own = [c.links for c in travellers.classes] or [None]
    own += [travellers.modes.links] if travellers.modes else []
    permitted = np.unique([permitted_links(network, links) for links in own], axis=0)
    return route_sets.generated(s, dsd.routes, costs.cost(dsd.flow), list(permitted))
