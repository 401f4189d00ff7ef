"""The excess cost (t + p)·f* - d·π of f*, as a function of the tolls that a solver can minimise.

π_w is the cost of the pair's basic route less a saving, which each known route bounds from below.
Detours around different stretches of the basic route save together, so the saving is a sum with a
term for each stretch. A term is the best of the ways around its stretch, and many pairs share it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.models.expressions import weighted_sums
from tollset.models.objectives import minimise
from tollset.models.sites import Expression
from tollset.network.arrays import Floats, inner, offsets, totals
from tollset.network.paths.differences import Detours, detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.tolls.rows import Rows

# A saving is bounded anew once it is missed by this many times a solver's error.
MISSED = 50


@dataclass(frozen=True, eq=False)
class Saving:
    """A variable for the best of some `ways` around the arcs whose bits are set in `stretch`."""

    variable: VarData
    stretch: int
    ways: frozenset[frozenset[int]]


class ExcessRows(Rows):
    """`block.objective` is the excess by the known rows, plus any `pull`.

    `on_permitted(excess)` is called at each point of P, with its true excess.
    """

    def begin(self) -> None:
        separator, stage = self.separator, self.stage
        self.block = block = stage.add("excess", minimise(0))
        block.saving, block.undercuts = pyo.VarList(), pyo.ConstraintList()
        self._savings: list[Saving] = []
        # Savings by their detour's key, and by the two sums of which they are the better.
        self._detours: dict[int, int] = {}
        self._better: dict[frozenset[frozenset[int]], int] = {}
        # Pairs whose savings have the same terms form a group.
        self._group = np.zeros(separator.graph.pair_count, np.int64)
        self._groups: dict[frozenset[int], int] = {frozenset(): 0}
        self._most: float | None = None
        self._pull: Expression = 0
        self.on_permitted: Callable[[float], None] = lambda excess: None
        routes, on_basic = separator.routes, np.zeros(len(separator.routes))
        on_basic[separator.basic] = separator.graph.demand
        self._detoured = stage.solution.flow - routes.carrying(on_basic).loads()
        others = (routes.flow > 0) & (on_basic == 0)
        while others.any():
            one_each = np.zeros(len(routes), bool)
            first = np.unique(routes.pair[others], return_index=True)[1]
            one_each[np.flatnonzero(others)[first]] = True
            self._bound_savings(routes.select(one_each))
            others &= ~one_each
        self._restate()

    def pull(self, term: Expression) -> None:
        """Add a term to the objective, in place of any earlier one."""
        self._pull = term
        self._restate()

    def hold(self, most: float) -> None:
        """From now on, allow only tolls that leave no more than this excess."""
        self._most = most
        self._restate()

    def _restate(self) -> None:
        separator, stage = self.separator, self.stage
        terms = list(self._groups)
        entries = (
            np.fromiter((j for own in terms for j in own), int),
            offsets(list(map(len, terms))),
        )
        shape = len(terms), len(self._savings)
        self._terms = sparse.csr_array((np.ones(len(entries[0])), *entries), shape=shape)
        demand = totals(self._group, separator.graph.demand, len(terms)) @ self._terms
        weights = np.append((self._detoured @ separator.charge)[stage.points], demand)
        variables = [*stage.toll, *(saving.variable for saving in self._savings), stage.zero]
        (paid,) = weighted_sums(sparse.csr_array(np.append(weights, 1)[None]), variables)
        excess = paid + inner(self._detoured, separator.cost)
        self.block.objective.expr = excess + self._pull
        if self._most is not None:
            # Each new row is stronger than the last, which may stay.
            self.block.undercuts.add(
                (excess - self._most) / float(demand.max(initial=0) or separator.graph.demand.sum())
                <= 0
            )

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        if not within_policy:
            return 0
        separator = self.separator
        self.on_permitted(self.gap * separator.total)
        values = np.array([saving.variable.value or 0 for saving in self._savings], float)
        allowed = (self._terms @ values)[self._group]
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
        found_ways: list[list[int]] = [[] for _ in first]
        for owner, detour in zip(parts.owner.tolist(), parts.key.tolist(), strict=True):
            found_ways[owner].append(self._detours[detour])
        terms = list(self._groups)
        moved = [
            self._groups.setdefault(self._joined(terms[old], new), len(self._groups))
            for old, new in zip(group[first].tolist(), found_ways, strict=True)
        ]
        self._group[found.pair] = np.array(moved)[same]

    def _joined(self, old: frozenset[int], new: list[int]) -> frozenset[int]:
        """Terms that are no less than either sum. Only those on overlapping stretches compete."""
        rivals = [(self._savings[j].stretch, {j}, set[int]()) for j in old]
        for j in new:
            stretch, before, after = self._savings[j].stretch, set[int](), {j}
            for other in [other for other in rivals if other[0] & self._savings[j].stretch]:
                rivals.remove(other)
                stretch, before, after = stretch | other[0], before | other[1], after | other[2]
            rivals.append((stretch, before, after))
        terms: set[int] = set()
        for stretch, before, after in rivals:
            if not before or not after or before == after:
                terms |= before | after
            else:
                terms.add(self._better_of(frozenset(before), frozenset(after), stretch))
        return frozenset(terms)

    def _better_of(self, old: frozenset[int], new: frozenset[int], stretch: int) -> int:
        ways = (len(old) == 1 and self._savings[min(old)].ways) or frozenset([old])
        if new in ways:
            return min(old)
        if (ways := ways | {new}) not in self._better:
            self._better[ways] = self._new_saving(stretch, ways)
            for way in old, new:
                together = sum(self._savings[j].variable for j in sorted(way))
                self.block.undercuts.add(self._savings[-1].variable >= together)
        return self._better[ways]

    def _add_detours(self, found: Routes, parts: Detours) -> None:
        separator, stage = self.separator, self.stage
        new = [i for i in distinct(parts.key)[0] if int(parts.key[i]) not in self._detours]
        rows = differences(found, separator.routes, parts.spans[new])
        tolls = weighted_sums((rows @ separator.charge)[:, stage.points], stage.toll)
        for i, toll, cost in zip(new, tolls, (rows @ separator.cost).tolist(), strict=True):
            # The ways to travel instead of staying at home all exclude each other.
            bypassed = separator.routes.arcs[slice(*parts.spans[i, 2:])].tolist()
            stretch = sum(1 << arc for arc in bypassed) or -1
            self._detours[int(parts.key[i])] = self._new_saving(stretch, frozenset())
            self.block.undercuts.add(self._savings[-1].variable + toll >= -cost)

    def _new_saving(self, stretch: int, ways: frozenset[frozenset[int]]) -> int:
        (variable := self.block.saving.add()).setlb(0)
        self._savings.append(Saving(variable, stretch, ways))
        return len(self._savings) - 1
