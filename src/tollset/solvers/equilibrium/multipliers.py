"""The method of multipliers around simplicial decomposition (5.2.1).

Each round takes the paper's three steps:

1. Generate routes: find each pair's shortest route under the costs t(f) + ∇g(f) β.
2. Solve the master: minimise the augmented Lagrangian over the known routes.
3. Update the multipliers: β becomes the projection of β + ρ g(f), and the penalties ρ grow.

`stopping.py` says when the rounds end. The masters cope with high penalties, so the penalties
simply grow, and the multipliers settle as fast as the routes do.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, inner
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.equilibrium.stopping import Ending, Iterate, StoppingRule, Subproblem
from tollset.solvers.master.newton import QUICK, THOROUGH
from tollset.solvers.problem.costs import Lagrangian, Tolled
from tollset.solvers.problem.functions import AfterAffineMap
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import ROUNDING, Accuracy
from tollset.solvers.runtime import Monitor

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
