"""The method of multipliers around simplicial decomposition (5.2.1).

Each round generates routes, solves the master and updates the multipliers. The masters cope with
high penalties, so the penalties simply grow, and the multipliers settle as fast as the routes do.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from tollset.errors import ModelError
from tollset.network.arrays import Floats, inner
from tollset.solvers.costs import total_cost
from tollset.solvers.decomposition import Decomposition
from tollset.solvers.lagrangian import Costs, Lagrangian
from tollset.solvers.monitor import Monitor
from tollset.solvers.side_constraints import SideConstraints, steepness

# Penalties are multiples of the network's typical curvature.
GROWTH, TOP_LEVEL, WARM_LEVEL = 3.0, 1e6, 1e4
# Each master solve cuts the excess cost to this share.
REDUCTION = 0.05
# Rounds in which the error fails to shrink by a tenth, before the driver gives up.
PATIENCE = 40


@dataclass(frozen=True)
class Accuracy:
    """The excess cost over the untolled total cost, and a goal's violation over its limit."""

    gap: float = 1e-8
    violation: float = 1e-6


class Ending(Enum):
    CONVERGED = auto()
    GOALS_IN_DOUBT = auto()
    STALLED = auto()
    STOPPED = auto()


class Stall:
    """Counts the rounds since an error last fell by a given factor."""

    def __init__(self, factor: float) -> None:
        self.factor, self.best, self.rounds = factor, np.inf, 0

    def after(self, error: float) -> int:
        if error < self.factor * self.best:
            self.best, self.rounds = error, 0
        else:
            self.rounds += 1
        return self.rounds


@dataclass
class MultiplierMethod:
    """Moves a decomposition to the solution of [TAP-VIP-SC-F]."""

    decomposition: Decomposition
    costs: Costs
    goals: SideConstraints
    multipliers: Floats
    accuracy: Accuracy
    monitor: Monitor
    stage: str = "equilibrium"
    level: float = 1.0
    # Where the gap is measured against other costs than those that are equilibrated.
    yardstick: Costs | None = None

    def run(self, known_attainable: bool = False) -> Ending:
        goals, dsd, accuracy = self.goals, self.decomposition, self.accuracy
        # Tolls are read off the routes in use, which takes goals met more closely than is promised.
        closely = min(accuracy.violation, accuracy.gap * 10)
        progress, feasibility, polishing = Stall(0.9), Stall(0.5), 0
        while True:
            flow, total = dsd.flow, total_cost(self.yardstick or self.costs, dsd.flow)
            values, jacobian = goals.functions.values(flow), goals.functions.jacobian(flow)
            cost = self.costs.cost(flow)
            _require_finite(cost, values + jacobian.sum(axis=1), goals)
            violation, slack = goals.violation(values), goals.slack(values, self.multipliers)
            mismatch = inner(abs(self.multipliers), slack)
            if mismatch <= accuracy.gap * total:
                self.multipliers = self.multipliers * (slack <= accuracy.violation * goals.scale)
            stuck = feasibility.after(violation) if violation > closely else 0
            if stuck and not known_attainable:
                if (stuck >= 6 and self.level >= TOP_LEVEL) or self._disproved(values):
                    return Ending.GOALS_IN_DOUBT

            price = cost + self.multipliers @ jacobian
            cheapest = dsd.finder.search(price)
            excess = inner(price, flow) - cheapest.total(dsd.finder.graph.demand)
            self.monitor.record(
                self.stage, gap=excess / total, violation=violation, routes=len(dsd.routes)
            )
            gap = max(excess, mismatch) / total
            loose = (slack > accuracy.violation * goals.scale) & (self.multipliers != 0)
            if gap <= accuracy.gap and violation <= accuracy.violation and not loose.any():
                polishing += 1
                if violation <= closely or polishing > 3:
                    return Ending.CONVERGED
            if not self.monitor.remaining:
                return Ending.STOPPED
            if progress.after(max(gap, violation * accuracy.gap / closely)) > PATIENCE:
                if cheapest.doubt:
                    self.monitor.note(CYCLES_NOTE)
                return Ending.STALLED

            steep, missed = steepness(jacobian), abs(goals.excess(values))
            own_total = total_cost(self.costs, flow)
            penalty = self.level * own_total / inner(flow, flow) / steep**2
            strain = inner(missed, np.minimum(penalty * missed, own_total / flow.sum() / steep))
            reachable = excess - cheapest.doubt * float(dsd.finder.graph.demand.sum())
            floor = total * (0.1 * accuracy.gap if gap > accuracy.gap else 1e-14)
            dsd.generate(price, cheapest, keep_near=len(goals) > 0)
            self.multipliers = dsd.equilibrate(
                Lagrangian(self.costs, goals, self.multipliers, penalty),
                self.multipliers,
                max(REDUCTION * max(reachable, mismatch, strain), floor),
            )
            self.level = min(self.level * GROWTH, TOP_LEVEL * (100 if stuck >= 6 else 1))

    def _disproved(self, values: Floats) -> bool:
        """Whether the goals, added up by their multipliers, exclude every flow (Farkas)."""
        dsd, goals, weights = self.decomposition, self.goals, self.multipliers
        limit = np.where(weights > 0, goals.upper, np.where(weights < 0, goals.lower, values))
        price = weights @ goals.functions.jacobian(dsd.flow)
        least = dsd.finder.search(price).total(dsd.finder.graph.demand)
        margin = 1e-9 * inner(abs(price), dsd.flow)
        return inner(weights, values - limit) - (inner(price, dsd.flow) - least) > margin


CYCLES_NOTE = (
    "The goals call for subsidies that would pay travellers to drive in circles, and the network "
    "is too large to list every route."
)


def _require_finite(cost: Floats, values: Floats, goals: SideConstraints) -> None:
    if not np.isfinite(cost).all():
        position = np.flatnonzero(~np.isfinite(cost))[0] + 1
        raise ModelError(f"the cost of link number {position} is undefined at a feasible flow")
    if not np.isfinite(values).all():
        name = goals.names[np.flatnonzero(~np.isfinite(values))[0]]
        raise ModelError(f"goal {name} or its derivative is undefined at a feasible flow")
