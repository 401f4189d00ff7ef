"""Disaggregate simplicial decomposition (5.2.1): route generation and a restricted master.

Cycles are columns too: the dual constraints of footnote 4, which keep multipliers from making one
negative. No traveller drives them, so an answer is accepted only once they carry nothing.
"""

from dataclasses import replace

import numpy as np

from tollset.network.arrays import Floats, Ints, inner, offsets
from tollset.network.paths.differences import KnownDifferences, among
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder, ShortestPaths
from tollset.solvers.master.logit import LogitMaster, Saturated
from tollset.solvers.master.newton import QUICK, Effort, Master, Restriction, minimise
from tollset.solvers.problem.costs import Lagrangian, underlying
from tollset.solvers.problem.tolerances import ROUNDING
from tollset.solvers.runtime import Monitor

# Both are multiples of the average traveller's excess cost.
WORTH_ADDING = 0.1
WORTH_KEEPING = 4
# Routes set the peak of memory. Beyond the first count, a round adds only those that make up this
# share of the gain, and never more than the second count. Both are for each million pairs, or less.
MANY_ADDED, MOST_ADDED, GAIN_COVERED = 100_000, 300_000, 0.9


class NegativeCycles:
    """In the master they are the routes of one more pair, whose first route is to stay at home.

    They `persist` once they have carried flow in `patience` rounds in a row.
    """

    def __init__(self, patience: float = np.inf) -> None:
        self.allowed, self._patience, self._rounds = True, patience, 0
        # Whether a problem was solved to the end and still had flow on a cycle.
        self.needed = False
        self.worst: tuple[int, ...] | None = None
        self._flow: dict[tuple[int, ...], float] = {}

    @property
    def carry_flow(self) -> bool:
        return any(self._flow.values())

    @property
    def persist(self) -> bool:
        return self._rounds >= self._patience

    @property
    def were_used(self) -> bool:
        """Whether they have carried flow and been forbidden since."""
        return self.worst is not None and not self.allowed

    @property
    def known(self) -> bool:
        return bool(self._flow)

    def forbid(self) -> None:
        self.allowed, self._flow = False, {}

    def add(self, cycles: list[Ints]) -> None:
        for cycle in cycles if self.allowed else ():
            self._flow.setdefault(tuple(sorted(cycle.tolist())), 0.0)

    def joined(self, routes: Routes) -> Routes:
        if not self._flow:
            return routes
        demand, flow = routes.graph.demand, np.array(list(self._flow.values()))
        plenty = 2 * flow.sum() + demand.sum()
        graph = replace(routes.graph, demand=np.append(demand, plenty))
        pair = np.full(len(flow) + 1, len(demand))
        start, arcs = offsets([0, *map(len, self._flow)]), np.concatenate(list(self._flow))
        on_cycles = Routes.of(graph, pair, start, arcs).carrying(
            np.append(plenty - flow.sum(), flow)
        )
        return replace(routes, graph=graph).merge(on_cycles, np.ones(len(routes), bool))

    def parted(self, solved: Routes, routes: Routes) -> Routes:
        """The real routes with their flows in a solution of the joined ones."""
        if not self._flow:
            self._rounds = 0
            return solved
        self._flow = dict(zip(self._flow, solved.flow[len(routes) + 1 :].tolist(), strict=True))
        self._rounds = self._rounds + 1 if self.carry_flow else 0
        if self.carry_flow:
            self.worst = max(self._flow, key=self._flow.__getitem__)
        return routes.carrying(solved.flow[: len(routes)])


class Decomposition:
    """The known routes and their flows, carried from one subproblem to the next."""

    def __init__(
        self,
        finder: RouteFinder,
        master: Master,
        generalised_cost: Floats,
        known: Routes | None = None,
    ) -> None:
        """Pairs that have no flow on `known` routes start on their cheapest route."""
        self.finder, self.master, self.cycles = finder, master, NegativeCycles()
        # Whether the master may eliminate the flows of logit routes.
        self.closed_form = True
        self._differences = KnownDifferences()
        self._dropped = self._returned = np.zeros(0, np.uint64)
        demand = finder.graph.demand
        served = np.zeros(len(demand)) if known is None else known.served()
        if (missing := np.flatnonzero(served <= 0)).size or known is None:
            routes = finder.search(generalised_cost).trace(missing).carrying(demand[missing])
            known = routes if known is None else known.merge(routes, np.ones(len(known), bool))
        assert known.graph is finder.graph
        self.move_to(known.meeting_demand())

    @property
    def demand(self) -> Floats:
        return self.finder.graph.demand

    def move_to(self, routes: Routes) -> None:
        self.routes, self.flow = routes, routes.loads()

    def excess(self, lagrangian: Lagrangian, multipliers: Floats) -> float:
        """What travellers could save by changing among the known routes."""
        gradient = multipliers @ lagrangian.goals.functions.jacobian(self.flow)
        extra = self.routes.above_least(lagrangian.costs.cost(self.flow) + gradient)
        return inner(extra, self.routes.flow)

    def generate(self, generalised_cost: Floats, shortest: ShortestPaths, with_goals: bool) -> None:
        """Add the routes that save enough to matter, and drop those that fell out of use.

        A route that is nearly cheapest is often wanted again. `with_goals`, one that has come back
        once stays, so that moving multipliers cannot make routes come and go for ever.
        """
        routes, demand = self.routes, self.finder.graph.demand
        if shortest.error_bound:
            self.cycles.add(shortest.cycles)
        cost = routes.costs(generalised_cost)
        known = cost[routes.lowest(cost)]
        typical = max(inner(cost, routes.flow) - inner(shortest.least, demand), 0) / demand.sum()
        bound = known - np.maximum(WORTH_ADDING * typical, ROUNDING * abs(known))
        wanted = shortest.least < bound
        many, most = (n * max(len(demand) // 10**6, 1) for n in (MANY_ADDED, MOST_ADDED))
        if wanted.sum() > many:
            gain = (known - shortest.least) * demand
            ranked = np.sort(gain[wanted])[::-1][:most]
            enough = np.searchsorted(np.cumsum(ranked), GAIN_COVERED * gain[wanted].sum())
            wanted &= gain >= ranked[min(max(enough, many), len(ranked) - 1)]
        keep = (routes.flow > 0) | (cost <= (known + WORTH_KEEPING * typical)[routes.pair])
        keep |= self.finder.listed is not None
        pairs = np.flatnonzero(wanted)
        new = shortest.each_choice(pairs, bound) if shortest.each_choice else shortest.trace(pairs)
        if with_goals:
            back = among(self._dropped, new.key)
            self._returned = np.append(self._returned, self._dropped[back])
            keep |= among(routes.key, self._returned)
            self._dropped = np.append(self._dropped[~back], routes.key[~keep])
        if len(new) or not keep.all():
            self.routes = routes.merge(new, keep)

    def equilibrate(
        self,
        lagrangian: Lagrangian,
        multipliers: Floats,
        tolerance: float,
        monitor: Monitor,
        effort: Effort = QUICK,
    ) -> Floats:
        """Solve the master, and return the new multipliers."""
        routes, costs = self.cycles.joined(self.routes), underlying(lagrangian.costs)
        if (
            self.closed_form
            and costs
            and LogitMaster.suits(routes, self.flow, lagrangian.costs, costs)
        ):
            restriction: Restriction = LogitMaster(routes, monitor, costs)
        else:
            restriction = self.master(routes, monitor, self._differences)
        try:
            multipliers = minimise(
                restriction, lagrangian, self.flow, multipliers, tolerance, monitor, effort
            )
        except Saturated:
            self.closed_form = False
            return self.equilibrate(lagrangian, multipliers, tolerance, monitor, effort)
        solved = restriction.routes()
        self.routes, self.flow = self.cycles.parted(solved, self.routes), solved.loads()
        return multipliers

    def drop_traces(self, share: float) -> bool:
        """Move flows below this share of a pair's to its basic route, and say if any moved."""
        routes = self.routes
        trace = np.where(routes.flow < share * routes.graph.demand[routes.pair], routes.flow, 0)
        if not trace.any():
            return False
        flow = routes.flow - trace
        flow[routes.lowest(-flow)] += routes.carrying(trace).served()
        self.move_to(routes.carrying(flow))
        return True

    def empty_cycles(self, at_solution: bool = False) -> bool:
        """If any flow is on a negative cycle, take it off for good and say so."""
        if not self.cycles.carry_flow:
            return False
        self.cycles.forbid()
        self.cycles.needed = at_solution
        self.flow = self.routes.loads()
        return True
