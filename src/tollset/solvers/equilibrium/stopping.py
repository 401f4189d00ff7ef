"""When the method of multipliers ends, and why.

An iterate solves [TAP-VIP-SC-F] when three errors vanish: the excess cost of (2.1) under
t + ∇g β, the violation of g(f) <= 0, and the mismatch in β·g(f) = 0.
"""

from enum import Enum, auto

import numpy as np

from tollset.network.arrays import inner
from tollset.solvers.equilibrium.iterate import Iterate
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy, Stall
from tollset.solvers.runtime.monitor import Monitor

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
