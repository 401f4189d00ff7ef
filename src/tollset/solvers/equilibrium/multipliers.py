"""The method of multipliers around simplicial decomposition (5.2.1), and when it ends.

An iterate solves [TAP-VIP-SC-F] when three errors vanish: the excess cost of (2.1) under
t + ∇g β, the violation of g(f) <= 0, and the mismatch in β·g(f) = 0.

Each round takes the paper's three steps:

1. Generate routes: find each pair's shortest route under the costs t(f) + ∇g(f) β.
2. Solve the master: minimise the augmented Lagrangian over the known routes.
3. Update the multipliers: β becomes the projection of β + ρ g(f), and the penalties ρ grow.

The masters cope with high penalties, so the penalties simply grow, and the multipliers settle as
fast as the routes do.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.errors import ModelError
from tollset.network.arrays import Floats, inner
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.master.newton import QUICK, THOROUGH
from tollset.solvers.problem.costs import Costs, Lagrangian, Tolled, TravelCosts
from tollset.solvers.problem.functions import AfterAffineMap
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.tolerances import CONSERVATION, ROUNDING, Accuracy, Scales, Stall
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


# Up to so many earlier steps are combined, and no more than there are unknowns.
MEMORY = 5
# A step is known only to a few per cent. Steps that differ by less say nothing new, and no guess
# may lie further ahead than this many steps.
NOISE, FARTHEST = 0.02, 10
# The penalty parameter is a multiple of the network's typical curvature. It starts at 1, or high if
# the multipliers are nearly known or the routes all are, and grows by a constant factor.
GROWTH, WARM_PENALTY = 3.0, 1e4
# It passes the top only while the violation, or a slack goal's multiplier, refuses to fall.
TOP_PENALTY, UTMOST_PENALTY = 1e6, 1e12
# It grows only while the excess cost is within this factor of what the goals' errors cost.
BALANCE = 5
# Each master solve cuts the error to this share, but not below the second share of the gap.
REDUCTION, OVERSHOOT = 0.05, 0.1
# A start within this gap has nearly the right routes, so each master is worth solving closely.
NEAR, NEAR_REDUCTION = 1e-3, 0.002
# Where new routes set the pace all the same, a master need only beat the last round's progress by
# this factor (a forcing term; Eisenstat and Walker 1996).
AHEAD = 10
# A master that sees this share of the excess cost still gains enough in a round.
LEAST_SEEN = 0.25

# Those whom a toll moves feel it more than its average payer, so steps take only this share of the
# length that the average would call for.
CAUTION = 0.7


class Extrapolation:
    """Anderson's guess at the point where a step is zero, from the steps that earlier guesses had.

    See Walker and Ni (2011).
    """

    def __init__(self) -> None:
        self._points, self._steps, self._trust = list[Floats](), list[Floats](), 1.0

    def after(self, point: Floats, step: Floats, stretch: Floats, unit: Floats) -> Floats:
        """The step is thought too short by the factor `stretch`. Errors count times `unit`."""
        size, kept = np.linalg.norm(step * unit), 0
        if self._steps and size:
            last = self._steps[-1] * unit
            if size < np.linalg.norm(last):
                kept = min(MEMORY, int(np.count_nonzero(step)))
            elif inner(step * unit, last) < 0:
                kept, self._trust = 1, self._trust / 2
        # Other steps come from a problem that is itself still changing.
        self._points = [*self._points[::-1][:kept][::-1], point]
        self._steps = [*self._steps[::-1][:kept][::-1], step]
        stretch = np.maximum(self._trust * stretch, 1)
        plain = point + stretch * step
        if not kept:
            return plain
        moves, changes = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        ridge = np.diag(NOISE * np.linalg.norm(self._steps[:-1] * unit, axis=1))
        rows = changes * unit
        weights = np.linalg.solve(rows @ rows.T + ridge**2, rows @ (step * unit))
        ahead = -weights @ (moves + stretch * changes)
        most = FARTHEST * np.linalg.norm(stretch * step * unit)
        return np.asarray(plain + ahead / max(np.linalg.norm(ahead * unit) / most, 1))


@dataclass
class MultiplierMethod:
    """Moves a decomposition to the solution of [TAP-VIP-SC-F].

    Attributes:
        accuracy: what to aim for. Where the last digit will not come, the `promised` gap will do.
        for_tolls: tolls are read off the routes in use, so clear away what the iterations leave on
            routes that should be empty.
        reduction: the share of the error that a master solve may leave.
    """

    decomposition: Decomposition
    problem: Subproblem
    multipliers: Floats
    accuracy: Accuracy
    promised: Accuracy
    monitor: Monitor
    stage: str = "equilibrium"
    for_tolls: bool = False
    reduction: float = field(default=REDUCTION, init=False)
    penalty_parameter: float = field(init=False)

    def __post_init__(self) -> None:
        is_warm = self.multipliers.any() or self.decomposition.finder.listed is not None
        self.penalty_parameter = WARM_PENALTY if is_warm else 1.0
        self._ceiling, self._extrapolation = TOP_PENALTY, Extrapolation()

    def run(self, known_attainable: bool = False) -> Ending:
        if not len(self.decomposition.routes):
            return Ending.CONVERGED
        rule = StoppingRule(
            self.accuracy, self.promised, self.monitor, self.stage, self.for_tolls, known_attainable
        )
        before = np.inf
        while True:
            at = rule.tidied(self.iterate(rule.has_stalled), self.penalty_parameter >= TOP_PENALTY)
            self.multipliers = at.multipliers
            if rule.ending is not None:
                return rule.ending
            if self.reduction < REDUCTION and at.gap:
                self.reduction = min(max(at.gap / before / AHEAD, self.reduction), REDUCTION)
                before = at.gap
            self.add_routes(at)
            self.update_multipliers(at, self.solve_master(at, rule.has_stalled), rule.stuck_rounds)

    def predict(self) -> None:
        """Solve the master on the routes of a neighbouring equilibrium, before any search.

        Its first Newton step is what sensitivity analysis predicts. Without it the flows would not
        respond at all to a change in tolls that is too small to show in the gap.
        """
        dsd, at = self.decomposition, self.iterate()
        lagrangian, noise = self._lagrangian(at), ROUNDING * at.travel_total
        if (excess := dsd.excess(lagrangian, self.multipliers)) <= NEAR * at.travel_total:
            self.reduction = NEAR_REDUCTION
        if excess > noise:
            tolerance = max(self.reduction * excess, noise)
            self.multipliers = dsd.equilibrate(lagrangian, at.multipliers, tolerance, self.monitor)

    def iterate(self, may_end_early: bool = True) -> Iterate:
        """Rounds that have stalled may end at the promised gap."""
        gap = self.promised.gap if may_end_early else self.accuracy.gap
        return Iterate(self.problem, self.decomposition, self.multipliers, gap)

    def add_routes(self, at: Iterate) -> None:
        """Step 1."""
        self.decomposition.generate(at.generalised_cost, at.shortest, len(self.problem.goals) > 0)
        # The flows are the same, and the former routes would be a third of a large solve's memory.
        at.routes = self.decomposition.routes

    def solve_master(self, at: Iterate, stalling: bool = False) -> Floats:
        """Step 2, no more exactly than the routes are known. Returns the projection of β + ρ g.

        Where the rounds are `stalling`, the goals' errors may never go, and excuse no other error.
        """
        dsd, multipliers = self.decomposition, self.multipliers
        lagrangian = self._lagrangian(at)
        enough = OVERSHOOT * self.accuracy.gap if at.gap > self.accuracy.gap else ROUNDING
        error = max(at.error, self._violation_cost(at, lagrangian.penalty))
        if stalling:
            error, enough = REDUCTION * min(error, at.excess), OVERSHOOT**2 * ROUNDING
        tolerance = max(self.reduction * error, enough * at.total)
        # Those who stay at home add to the excess cost, but the master cannot move them all.
        travelling = self.problem.travel.supernetwork.pairs.loads.sum() / dsd.demand.sum()
        tolerance *= min(travelling / LEAST_SEEN, 1)
        if dsd.finder.listed is not None:
            # Each of a pair's many routes can draw on only its share of the basic route's flow.
            tolerance *= len(dsd.demand) / len(at.routes)
        effort = THOROUGH if stalling else QUICK
        return dsd.equilibrate(lagrangian, multipliers, tolerance, self.monitor, effort)

    def update_multipliers(self, at: Iterate, multipliers: Floats, stuck: int = 0) -> None:
        """Step 3."""
        is_felt_alike = self.problem.pricing is None
        self.multipliers = multipliers if is_felt_alike else self._extrapolated(at, multipliers)
        self.grow_penalties(at, stuck)

    def _extrapolated(self, at: Iterate, multipliers: Floats) -> Floats:
        """The master's change in β is too small, since most classes feel only a part of it."""
        problem, rows = self.problem, abs(at.jacobian)
        assert problem.pricing is not None
        paying = at.flow if problem.exempt is None else at.flow - problem.exempt @ at.flow
        whole, felt = rows @ paying, rows @ (at.flow @ problem.pricing)
        stretch = CAUTION * np.divide(whole, felt, out=0 * whole, where=felt > 0)
        guess = self._extrapolation.after(
            self.multipliers, multipliers - self.multipliers, stretch, row_norms(at.jacobian)
        )
        return problem.goals.signed(guess) * (multipliers != 0)

    def grow_penalties(self, at: Iterate, stuck: int = 0) -> None:
        """`stuck` counts the rounds in which the violation has failed to halve."""
        at_stake = self._violation_cost(at, self.penalty(at))
        missed = at.violation > self.promised.violation
        # Penalties that outrun route generation only make the multipliers swing.
        if at.error <= BALANCE * max(at.mismatch, at_stake):
            self.penalty_parameter *= GROWTH
        goals = self.problem.goals
        # Where a curved goal just touches F, its violation falls only as 1 / β².
        is_curved = goals.functions.nonlinear.any()
        slow = stuck >= (1 if is_curved else 2)
        # There the multiplier is so large that a violation within the promise spoils the gap.
        lagging = is_curved and at.mismatch > max(BALANCE * at.excess, self.accuracy.gap * at.total)
        # A multiplier that has overshot comes back by only ρ times its goal's slack.
        slack = goals.slack(at.values, at.multipliers) * (goals.excess(at.values) == 0)
        noise = max(BALANCE * at.excess, self.promised.violation * at.travel_total)
        overshot = not missed and inner(abs(at.multipliers), slack) > noise
        if ((slow and missed) or overshot or lagging) and self.penalty_parameter > self._ceiling:
            self._ceiling = min(self._ceiling * GROWTH, UTMOST_PENALTY)
        self.penalty_parameter = min(self.penalty_parameter, self._ceiling)

    def penalty(self, at: Iterate) -> Floats:
        """ρ, in the units of each goal."""
        curvature = at.cost_size / (inner(at.traffic, at.traffic) or 1)
        return self.penalty_parameter * curvature / row_norms(at.jacobian) ** 2

    def _lagrangian(self, at: Iterate) -> Lagrangian:
        """The master's objective. It treats all classes alike, though they may feel β differently.

        Its costs then hold the difference, at the β of the round before. Exempt
        traffic does not feel β at all, so the master's goals count it at its flow before the round.
        """
        problem, goals, gradient = self.problem, self.problem.goals, self.multipliers @ at.jacobian
        if problem.pricing is None:
            return Lagrangian(problem.costs, goals, self.multipliers, self.penalty(at))
        in_master = gradient
        if (exempt := problem.exempt) is not None:
            paying = sparse.eye_array(len(at.flow), format="csr") - exempt
            held, in_master = exempt @ at.flow, gradient @ paying
            goals = replace(goals, functions=AfterAffineMap(goals.functions, paying, held))
        costs = Tolled(problem.costs, problem.paid(gradient) - in_master)
        return Lagrangian(costs, goals, self.multipliers, self.penalty(at))

    def _violation_cost(self, at: Iterate, penalty: Floats) -> float:
        """What meeting the goals may come to cost: link costs, or less if the penalties are low."""
        missed = abs(self.problem.goals.excess(at.values))
        multiplier = at.cost_size / (at.traffic.sum() or 1) / row_norms(at.jacobian)
        return inner(missed, np.minimum(penalty * missed, multiplier))
