"""Insufficient tolls (5.2.4): the permitted tolls nearest to T, and the rules in their way."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.objectives import minimise, nearest_to
from tollset.models.toll_set import weighted_sums
from tollset.network.arrays import Floats, inner
from tollset.network.paths.differences import Detours, detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes
from tollset.solvers.tolls.policy import Policy

# Per unit of toll, as a share of the average pair's demand.
PULL = 1e-3


class WithinPolicy(CuttingPlanes):
    """Optimises over P alone. No cycle may pay, as the paper assumes of P."""

    def begin(self) -> None:
        pass

    def separate(self, toll: Floats) -> int:
        shortest, self.gap = self.separator.search(toll)
        return self.add(self.separator.cycles(shortest)) + self.add_cost_caps(toll)

    def any_point(self) -> bool:
        self.stage.aim(minimise(0))
        return self.optimise().has_solution


class LeastExcess(WithinPolicy):
    """Minimises the excess cost (t + p)·f* - d·π of f* over P.

    π_w is the cost of the pair's basic route less a saving, which each known route bounds from
    below. Pairs that have met the same route differences in the same order share that variable.
    `nearest` is the least true excess so far, with its tolls.
    """

    def begin(self) -> None:
        separator, stage = self.separator, self.stage
        self.block = block = minimise(0)
        block.saving, block.undercuts = pyo.VarList(), pyo.ConstraintList()
        stage.aim(block)
        self._savings = [stage.model.zero]
        self._group = np.zeros(separator.graph.pair_count, np.int64)
        self._detours: dict[int, int] = {}
        self._most: float | None = None
        self._pull: Any = None
        self.nearest: tuple[float, Candidate] | None = None
        on_basic = np.zeros(len(separator.routes))
        on_basic[separator.basic] = separator.graph.demand
        self._detoured = stage.at.flow - separator.routes.carrying(on_basic).loads()
        routes = separator.routes
        others = (routes.flow > 0) & (on_basic == 0)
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
        self.block.objective.expr = excess if self._pull is None else excess + self._pull
        if self._most is not None:
            # Each new row is stronger than the last, which may stay.
            self.block.undercuts.add((excess - self._most) / float(demand.max()) <= 0)

    def least(self) -> float | None:
        """The least excess, with the variables at tolls that leave it; None if time ran out.

        Most tolls hardly matter to the excess, and would wander from one violated row to the
        next. A slight pull towards the first stage's tolls keeps them where few rows are needed.
        """
        stage, demand = self.stage, self.separator.graph.demand
        reference = dict(zip(stage.model.links, stage.at.toll[stage.links].tolist(), strict=True))
        stage.model.anchor = anchor = nearest_to(reference, stage.model)
        anchor.objective.deactivate()
        self._pull = PULL * float(demand.mean()) * anchor.objective.expr
        self._restate()
        outcome = self.optimise()
        self._pull = None
        anchor.deactivate()
        self._restate()
        if outcome.status != "optimal":
            return None
        pulled, excess = self.candidate(), self.value()
        if self.relax().status == "optimal" and self.value() >= excess * (1 - 1e-7):
            pulled.restore()
        elif self.optimise("phase I").status != "optimal":
            return None
        return max(self.value(), 0)

    def hold(self, most: float) -> None:
        """From now on, allow only tolls that leave no more than this excess."""
        self._most = most
        self._restate()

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
        tolls = weighted_sums((rows @ separator.charge)[:, stage.links], stage.toll)
        for key, toll, cost in zip(
            parts.key[new].tolist(), tolls, (rows @ separator.cost).tolist(), strict=True
        ):
            self._detours[key] = self._new_saving()
            self.block.undercuts.add(self._savings[-1] + toll >= -cost)

    def _new_saving(self) -> int:
        self._savings.append(saving := self.block.saving.add())
        saving.setlb(0)
        return len(self._savings) - 1

    def separate(self, toll: Floats) -> int:
        separator = self.separator
        shortest, self.gap = separator.search(toll)
        if added := self.add(separator.cycles(shortest)) + self.add_cost_caps(toll):
            return added
        if self.nearest is None or self.gap * separator.total < self.nearest[0]:
            self.nearest = self.gap * separator.total, self.candidate()
        if self._pull is not None:
            self.monitor.record("phase I", gap=self.gap)
        allowed = np.array([saving.value or 0 for saving in self._savings])[self._group]
        saving = (
            separator.routes.costs(separator.generalised_cost(toll))[separator.basic]
            - shortest.least
        )
        missed = np.flatnonzero(saving > allowed + 1e-7 * separator.trip_cost)
        if len(missed):
            self._bound_savings(shortest.trace(missed))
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
