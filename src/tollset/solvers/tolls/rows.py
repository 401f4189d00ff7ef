"""The rows of a toll model that are generated as they are needed, in each form of (5.1)."""

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.models.expressions import weighted_sums
from tollset.models.toll_set import add_rows, variable_least_cost
from tollset.network.arrays import Floats, inner
from tollset.network.paths.differences import distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.tolls.model import TollModel
from tollset.solvers.tolls.separation import Cuts, Separator

# A row with this much slack, as a share of an average trip's cost, is dropped.
SLACK = 0.003
# With no more tolls or new rows than this, being choosy about rows gains nothing.
FEW = 200
# The most rows that a round adds.
CUTS_PER_TOLL = 1 / 3
# The shares of the promised gap that the literal (5.1b) allows, and that calls for rows on traces.
LITERAL_GAP, TRACE_GAP = 0.1, 0.5

Key = tuple[int, int]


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
