"""Insufficient tolls (5.2.4): the permitted tolls nearest to T, and the rules in their way."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.objectives import minimise
from tollset.models.toll_set import weighted_sums
from tollset.network.arrays import Floats, inner
from tollset.network.differences import differences, distinct, whole_spans
from tollset.solvers.cutting import CuttingPlanes
from tollset.solvers.policy import Policy


class WithinPolicy(CuttingPlanes):
    """Optimises over P alone. No cycle may pay, as the paper assumes of P."""

    def begin(self) -> None:
        pass

    def separate(self, toll: Floats) -> int:
        cheapest, self.gap = self.separator.search(toll)
        return self.add(self.separator.cycles(cheapest)) + self.add_cost_caps(toll)

    def any_point(self) -> bool:
        self.stage.aim(minimise(0))
        return self.optimise().has_solution


class LeastExcess(WithinPolicy):
    """Minimises the excess cost (t + p)·f* - d·π of f* over P.

    π_w is the cost of the pair's busiest route less a saving, which each known route bounds from
    below. Pairs that have met the same route differences in the same order share that variable.
    """

    def begin(self) -> None:
        separator, stage = self.separator, self.stage
        self.block = block = minimise(0)
        block.saving, block.undercuts = pyo.VarList(), pyo.ConstraintList()
        stage.aim(block)
        self._savings = [stage.model.zero]
        self._group = np.zeros(separator.graph.pair_count, np.int64)
        self._most: float | None = None
        on_busiest = np.zeros(len(separator.routes))
        on_busiest[separator.busiest] = separator.graph.demand
        self._detoured = stage.at.flow - separator.routes.carrying(on_busiest).loads()
        routes = separator.routes
        others = (routes.flow > 0) & (on_busiest == 0)
        while others.any():
            layer = np.zeros(len(routes), bool)
            layer[np.flatnonzero(others)[np.unique(routes.pair[others], return_index=True)[1]]] = (
                True
            )
            self._bound_savings(routes.select(layer))
            others &= ~layer
        self._restate()

    def _restate(self) -> None:
        separator, stage = self.separator, self.stage
        demand = np.bincount(self._group, separator.graph.demand, len(self._savings))
        terms = zip(
            [*(self._detoured @ separator.charge)[stage.links], *demand],
            [*stage.toll, *self._savings],
            strict=True,
        )
        excess = inner(self._detoured, separator.cost) + pyo.quicksum(
            float(weight) * variable for weight, variable in terms
        )
        self.block.objective.expr = excess
        if self._most is not None:
            # Each new row is stronger than the last, which may stay.
            self.block.undercuts.add((excess - self._most) / float(demand.max()) <= 0)

    def hold(self, most: float) -> None:
        """From now on, allow only tolls that leave no more than this excess."""
        self._most = most
        self._restate()

    def _bound_savings(self, found: Any) -> None:
        separator, stage = self.separator, self.stage
        busiest, group = separator.busiest[found.pair], self._group[found.pair]
        key = found.key - separator.routes.key[busiest]
        first, same = distinct(key + group.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        spans = whole_spans(found, first, separator.routes, busiest[first])
        rows = differences(found, separator.routes, spans)
        extra_toll, extra_cost = (
            weighted_sums((rows @ separator.charge)[:, stage.links], stage.toll),
            rows @ separator.cost,
        )
        self._group[found.pair] = len(self._savings) + same
        for toll, cost, parent in zip(extra_toll, extra_cost.tolist(), group[first], strict=True):
            self._savings.append(saving := self.block.saving.add())
            saving.setlb(0)
            self.block.undercuts.add(saving + toll >= -cost)
            if parent:
                self.block.undercuts.add(saving >= self._savings[parent])

    def separate(self, toll: Floats) -> int:
        separator = self.separator
        cheapest, self.gap = separator.search(toll)
        if added := self.add(separator.cycles(cheapest)) + self.add_cost_caps(toll):
            return added
        allowed = np.array([saving.value or 0 for saving in self._savings])[self._group]
        saving = separator.routes.costs(separator.price(toll))[separator.busiest] - cheapest.least
        missed = np.flatnonzero(saving > allowed + 1e-7 * separator.trip_cost)
        if len(missed):
            self._bound_savings(cheapest.trace(missed))
            self._restate()
        return len(missed)


def require_permitted_tolls(policy: Policy, within: Callable[[Policy], WithinPolicy]) -> None:
    """If P is empty, raise an error that names a smallest set of rules in conflict."""
    search = within(policy)
    if search.any_point() or not search.monitor.remaining:
        return
    conflict = policy.families
    for family in policy.families:
        rest = [name for name in conflict if name != family]
        if not within(policy.only(rest)).any_point():
            conflict = rest
    raise ModelError(
        f"the policy permits no tolls at all: {listing(conflict)} cannot hold"
        f"{' together' if len(conflict) > 1 else ''}. (Subsidies need a lower bound on tolls that "
        "allows them, and may not pay for driving in circles.)"
    )


def blame(search: CuttingPlanes) -> dict[str, float] | None:
    """The least easing of rules that lets tolls achieve f*, on an elastic model.

    Each amount is added to the rule's limit. None means that no easing would do.
    """
    breaches = search.stage.breaches
    search.stage.aim(minimise(pyo.quicksum(b for _, b, _ in breaches)))
    outcome = search.optimise()
    if not outcome.has_solution:
        return {} if outcome.stopped else None
    return {name: size * b.value for name, b, size in breaches if b.value > 1e-8}
