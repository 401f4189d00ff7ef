"""Find the rows of (5.1) that given tolls violate, by shortest paths (5.2.4).

f* is inexact, so the exact system may be empty. Each row is widened by its residual at the first
stage's tolls, which therefore always satisfy it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, Keys, inner, offsets, totals
from tollset.network.paths.differences import detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium


@dataclass(frozen=True)
class Cuts:
    """lower <= rows @ toll <= upper, with a column for each toll point."""

    rows: sparse.csr_array
    lower: Floats
    upper: Floats
    key: Keys

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, chosen: Ints | Flags) -> "Cuts":
        return Cuts(self.rows[chosen], self.lower[chosen], self.upper[chosen], self.key[chosen])

    def violation(self, toll: Floats) -> Floats:
        values = self.rows @ toll
        return np.maximum(self.lower - values, values - self.upper)


class Separator:
    def __init__(self, at: SideConstrainedEquilibrium) -> None:
        self.at, self.routes, self.graph = at, at.routes, at.routes.graph
        self.finder = at.finder
        self.cost = at.problem.costs.cost(at.flow)
        self.total = at.problem.costs.total(at.flow)
        self.charge = at.supernetwork.toll_points.charge
        self.trips = float(at.supernetwork.pairs.loads.sum())
        self.trip_cost = self.total / (self.trips or 1)
        self.tolerance = max(2e-9, 1e-11 * self.trip_cost)
        self.margin = 0.0
        self.basic = self.routes.basic()
        # True residuals are tiny. Large ones come from negative cycles, and must not be excused.
        self._excused = np.sqrt(at.accuracy.gap) * self.trip_cost * 10

    def leave_room(self) -> None:
        """Widen later rows a little, so that rounding in f* cannot rule out a set of booths."""
        self.margin = 0.1 * self.at.accuracy.gap * self.trip_cost

    @property
    def trace(self) -> float:
        """Flow that is too small to show in the gap, even at twice the cost of an average trip."""
        return self.at.accuracy.gap * self.trips

    def equalities(self, toll: Floats | None = None) -> Cuts:
        """(5.1b): a used route costs the same as its pair's basic route.

        Traces may be left by the iterations, and would narrow T for nothing. They get rows only
        where a given toll makes them so dear that they spoil the gap.
        """
        routes = self.routes
        others = np.flatnonzero(
            (routes.flow > 0) & (self.basic[routes.pair] != np.arange(len(routes)))
        )
        cuts, flow = self._against_basic(routes, others, equal=True)
        if toll is None:
            return cuts[flow > self.trace]
        excess = flow * np.maximum(cuts.violation(toll), 0)
        order = np.argsort(excess, kind="stable")
        return cuts[order[np.cumsum(excess[order]) > 0.2 * self.at.accuracy.gap * self.total]]

    def generalised_cost(self, toll: Floats) -> Floats:
        return self.cost + self.charge @ toll

    def search(self, toll: Floats) -> tuple[ShortestPaths, float]:
        """The cheapest routes under the tolls, and the relative gap of f* against them."""
        price = self.generalised_cost(toll)
        shortest = self.finder.search(price, enumerate_if_needed=False)
        excess = inner(price, self.at.flow) - inner(shortest.least, self.graph.demand)
        return shortest, excess / self.total

    def cycles(self, shortest: ShortestPaths) -> Cuts:
        """No cycle may pay (5.1)."""
        arcs = np.concatenate([np.zeros(0, int), *shortest.cycles])
        entries = np.ones(len(arcs)), arcs, offsets([len(cycle) for cycle in shortest.cycles])
        rows = self.graph.on_loads(
            sparse.csr_array(entries, (len(shortest.cycles), self.graph.arc_count))
        )
        key = np.array([self.graph.arc_key[cycle].sum() for cycle in shortest.cycles], np.uint64)
        return Cuts(rows @ self.charge, -(rows @ self.cost), np.full(len(key), np.inf), key)

    def undercut(self, toll: Floats, shortest: ShortestPaths) -> Ints:
        """The pairs with a route that is cheaper than their basic route."""
        saving = self.routes.costs(self.generalised_cost(toll))[self.basic] - shortest.least
        return np.flatnonzero(saving > self.tolerance)

    def route_cuts(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        """(5.1a), split into detours: every stretch of a cheapest route is itself cheapest."""
        found = shortest.trace(self.undercut(toll, shortest))
        cuts, _ = self._against_basic(found, np.arange(len(found)), equal=False)
        return cuts[cuts.violation(toll) > self.tolerance]

    def aggregate_cut(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        """The sum of all route cuts: no all-or-nothing flow is cheaper than f* (end of 5.2.4)."""
        everyone = shortest.trace(np.arange(self.graph.pair_count))
        change = everyone.carrying(self.graph.demand).loads() - self.at.flow
        row = sparse.csr_array(change[None] / self.graph.demand.mean())
        cut = self._widened(row, everyone.key.sum(keepdims=True), equal=False)
        allowance = 0.3 * self.at.accuracy.gap * self.total / self.graph.demand.mean()
        return cut[cut.violation(toll) > max(allowance, self.tolerance)]

    def cost_caps(self, toll: Floats, limit: Floats, excess: float) -> Cuts:
        """In T a pair's basic route is cheapest, so capping its cost caps the pair's."""
        over = (
            self.routes.costs(self.generalised_cost(toll))[self.basic] - limit - excess
            > self.tolerance
        )
        keep = np.zeros(len(self.routes), bool)
        keep[self.basic[over]] = True
        dear = self.routes.select(keep)
        room = limit[over] - dear.costs(self.cost)
        return Cuts(dear.incidence() @ self.charge, np.full(len(dear), -np.inf), room, dear.key)

    def endless(self, direction: Floats) -> bool:
        """Whether tolls can go on in this direction for ever without leaving T."""
        shortest = self.finder.search(self.charge @ (direction + 1e-9), enumerate_if_needed=False)
        saving = self.routes.costs(self.charge @ direction)[self.basic] - shortest.least
        return not shortest.cycles and saving.max(initial=0) <= 1e-6

    def _against_basic(self, routes: Routes, chosen: Ints, equal: bool) -> tuple[Cuts, Floats]:
        """The distinct detours of these routes, and the flow on each."""
        parts = detours(routes, chosen, self.routes, self.basic[routes.pair[chosen]])
        # Equalities are the same in either direction, and must not be mistaken for inequalities.
        key = ~np.minimum(parts.key, -parts.key) if equal else parts.key
        first, group = distinct(key)
        rows = differences(routes, self.routes, parts.spans[first])
        flow = totals(group, routes.flow[chosen[parts.owner]])
        return self._widened(rows, key[first], equal), flow

    def _widened(self, rows: sparse.csr_array, key: Keys, equal: bool) -> Cuts:
        base = rows @ self.cost
        residual = base + rows @ self.at.toll_cost
        residual[abs(residual) > self._excused * abs(rows.data).max(initial=1)] = 0
        upper = np.maximum(residual, 0) + self.margin - base if equal else np.full(len(key), np.inf)
        return Cuts(rows @ self.charge, np.minimum(residual, 0) - self.margin - base, upper, key)
