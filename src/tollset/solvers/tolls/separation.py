"""Find the rows of (5.1) that given tolls violate, by shortest paths (5.2.4).

f* is inexact, so the exact system may be empty. Each row is widened by its residual at the first
stage's tolls, which therefore always satisfy it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, inner, offsets, totals
from tollset.network.paths.differences import detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.tolerances import SOLVER, TOLL_UNIT

# A true residual is within this multiple of the flows' error. Larger ones come from negative
# cycles, and must not be excused.
EXCUSED = 10
# The shares of the promised gap that may be left to traces of flow, and to an aggregate cut.
TRACE_ALLOWANCE, AGGREGATE_ALLOWANCE = 0.2, 0.3


@dataclass(frozen=True)
class Cuts:
    """lower <= rows @ toll <= upper, with a column for each toll point.

    A violation up to `tolerance` is a solver's own error.
    """

    rows: sparse.csr_array
    lower: Floats
    upper: Floats
    key: Keys
    tolerance: Floats

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, chosen: Ints | Flags) -> "Cuts":
        parts = self.lower, self.upper, self.key, self.tolerance
        return Cuts(self.rows[chosen], *(part[chosen] for part in parts))  # type: ignore[arg-type]

    def violation(self, toll: Floats) -> Floats:
        values = self.rows @ toll
        return np.maximum(self.lower - values, values - self.upper)

    def violated(self, toll: Floats) -> "Cuts":
        return self[self.violation(toll) > self.tolerance]


class Separator:
    """`tolerance` is, for each pair, the saving that a solver's error in the tolls can explain.

    Tolls that cannot hold f* may leave a cycle less traffic. So where f* needs a negative cycle,
    the cuts on cycles are at free flow.
    """

    def __init__(self, solution: SideConstrainedEquilibrium) -> None:
        self.solution = solution
        self.routes = solution.routes
        self.graph = solution.routes.graph
        self.scales = solution.scales
        self.finder = solution.supernetwork.finder
        self.cost = solution.problem.costs.cost(solution.flow)
        self.total = solution.problem.costs.total(solution.flow)
        self.charge = solution.supernetwork.toll_points.charge
        self.trip_cost = self.total / (solution.supernetwork.pairs.loads.sum() or 1)
        self.tolerance = 2 * SOLVER * TOLL_UNIT * self.scales.pair_cost
        self.basic = self.routes.basic()

    @property
    def trace(self) -> Floats:
        """For each pair, flow that is too small to show in the gap even at twice a trip's cost."""
        return self.solution.accuracy.gap * self.scales.trips[self.scales.of_pair]

    def equalities(self, toll: Floats | None = None, points: Ints | None = None) -> Cuts:
        """(5.1b): a used route costs the same as its pair's basic route.

        Traces may be left by the iterations, and would narrow T for nothing. They get rows only
        where a given toll makes them so dear that they spoil the gap. Given `points`, routes that
        pass the same of those as their basic one get none either.
        """
        routes = self.routes
        others = (routes.flow > 0) & (self.basic[routes.pair] != np.arange(len(routes)))
        if points is not None:
            # Whole numbers add up exactly, in any order.
            marks = np.random.default_rng(0).integers(1, 2**40, len(points))
            passed = routes.costs((self.charge[:, points] != 0) @ marks.astype(float))
            others &= passed != passed[self.basic[routes.pair]]
        cuts, flow, pair = self._against_basic(routes, np.flatnonzero(others), equal=True)
        if toll is None:
            return cuts[flow > self.trace[pair]]
        gap = (
            flow
            * np.maximum(cuts.violation(toll), 0)
            / self.scales.total[self.scales.of_pair[pair]]
        )
        order = np.argsort(gap, kind="stable")
        return cuts[order[np.cumsum(gap[order]) > TRACE_ALLOWANCE * self.solution.accuracy.gap]]

    def generalised_cost(self, toll: Floats) -> Floats:
        return self.cost + self.charge @ toll

    def search(self, toll: Floats) -> tuple[ShortestPaths, float]:
        """The shortest routes under the tolls, and the relative gap of f* against them."""
        cost = self.generalised_cost(toll)
        shortest = self.finder.search(cost, enumerate_if_needed=False)
        excess = inner(cost, self.solution.flow) - inner(shortest.least, self.graph.demand)
        return shortest, excess / self.total

    def leaves_excess(self, toll: Floats, shortest: ShortestPaths, share: float) -> bool:
        """Whether any part of the network is left more than this share of the promised gap."""
        excess = self.scales.excess_by_part(
            self.routes, self.generalised_cost(toll), shortest.least
        )
        return bool((excess > share * self.solution.accuracy.gap * self.scales.total).any())

    def cycles(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        """No cycle may pay (5.1)."""
        if self.solution.needs_cycles:
            return self._cycle_cuts(self.finder.cycles(self._cycle_cost + self.charge @ toll))
        return self._cycle_cuts(shortest.cycles)

    def u_turns(self) -> Cuts:
        """The same for every cycle of two arcs."""
        graph = self.graph
        ends = list(zip(graph.tail.tolist(), graph.head.tolist(), strict=True))
        arc = {(tail, head): a for a, (tail, head) in enumerate(ends) if tail < head}
        back = ((a, arc.get((head, tail))) for a, (tail, head) in enumerate(ends))
        return self._cycle_cuts([np.array(cycle) for cycle in back if cycle[1] is not None])

    @cached_property
    def _cycle_cost(self) -> Floats:
        if not self.solution.needs_cycles:
            return self.cost
        return np.minimum(self.cost, self.solution.problem.costs.cost(0 * self.solution.flow))

    def _cycle_cuts(self, cycles: list[Ints]) -> Cuts:
        cost = self._cycle_cost
        arcs = np.concatenate([np.zeros(0, int), *cycles])
        entries = np.ones(len(arcs)), arcs, offsets([len(cycle) for cycle in cycles])
        rows = self.graph.on_loads(sparse.csr_array(entries, (len(cycles), self.graph.arc_count)))
        key = np.array([self.graph.arc_key[cycle].sum() for cycle in cycles], np.uint64)
        tolerance = np.full(len(key), self.tolerance.min(initial=np.inf))
        return Cuts(rows @ self.charge, -(rows @ cost), np.full(len(key), np.inf), key, tolerance)

    def saving(self, toll: Floats, shortest: ShortestPaths) -> Floats:
        """For each pair, by how much its shortest route undercuts its basic one."""
        return self.routes.costs(self.generalised_cost(toll))[self.basic] - shortest.least

    def route_cuts(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        """(5.1a), split into detours: every stretch of a shortest route is itself shortest."""
        found = shortest.trace(np.flatnonzero(self.saving(toll, shortest) > self.tolerance))
        return self._against_basic(found, np.arange(len(found)), equal=False)[0].violated(toll)

    def aggregate_cut(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        """The sum of all route cuts: no all-or-nothing flow is cheaper than f* (end of 5.2.4)."""
        everyone, demand = shortest.trace(np.arange(self.graph.pair_count)), self.graph.demand
        change = everyone.carrying(demand).loads() - self.solution.flow
        row = sparse.csr_array(change[None] / demand.mean())
        allowance = AGGREGATE_ALLOWANCE * self.solution.accuracy.gap * self.total / demand.mean()
        tolerance = np.array([max(allowance, self.tolerance.max())])
        key = everyone.key.sum(keepdims=True)
        return self._widened(row, key, np.full(1, self.trip_cost), tolerance, False).violated(toll)

    def cost_caps(self, toll: Floats, limit: Floats, excess: float) -> Cuts:
        """In T a pair's basic route is shortest, so capping its cost caps the pair's."""
        cost = self.solution.problem.costs.trip_cost(self.solution.flow)
        paid = self.routes.costs(cost + self.charge @ toll)[self.basic]
        over = paid - limit - excess > self.tolerance
        keep = np.zeros(len(self.routes), bool)
        keep[self.basic[over]] = True
        dear = self.routes.select(keep)
        room, rows = limit[over] - dear.costs(cost), dear.incidence() @ self.charge
        return Cuts(rows, np.full(len(dear), -np.inf), room, dear.key, self.tolerance[over])

    def endless(self, direction: Floats) -> bool:
        """Whether tolls can go on in this direction for ever without leaving T."""
        cost, size = self.charge @ direction, abs(self.charge).max()
        shortest = self.finder.search(cost + SOLVER * size, enumerate_if_needed=False)
        saving = self.routes.costs(cost)[self.basic] - shortest.least
        return (
            not shortest.cycles and saving.max(initial=0) <= self.solution.accuracy.violation * size
        )

    def _against_basic(
        self, routes: Routes, chosen: Ints, equal: bool
    ) -> tuple[Cuts, Floats, Ints]:
        """The distinct detours of these routes, with the flow on each and one of its pairs."""
        parts = detours(routes, chosen, self.routes, self.basic[routes.pair[chosen]])
        # Equalities are the same in either direction.
        key = np.minimum(parts.key, -parts.key) if equal else parts.key
        first, group = distinct(key)
        rows = differences(routes, self.routes, parts.spans[first])
        flow = totals(group, routes.flow[chosen[parts.owner]])
        pair = routes.pair[chosen[parts.owner[first]]]
        cuts = self._widened(
            rows, key[first], self.scales.pair_cost[pair], self.tolerance[pair], equal
        )
        return cuts, flow, pair

    def _widened(
        self, rows: sparse.csr_array, key: Keys, trip_cost: Floats, tolerance: Floats, equal: bool
    ) -> Cuts:
        base = rows @ self.cost
        residual = base + rows @ self.solution.toll_cost
        excused = (
            EXCUSED * self.solution.accuracy.flow_error * trip_cost * abs(rows.data).max(initial=1)
        )
        # Listed routes cannot circle, and one that logit choice hardly uses may be far from tied.
        residual[(abs(residual) > excused) & (self.finder.listed is None)] = 0
        upper = np.maximum(residual, 0) - base if equal else np.full(len(key), np.inf)
        return Cuts(rows @ self.charge, np.minimum(residual, 0) - base, upper, key, tolerance)
