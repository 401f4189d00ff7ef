"""When the method of multipliers ends, and why.

An iterate solves [TAP-VIP-SC-F] when three errors vanish: the excess cost of (2.1) under
t + ∇g β, the violation of g(f) <= 0, and the mismatch in β·g(f) = 0.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.errors import ModelError
from tollset.network.arrays import Floats, inner
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.problem.costs import Costs, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy, Scales, Stall
from tollset.solvers.runtime import Monitor

# Rounds in which the error fails to shrink by a tenth, before the driver gives up.
PATIENCE = 40
# Rounds in which the violation fails to halve, before the goals are suspected.
SUSPICION = 6
# Rounds that may be spent on exceeding the promised accuracy.
POLISH = 3
# Tolls of this many times the dearest link's cost have moved everyone whom tolls can move.
BOUNDLESS = 1e5
# The share of the promised gap that the flows may use. The rest is for the tolls' own error.
HEADROOM = 0.8
# A route is clearly too dear at this share of the flows' relative error, times a trip's cost.
CLEARLY = 0.3


@dataclass(frozen=True, eq=False)
class Subproblem:
    """-costs(f) in the normal cone of F ∩ G. Gaps are relative to the total of `travel`.

    With `pricing`, classes feel a multiplier differently: it maps a gradient to what they pay, and
    `exempt` maps the loads to the part of them that pays nothing.
    """

    costs: Costs
    travel: TravelCosts
    goals: SideConstraints
    pricing: sparse.csr_array | None = None

    @cached_property
    def exempt(self) -> sparse.csr_array | None:
        if self.pricing is None:
            return None
        return self.travel.supernetwork.toll_points.exempt_loads(self.pricing.shape[0])

    def paid(self, gradient: Floats) -> Floats:
        return gradient if self.pricing is None else self.pricing @ gradient


class Iterate:
    """A decomposition's present flows, with multipliers. Shortest paths are found when needed."""

    def __init__(
        self, problem: Subproblem, dsd: Decomposition, multipliers: Floats, by_parts_below: float
    ) -> None:
        self.problem = problem
        self.dsd = dsd
        self.multipliers = multipliers
        self._by_parts_below = by_parts_below
        self.routes, self.flow, goals = dsd.routes, dsd.flow, problem.goals
        self.traffic = self.flow[problem.travel.supernetwork.index.traffic]
        self.cost = problem.costs.cost(self.flow)
        self.values = goals.functions.values(self.flow)
        self.jacobian = goals.functions.jacobian(self.flow)
        if (faulty := np.flatnonzero(~np.isfinite(self.cost))).size:
            index = problem.travel.supernetwork.index
            where = (
                f"link {index.label(faulty[0])[2]}" if faulty[0] < index.roads.stop else "a choice"
            )
            raise ModelError(f"the cost of {where} is undefined at some flow")
        if (faulty := np.flatnonzero(~np.isfinite(self.values + self.jacobian.sum(axis=1)))).size:
            name = goals.names[faulty[0]]
            raise ModelError(f"goal {name} or its derivative is undefined at some flow")
        self.violation = goals.violation(self.values)
        self.travel_total = problem.travel.total(self.flow)
        # The size of the costs that are being equilibrated, for scaling.
        self.cost_size = inner(abs(self.cost), self.flow) or self.travel_total

    def with_multipliers(self, multipliers: Floats) -> "Iterate":
        """The decomposition's flows, as they now are, with these multipliers."""
        return Iterate(self.problem, self.dsd, multipliers, self._by_parts_below)

    @cached_property
    def generalised_cost(self) -> Floats:
        """t(f) + ∇g(f) β."""
        return self.cost + self.problem.paid(self.multipliers @ self.jacobian)

    @cached_property
    def shortest(self) -> ShortestPaths:
        return self.dsd.finder.search(self.generalised_cost)

    @cached_property
    def excess(self) -> float:
        """What travellers could save by changing routes: zero at an equilibrium (2.1)."""
        return inner(self.generalised_cost, self.flow) - self.shortest.total(self.dsd.demand)

    @cached_property
    def mismatch(self) -> float:
        """|β·g(f)|, term by term: zero by (5.1d)."""
        return inner(abs(self.multipliers), self.problem.goals.slack(self.values, self.multipliers))

    @property
    def stake(self) -> float:
        """The total cost, and the revenue that the multipliers could raise."""
        return self.travel_total + inner(abs(self.multipliers), self.problem.goals.scale)

    @cached_property
    def _worst_part(self) -> tuple[float, float]:
        """An excess cost and the total cost that it is judged by.

        They are the whole network's until its gap is small enough to end on, and then its worst
        part's.
        """
        whole = self.excess, self.travel_total
        if whole[0] > self._by_parts_below * whole[1] or self.shortest.error_bound:
            return whole
        costs = self.problem.travel
        scales = Scales.of(costs.supernetwork, self.routes, costs.travel_cost(self.flow))
        if len(scales.total) == 1:
            return whole
        excess = scales.excess_by_part(self.routes, self.generalised_cost, self.shortest.least)
        part = (excess / scales.total).argmax()
        return max(whole, (excess[part], scales.total[part]), key=lambda pair: pair[0] / pair[1])

    @property
    def excess_gap(self) -> float:
        return self._worst_part[0] / self._worst_part[1]

    @property
    def gap(self) -> float:
        """The larger of the two relative errors."""
        return max(self.excess_gap, self.mismatch / self.travel_total)

    @property
    def total(self) -> float:
        """The total cost that the larger error is relative to."""
        return self._worst_part[1] if self.gap == self.excess_gap else self.travel_total

    @property
    def error(self) -> float:
        """That error in units of cost, as far as routes that can be found would mend it."""
        if error_bound := self.shortest.error_bound * float(self.dsd.demand.sum()):
            return max(self.excess - error_bound, self.mismatch)
        return self.gap * self.total


class Ending(Enum):
    CONVERGED = auto()
    GOALS_IN_DOUBT = auto()
    BEYOND_TOLLS = auto()
    NEEDS_CYCLES = auto()
    STALLED = auto()
    STOPPED = auto()


class StoppingRule:
    """Watches the iterates of one run. `ending` is None for as long as it should go on."""

    def __init__(
        self,
        target: Accuracy,
        promised: Accuracy,
        monitor: Monitor,
        stage: str,
        for_tolls: bool,
        known_attainable: bool,
    ) -> None:
        self.target, self.promised, self.monitor, self.stage = target, promised, monitor, stage
        self.for_tolls, self.known_attainable = for_tolls, known_attainable
        self.ending: Ending | None = None
        self.has_stalled = False
        self._progress, self._feasibility = Stall(0.9), Stall(0.5)
        self.stuck_rounds = self._polished = self._sweeps = 0

    def tidied(self, at: Iterate, penalties_are_high: bool) -> Iterate:
        """Judge an iterate. One that is nearly done is cleared of traces, and judged again."""
        while not (doubt := self._doubt(at, penalties_are_high)):
            gap = at.excess / at.travel_total
            self.monitor.record(self.stage, gap=gap, violation=at.violation, routes=len(at.routes))
            if not self.is_converged(at):
                break
            if at.dsd.empty_cycles(at_solution=True):
                self._progress = Stall(0.9)
            elif not self._is_polished(at):
                break
            elif not self._sweep(at):
                exact = self.without_idle_multipliers(at)
                if exact is not None:
                    self.ending = Ending.CONVERGED
                    return exact
                break
            at = at.with_multipliers(at.multipliers)
        self.ending = doubt or self._exhaustion(at)
        return at

    def accepted(self, at: Iterate) -> Iterate | None:
        """The iterate with exact multipliers, if it is a solution as it stands."""
        close = self._is_on_limits(at) and self.is_converged(at)
        return self.without_idle_multipliers(at) if close else None

    def is_converged(self, at: Iterate) -> bool:
        """Where the last digits come slowly or never, the promised accuracy will do."""
        if at.violation > self.target.violation:
            return False
        if not self.has_stalled:
            return at.gap <= self.target.gap
        # Limits that barely disagree have huge multipliers, so the mismatch is judged by the stake.
        matched = at.mismatch <= HEADROOM * self.promised.violation * at.stake
        return matched and at.excess_gap <= max(self.target.gap, HEADROOM * self.promised.gap)

    def without_idle_multipliers(self, at: Iterate) -> Iterate | None:
        """Make (5.1d) exact, if the flows stay an equilibrium without the small multipliers."""
        goals = at.problem.goals
        idle = goals.slack(at.values, at.multipliers) > self.target.violation * goals.scale
        if not idle.any():
            return at
        exact = at.with_multipliers(np.where(idle, 0, at.multipliers))
        return exact if self.is_converged(exact) else None

    def _doubt(self, at: Iterate, penalties_are_high: bool) -> Ending | None:
        """Goals that no flow meets show in a violation that stays, and tolls that grow (5.2.3)."""
        if at.dsd.cycles.persist:
            return Ending.NEEDS_CYCLES
        if at.problem.pricing is not None and _is_boundless(at):
            return Ending.BEYOND_TOLLS if self.known_attainable else Ending.GOALS_IN_DOUBT
        missed = at.violation > self.target.aimed_violation
        self.stuck_rounds = self._feasibility.after(at.violation) if missed else 0
        if not self.stuck_rounds or self.known_attainable or at.dsd.cycles.were_used:
            return None
        hopeless = self.stuck_rounds >= SUSPICION and penalties_are_high
        # Flows that fade as a logarithm are slow to reach zero, but may be good enough already.
        if hopeless and at.violation <= self.promised.violation and at.gap <= self.promised.gap:
            return None
        return Ending.GOALS_IN_DOUBT if hopeless or _is_disproved(at) else None

    def _exhaustion(self, at: Iterate) -> Ending | None:
        if not self.monitor.remaining:
            return Ending.STOPPED
        error = max(at.gap, at.violation * self.target.gap / self.target.aimed_violation)
        idle = self._progress.after(error)
        # With a negative cycle, shortest routes are only estimates, and more rounds gain nothing.
        patience = SUSPICION if at.shortest.error_bound and not at.dsd.cycles.allowed else PATIENCE
        self.has_stalled |= idle > SUSPICION
        # Near the edge of F the multipliers grow, and the mismatch with them.
        nearing = at.violation > self.target.aimed_violation and self.stuck_rounds < SUSPICION
        return Ending.STALLED if idle > patience and not nearing else None

    def _is_polished(self, at: Iterate) -> bool:
        self._polished += 1
        if self._polished > POLISH or not self.monitor.remaining:
            return True
        return self._is_on_limits(at) and not self._is_stale(at)

    def _is_on_limits(self, at: Iterate) -> bool:
        """A multiplier is as wrong as its goal is off its limit, on either side."""
        goals = at.problem.goals
        off = goals.slack(at.values, at.multipliers) / goals.scale
        # A multiplier of a goal that is further off is idle, and will be dropped.
        near = off[off <= self.target.violation].max(initial=0)
        return bool(max(at.violation, near) <= self.target.aimed_violation)

    def _is_stale(self, at: Iterate) -> bool:
        """Whether more than a trace of flow is on routes that are clearly too dear."""
        if not self.for_tolls:
            return False
        routes, trips = at.routes, at.dsd.demand.sum()
        excess = routes.costs(at.generalised_cost) - at.shortest.least[routes.pair]
        dear = excess > CLEARLY * self.target.flow_error * at.travel_total / trips
        return bool(routes.flow[dear].sum() > self.target.gap * trips)

    def _sweep(self, at: Iterate) -> bool:
        """Clear the traces off routes that should be empty, and say if there were any.

        Once is enough, unless one comes back to a closed road, whose toll would then raise revenue.
        """
        closed = (at.problem.goals.upper == 0) & (at.values > 0)
        due = self._sweeps < (POLISH if closed.any() else 1) and self.monitor.remaining > 0
        self._sweeps += 1
        # Where a choice costs the logarithm or a power of its flow, a trace is no error. Only
        # linear demand can fall to nothing.
        travel = at.problem.travel
        meant = travel.supernetwork.entropy or (
            travel.curves and travel.curves.function != "linear"
        )
        return (
            self.for_tolls and due and not meant and at.dsd.drop_traces(self.target.aimed_violation)
        )


def _is_boundless(at: Iterate) -> bool:
    """Whether the tolls have grown far past any cost without meeting the goals."""
    return bool(abs(at.multipliers @ at.jacobian).max() > BOUNDLESS * abs(at.cost).max())


def _is_disproved(at: Iterate) -> bool:
    """Whether the goals, added up by their multipliers, exclude every flow (Farkas)."""
    weights = at.multipliers
    gradient = weights @ at.jacobian
    saving = inner(gradient, at.flow) - at.dsd.finder.search(gradient).total(at.dsd.demand)
    missed = inner(weights, at.problem.goals.past(at.values, weights))
    return missed - saving > CONSERVATION * inner(abs(gradient), at.flow)
