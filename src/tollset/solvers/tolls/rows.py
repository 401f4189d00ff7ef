"""The rows of a toll model that are generated as they are needed, in each form of (5.1).

Find the rows of (5.1) that given tolls violate, by shortest paths (5.2.4).

f* is inexact, so the exact system may be empty. Each row is widened by its residual at the first
stage's tolls, which therefore always satisfy it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.models.expressions import weighted_sums
from tollset.models.toll_set import add_rows, variable_least_cost
from tollset.network.arrays import Flags, Floats, Ints, Keys, inner, offsets, totals
from tollset.network.paths.differences import detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.tolerances import SOLVER, TOLL_UNIT
from tollset.solvers.tolls.model import TollModel

# A true residual is within this multiple of the flows' error. Larger ones come from negative
# cycles, and must not be excused.
EXCUSED = 10
# The shares of the promised gap that may be left to traces of flow, and to an aggregate cut.
TRACE_ALLOWANCE, AGGREGATE_ALLOWANCE = 0.2, 0.3
# A row with this much slack, as a share of an average trip's cost, is dropped.
SLACK = 0.003
# With no more tolls or new rows than this, being choosy about rows gains nothing.
FEW = 200
# The most rows that a round adds.
CUTS_PER_TOLL = 1 / 3
# The shares of the promised gap that the literal (5.1b) allows, and that calls for rows on traces.
LITERAL_GAP, TRACE_GAP = 0.1, 0.5

Key = tuple[int, int]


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


class Rows:
    """The lazy rows of P alone: no cycle may pay (5.1), and no pair may exceed a cap on its cost.

    `gap` is the relative gap of f* under the tolls that were last looked at.
    """

    def __init__(self, stage: TollModel, separator: Separator) -> None:
        self.stage, self.separator, self.gap = stage, separator, np.inf
        self._rows: dict[Key, ConstraintData] = {}
        self._droppable: list[tuple[Cuts, list[Key]]] = []
        self._dropped: set[Key] = set()
        self._cap_rows = ComponentMap()
        self.begin()

    def __len__(self) -> int:
        return len(self._rows)

    def begin(self) -> None:
        """Add the rows that are known from the start."""

    def restart(self) -> None:
        """Forget all rows, which were written for other tolls or caps."""
        for row in self._rows.values():
            _delete(row)
        self._rows, self._droppable, self._dropped = {}, [], set()
        self.begin()

    def add_cuts(self, drop_slack: bool = False) -> int:
        """Add rows that the model's present tolls violate, and say how many."""
        toll = self.stage.tolls()
        shortest, self.gap = self.separator.search(toll)
        cycles = self.separator.cycles(toll, shortest)
        added = self.add(self.stage.model.toll_set.no_negative_cycle, cycles)
        if added and len(self.stage.points) > FEW:
            # A solver would otherwise move the subsidy to the next road, one round after another.
            added += self.add(
                self.stage.model.toll_set.no_negative_cycle, self.separator.u_turns(), keep=True
            )
        added += self._add_cost_caps(toll)
        added += self.add_route_cuts(toll, shortest, within_policy=not added)
        if added and drop_slack:
            self._drop_slack_cuts(toll)
        return added

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        return 0

    def _add_cost_caps(self, toll: Floats) -> int:
        stage, added = self.stage, 0
        for cap in stage.caps:
            if cap not in self._cap_rows:
                self._cap_rows[cap] = stage.add(
                    "pairs", pyo.ConstraintList(doc="Generated as needed"), cap
                )
            family, excess = self._cap_rows[cap], stage.cap_excess.get(cap)
            allowed = 0 if excess is None else excess.value or 0
            cuts = self.separator.cost_caps(toll, stage.policy.cost_limit(cap), allowed)
            added += self.add(family, cuts, toll, excess)
        return added

    def is_generated(self, constraint: ConstraintData) -> bool:
        container = constraint.parent_component()
        return self.stage.is_route_row(constraint) or any(
            container is family for family in self._cap_rows.values()
        )

    def add(
        self,
        family: pyo.ConstraintList,
        cuts: Cuts,
        toll: Floats | None = None,
        allowance: VarData | None = None,
        keep: bool = False,
    ) -> int:
        """Add the cuts that are new; given the tolls, only the deepest of them.

        Rows that it is not told to `keep` may be dropped once they are slack.
        """
        stage = self.stage
        if not len(cuts):
            return 0
        keys = [(id(family), key) for key in cuts.key.tolist()]
        new = np.array([i for i in distinct(cuts.key)[0] if keys[i] not in self._rows], int)
        rows = cuts.rows[:, stage.points]
        size = np.diff(rows.indptr)
        # A row without a toll in it says nothing, unless no toll can satisfy it.
        untolled = cuts.violation(np.zeros(cuts.rows.shape[1]))
        new = new[(size[new] > 0) | (untolled > cuts.tolerance)[new]]
        most = max(int(CUTS_PER_TOLL * len(stage.points)), FEW)
        if toll is not None and len(new) > most:
            # Long rows are mostly sums of short ones, and make each pivot dear.
            depth = cuts.violation(toll)[new] / np.maximum(size[new], 1)
            new = np.sort(new[np.argsort(-depth, kind="stable")[:most]])
        if not len(new):
            return 0
        rows, variables = rows[new], stage.toll
        if (last := (size[new, None] == 0) | (allowance is not None)).any():
            # The last column is the allowance; or a variable that is zero, so that no row is empty.
            rows = sparse.hstack([rows, -sparse.csr_array(last, dtype=float)], format="csr")
            variables = [*variables, stage.zero if allowance is None else allowance]
        added = add_rows(family, variables, rows, cuts.lower[new], cuts.upper[new])
        self._rows.update(zip((keys[i] for i in new), added, strict=True))
        if allowance is None and not keep and len(stage.points) > FEW:
            self._droppable.append((cuts[new], [keys[i] for i in new]))
        return len(added)

    def _drop_slack_cuts(self, toll: Floats) -> None:
        """Rows that are far from binding only slow the solver. None is dropped twice."""
        for cuts, keys in self._droppable:
            far = cuts.violation(toll) < -SLACK * self.separator.trip_cost
            for i in np.flatnonzero(far):
                if keys[i] not in self._dropped:
                    self._dropped.add(keys[i])
                    _delete(self._rows.pop(keys[i]))


class Differences(Rows):
    """(5.1a) and (5.1b) as differences between routes."""

    _postponed: Cuts | None = None

    def begin(self) -> None:
        if self.stage.toll or not self.stage.solution.chargeable:
            points = self.stage.points if self.stage.solution.chargeable else None
            cuts, most = self.separator.equalities(points=points), max(len(self.stage.toll), FEW)
            # No more rows than tolls can be independent. Any of the others can follow later.
            size = np.diff(cuts.rows[:, self.stage.points].indptr)
            shortest = np.argsort(np.where(size > 0, size, np.inf), kind="stable")[:most]
            first = np.union1d(shortest, np.flatnonzero(size == 0))
            self._postponed = cuts[np.setdiff1d(np.arange(len(cuts)), first)]
            self.add(self.stage.model.toll_set.no_excess_5_1b, cuts[first])

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        block, separator = self.stage.model.toll_set, self.separator
        added = self.add(block.no_shortcut_5_1a, self._violated(toll, shortest), toll)
        if self._postponed:
            added += self.add(block.no_excess_5_1b, self._postponed.violated(toll), toll)
        if within_policy and not added and separator.leaves_excess(toll, shortest, TRACE_GAP):
            added = self.add(block.no_excess_5_1b, separator.equalities(toll))
        return added

    def _violated(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        return self.separator.route_cuts(toll, shortest)


class Aggregate(Differences):
    """(5.1a) summed over all pairs: one row for each all-or-nothing flow (end of 5.2.4)."""

    def begin(self) -> None:
        pass

    def _violated(self, toll: Floats, shortest: ShortestPaths) -> Cuts:
        return self.separator.aggregate_cut(toll, shortest)


class Literal(Rows):
    """(5.1a) and (5.1b) as the paper writes them: with π, and a row for each route."""

    def begin(self) -> None:
        stage, separator = self.stage, self.separator
        solution, block, demand = stage.solution, stage.model.toll_set, separator.graph.demand
        if block.component("least_cost") is None:
            variable_least_cost(block, solution.supernetwork.pair_names())
        self._least = list(block.least_cost.values())
        self._tolls = [point.toll for point in stage.by_point.values()]
        self._charge = separator.charge[:, list(stage.by_point)]
        shortest, gap = separator.search(solution.toll)
        for variable, least in zip(self._least, shortest.least.tolist(), strict=True):
            variable.set_value(least)
        if not self._least:
            return
        # f* is inexact, so its excess cannot be quite zero.
        allowed = (
            min(max(gap, LITERAL_GAP * solution.accuracy.gap), solution.accuracy.gap)
            * separator.total
        )
        row = sparse.csr_array(np.append(solution.flow @ self._charge, -demand)[None])
        (paid,) = weighted_sums(row, self._tolls + self._least)
        self._rows[0, 0] = block.no_excess_5_1b.add(
            paid <= allowed - inner(separator.cost, solution.flow)
        )
        self._add_routes(solution.routes.select(solution.routes.flow > 0))

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        least = np.array([variable.value or 0 for variable in self._least], float)
        return self._add_routes(
            shortest.trace(np.flatnonzero(least - shortest.least > self.separator.tolerance))
        )

    def _add_routes(self, routes: Routes) -> int:
        keys = list(zip((routes.pair + 1).tolist(), routes.key.tolist(), strict=True))
        new = np.array([key not in self._rows for key in keys], bool)
        routes = routes.select(new)
        pairs = sparse.eye_array(len(self._least), format="csr")[routes.pair]
        rows = sparse.hstack([routes.incidence() @ self._charge, -pairs], format="csr")
        limits = -routes.costs(self.separator.cost), np.full(len(routes), np.inf)
        added = add_rows(
            self.stage.model.toll_set.no_shortcut_5_1a, self._tolls + self._least, rows, *limits
        )
        self._rows.update(zip((k for k, n in zip(keys, new, strict=True) if n), added, strict=True))
        return len(added)


def _delete(row: ConstraintData) -> None:
    if (container := row.parent_component()) is not None:
        del container[row.index()]
