"""The excess cost (t + p)·f* - d·π of f*, as a function of the tolls that a solver can minimise.

π_w is the cost of the pair's basic route less a saving, which each known route bounds from below.
Pairs that have met the same route differences in the same order share that variable.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.models.expressions import weighted_sums
from tollset.models.objectives import minimise
from tollset.network.arrays import Floats, inner
from tollset.network.paths.differences import Detours, detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.tolls.rows import Rows

# A saving is bounded anew once it is missed by this many times a solver's error.
MISSED = 50


class ExcessRows(Rows):
    """`block.objective` is the excess by the known rows, plus any `pull`.

    `on_permitted(excess)` is called at each point of P, with its true excess.
    """

    def begin(self) -> None:
        separator, stage = self.separator, self.stage
        self.block = block = stage.add("excess", minimise(0))
        block.saving, block.undercuts = pyo.VarList(), pyo.ConstraintList()
        self._savings = [stage.zero]
        self._group = np.zeros(separator.graph.pair_count, np.int64)
        self._detours: dict[int, int] = {}
        self._most: float | None = None
        self._pull: Any = 0
        self.on_permitted: Any = lambda excess: None
        routes, on_basic = separator.routes, np.zeros(len(separator.routes))
        on_basic[separator.basic] = separator.graph.demand
        self._detoured = stage.at.flow - routes.carrying(on_basic).loads()
        others = (routes.flow > 0) & (on_basic == 0)
        while others.any():
            one_each = np.zeros(len(routes), bool)
            first = np.unique(routes.pair[others], return_index=True)[1]
            one_each[np.flatnonzero(others)[first]] = True
            self._bound_savings(routes.select(one_each))
            others &= ~one_each
        self._restate()

    def pull(self, term: Any) -> None:
        """Add a term to the objective, in place of any earlier one."""
        self._pull = term
        self._restate()

    def hold(self, most: float) -> None:
        """From now on, allow only tolls that leave no more than this excess."""
        self._most = most
        self._restate()

    def _restate(self) -> None:
        separator, stage = self.separator, self.stage
        demand = np.bincount(self._group, separator.graph.demand, len(self._savings))
        weights = np.append((self._detoured @ separator.charge)[stage.points], demand).tolist()
        terms = zip(weights, [*stage.toll, *self._savings], strict=True)
        excess = inner(self._detoured, separator.cost) + pyo.quicksum(w * v for w, v in terms)
        self.block.objective.expr = excess + self._pull
        if self._most is not None:
            # Each new row is stronger than the last, which may stay.
            self.block.undercuts.add((excess - self._most) / float(demand.max()) <= 0)

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        if not within_policy:
            return 0
        separator = self.separator
        self.on_permitted(self.gap * separator.total)
        allowed = np.array([saving.value or 0 for saving in self._savings])[self._group]
        missed = separator.saving(toll, shortest) > allowed + MISSED * separator.tolerance
        if not missed.any():
            return 0
        groups = self._group.copy()
        self._bound_savings(shortest.trace(np.flatnonzero(missed)))
        self._restate()
        return int((groups != self._group).sum())

    def _bound_savings(self, found: Routes) -> None:
        """A pair saves at least what the detours of one of these routes save together."""
        known, group = self.separator.routes, self._group[found.pair]
        basic = self.separator.basic[found.pair]
        key = found.key - known.key[basic]
        first, same = distinct(key + group.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        parts = detours(found, first, known, basic[first])
        self._add_detours(found, parts)
        stretches: list[list[int]] = [[] for _ in first]
        for owner, detour in zip(parts.owner.tolist(), parts.key.tolist(), strict=True):
            stretches[owner].append(self._detours[detour])
        moved = []
        for own, parent in zip(stretches, group[first].tolist(), strict=True):
            if len(own) == 1 and not parent:
                moved.append(own[0])
                continue
            moved.append(self._new_saving())
            self.block.undercuts.add(self._savings[-1] >= sum(self._savings[j] for j in own))
            if parent:
                self.block.undercuts.add(self._savings[-1] >= self._savings[parent])
        self._group[found.pair] = np.array(moved)[same]

    def _add_detours(self, found: Routes, parts: Detours) -> None:
        separator, stage = self.separator, self.stage
        new = [i for i in distinct(parts.key)[0] if int(parts.key[i]) not in self._detours]
        rows = differences(found, separator.routes, parts.spans[new])
        tolls = weighted_sums((rows @ separator.charge)[:, stage.points], stage.toll)
        for key, toll, cost in zip(
            parts.key[new].tolist(), tolls, (rows @ separator.cost).tolist(), strict=True
        ):
            self._detours[key] = self._new_saving()
            self.block.undercuts.add(self._savings[-1] + toll >= -cost)

    def _new_saving(self) -> int:
        self._savings.append(saving := self.block.saving.add())
        saving.setlb(0)
        return len(self._savings) - 1
