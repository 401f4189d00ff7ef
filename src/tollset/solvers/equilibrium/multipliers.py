"""The method of multipliers around simplicial decomposition (5.2.1).

Each round generates routes, solves the master and updates the multipliers. The masters cope with
high penalties, so the penalties simply grow, and the multipliers settle as fast as the routes do.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import sparse

from tollset.errors import ModelError
from tollset.network.arrays import Floats, inner
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.equilibrium.anderson import Anderson
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.costs import Tolled, TravelCosts, total_cost
from tollset.solvers.problem.lagrangian import Costs, Lagrangian
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms

# Penalties are multiples of the network's typical curvature.
GROWTH, WARM_PENALTY = 3.0, 1e4
# They pass the top level only while the violation refuses to fall.
TOP_PENALTY, UTMOST_PENALTY = 1e6, 1e12
# They grow only while the excess cost is within this factor of what the goals' errors cost.
BALANCE = 5
# Each master solve cuts the error to this share.
REDUCTION = 0.05
# Rounds in which the error fails to shrink by a tenth, before the driver gives up.
PATIENCE = 40
# Rounds in which the violation fails to halve, before the goals are suspected.
SUSPICION = 6
# Rounds that may be spent on exceeding the promised accuracy.
POLISH = 3
# Tolls of this many times the dearest link's cost have moved everyone whom tolls can move.
BOUNDLESS = 1e5


@dataclass(frozen=True)
class Accuracy:
    """The excess cost over the untolled total cost, and a goal's violation over its limit."""

    gap: float = 1e-8
    violation: float = 1e-6


class Ending(Enum):
    CONVERGED = auto()
    GOALS_IN_DOUBT = auto()
    BEYOND_TOLLS = auto()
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


@dataclass(frozen=True)
class _Point:
    """The costs and goals at the current flows."""

    flow: Floats
    cost: Floats
    total: float
    values: Floats
    jacobian: sparse.csr_array
    violation: float


@dataclass
class MultiplierMethod:
    """Moves a decomposition to the solution of [TAP-VIP-SC-F].

    The gap is relative to the total of `yardstick`. Tolls are read off the routes in use, so
    `for_tolls` also clears away what the iterations leave on routes that should be empty.

    With `pricing`, classes feel a multiplier differently. The master treats them alike, on costs
    that hold the difference at an estimate of the multipliers; each round improves that estimate.
    """

    decomposition: Decomposition
    costs: Costs
    yardstick: TravelCosts
    goals: SideConstraints
    multipliers: Floats
    accuracy: Accuracy
    monitor: Monitor
    stage: str = "equilibrium"
    penalty_parameter: float = 1.0
    for_tolls: bool = True
    tolerance_factor: float = 1.0
    pricing: sparse.csr_array | None = None

    def paid(self, gradient: Floats) -> Floats:
        return gradient if self.pricing is None else self.pricing @ gradient

    def run(self, known_attainable: bool = False) -> Ending:
        goals, dsd, accuracy = self.goals, self.decomposition, self.accuracy
        progress, feasibility, ceiling = Stall(0.9), Stall(0.5), TOP_PENALTY
        estimate, accelerator = self.multipliers, Anderson()
        self._polished, self._swept = 0, not self.for_tolls
        while True:
            at = self._point()
            if self.pricing is not None and self._beyond_tolls(at):
                return Ending.BEYOND_TOLLS if known_attainable else Ending.GOALS_IN_DOUBT
            stuck = feasibility.after(at.violation) if at.violation > self._closely else 0
            suspect = stuck >= SUSPICION and self.penalty_parameter >= TOP_PENALTY
            doubtful = stuck and not known_attainable and dsd.cycles.allowed
            if doubtful and (suspect or self._disproved(at)):
                return Ending.GOALS_IN_DOUBT

            generalised_cost, shortest, excess = self._priced(at, self.multipliers)
            mismatch = inner(abs(self.multipliers), goals.slack(at.values, self.multipliers))
            gap = max(excess, mismatch) / at.total
            self.monitor.record(
                self.stage, gap=excess / at.total, violation=at.violation, routes=len(dsd.routes)
            )
            # Where the last digit will not come, the accuracy that was promised will do.
            enough = accuracy.gap * (self.tolerance_factor if progress.rounds > SUSPICION else 1)
            if gap <= enough and at.violation <= accuracy.violation:
                if dsd.stop_circling():
                    progress = Stall(0.9)
                    continue
                if self._is_polished(at, generalised_cost, shortest):
                    if self._sweep():
                        continue
                    if self._drop_idle_multipliers(at, enough):
                        return Ending.CONVERGED
                    shortest = dsd.finder.search(generalised_cost)
            if not self.monitor.remaining:
                return Ending.STOPPED
            idle = progress.after(max(gap, at.violation * accuracy.gap / self._closely))
            if idle > (PATIENCE if dsd.cycles.allowed else SUSPICION):
                return Ending.STALLED

            dsd.generate(generalised_cost, shortest, keep_near=len(goals) > 0)
            error = max(
                excess - shortest.error_bound * float(dsd.finder.graph.demand.sum()), mismatch
            )
            least = at.total * (0.1 * accuracy.gap if gap > accuracy.gap else 1e-14)
            self._update(at, self._felt(estimate @ at.jacobian), error, mismatch, least)
            if self.pricing is not None:
                estimate = accelerator.after(estimate, self.multipliers)
            if stuck >= 2 and self.penalty_parameter > ceiling:
                ceiling = min(ceiling * GROWTH, UTMOST_PENALTY)
            self.penalty_parameter = min(self.penalty_parameter, ceiling)

    @property
    def _closely(self) -> float:
        """The violation to aim for, well inside the one that is promised."""
        return min(self.accuracy.violation, 10 * self.accuracy.gap)

    def _felt(self, gradient: Floats) -> Costs:
        if self.pricing is None:
            return self.costs
        return Tolled(self.costs, self.paid(gradient) - gradient)

    def _is_polished(self, at: _Point, generalised_cost: Floats, shortest: ShortestPaths) -> bool:
        self._polished += 1
        if self._polished > POLISH or not self.monitor.remaining:
            return True
        return at.violation <= self._closely and not self._stale(at, generalised_cost, shortest)

    def _sweep(self) -> bool:
        """Once, clear the traces off routes that should be empty, and say if there were any."""
        swept, self._swept = self._swept or not self.monitor.remaining, True
        return not swept and self.decomposition.drop_traces(self._closely)

    def _beyond_tolls(self, at: _Point) -> bool:
        """Whether the tolls have grown far past any cost without meeting the goals."""
        return bool(abs(self.multipliers @ at.jacobian).max() > BOUNDLESS * abs(at.cost).max())

    def _point(self) -> _Point:
        flow, goals = self.decomposition.flow, self.goals
        cost = self.costs.cost(flow)
        values, jacobian = goals.functions.values(flow), goals.functions.jacobian(flow)
        if (faulty := np.flatnonzero(~np.isfinite(cost))).size:
            raise ModelError(f"the cost of link number {faulty[0] + 1} is undefined at some flow")
        if (faulty := np.flatnonzero(~np.isfinite(values + jacobian.sum(axis=1)))).size:
            name = goals.names[faulty[0]]
            raise ModelError(f"goal {name} or its derivative is undefined at some flow")
        total = self.yardstick.total(flow)
        return _Point(flow, cost, total, values, jacobian, goals.violation(values))

    def _priced(self, at: _Point, multipliers: Floats) -> tuple[Floats, ShortestPaths, float]:
        """The costs with the goals' tolls, the cheapest routes under them, and the excess cost."""
        finder, generalised_cost = (
            self.decomposition.finder,
            at.cost + self.paid(multipliers @ at.jacobian),
        )
        shortest = finder.search(generalised_cost)
        return (
            generalised_cost,
            shortest,
            inner(generalised_cost, at.flow) - shortest.total(finder.graph.demand),
        )

    def _update(
        self, at: _Point, costs: Costs, error: float, mismatch: float, least_tolerance: float
    ) -> None:
        steep, missed = row_norms(at.jacobian), abs(self.goals.excess(at.values))
        total = total_cost(self.costs, at.flow)
        penalty = self.penalty_parameter * total / inner(at.flow, at.flow) / steep**2
        elastic_slack = inner(missed, np.minimum(penalty * missed, total / at.flow.sum() / steep))
        # Those who stay at home add to the excess cost, but the master cannot move them all.
        trips = self.yardstick.supernetwork.pairs.loads.sum()
        travelling = trips / self.decomposition.finder.graph.demand.sum()
        self.multipliers = self.decomposition.equilibrate(
            Lagrangian(costs, self.goals, self.multipliers, penalty),
            self.multipliers,
            max(REDUCTION * max(error, elastic_slack), least_tolerance) * travelling,
        )
        # Penalties that outrun route generation only make the multipliers swing.
        if error <= BALANCE * max(mismatch, elastic_slack):
            self.penalty_parameter *= GROWTH

    def _stale(self, at: _Point, generalised_cost: Floats, shortest: ShortestPaths) -> bool:
        """Whether more than a trace of flow is on routes that are clearly too dear."""
        if not self.for_tolls:
            return False
        routes, trips = self.decomposition.routes, self.decomposition.finder.graph.demand.sum()
        excess = routes.costs(generalised_cost) - shortest.least[routes.pair]
        dear = excess > 0.3 * np.sqrt(self.accuracy.gap) * at.total / trips
        return bool(routes.flow[dear].sum() > self.accuracy.gap * trips)

    def _drop_idle_multipliers(self, at: _Point, gap: float) -> bool:
        """Make (5.1d) exact, if the flows stay an equilibrium without the small multipliers."""
        slack = self.goals.slack(at.values, self.multipliers)
        kept = self.multipliers * (slack <= self.accuracy.violation * self.goals.scale)
        if (kept != self.multipliers).any():
            *_, excess = self._priced(at, kept)
            if excess > gap * at.total:
                return False
        self.multipliers = kept
        return True

    def _disproved(self, at: _Point) -> bool:
        """Whether the goals, added up by their multipliers, exclude every flow (Farkas)."""
        finder, goals, weights = self.decomposition.finder, self.goals, self.multipliers
        generalised_cost = weights @ at.jacobian
        saving = inner(generalised_cost, at.flow) - finder.search(generalised_cost).total(
            finder.graph.demand
        )
        return inner(weights, goals.past(at.values, weights)) - saving > 1e-9 * inner(
            abs(generalised_cost), at.flow
        )
